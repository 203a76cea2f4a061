package upstream

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/manifest"
)

const (
	defaultParallelRanges = 12
	// A chunk this far ahead of an open response is worth a request of its own.
	farAhead = 24
	// Parallel ranges start after the origin was the bottleneck for slowChunks
	// chunks in a row, each taking slowChunk or more, if minParallel are left.
	slowChunks  = 2
	slowChunk   = 40 * time.Millisecond
	minParallel = 8
	// An origin's servers may disagree on the validator; another may answer next.
	validatorTries = 4
	maxCursors     = 8
	// maxOpens bounds the responses that are opened for one chunk, and end before they reach it.
	maxOpens = 4
)

type rangeSupport byte

const (
	rangesUntried rangeSupport = iota
	rangesWork
	rangesRefused
)

var (
	// errUnvouched ends a chunk that was skipped, because nothing could check it.
	errUnvouched = errors.New("nothing vouches for the chunk")
	errNoRange   = errors.New("the origin does not serve the range")
	errValidator = errors.New("the validator differs")
)

type step byte

const (
	stepWait    step = iota
	stepTake         // the cursor is at the chunk
	stepAdvance      // the cursor is before the chunk, and idle
	stepProbe        // ask for a range, though a cursor will get there
	stepOpen         // ask in whatever way works
)

// acquire returns a cursor for a chunk, or io.EOF if the object ends before it.
func (v *fill) acquire(ctx context.Context, index int64, req *message.Request) (*cursor, error) {
	pool, err := v.fetcher.pool(req)
	for opens := 0; err == nil; {
		if opens > maxOpens {
			return nil, message.Fail(502, message.ResponseIncomplete, "no response of the origin reaches the chunk")
		}
		changed := v.changed.Next()
		v.mu.Lock()
		var next step
		var c *cursor
		next, c, err = v.decide(index, parallelRanges(pool, req))
		var under int64
		switch next {
		case stepTake:
			c.busy = true
		case stepAdvance:
			under = c.next
		case stepProbe, stepOpen:
			v.opened++
		case stepWait:
		}
		v.mu.Unlock()
		switch {
		case err != nil:
			continue
		case next == stepTake:
			return c, nil
		case next == stepAdvance:
			v.advance(under, req)
		case next != stepWait:
			opens++
			c, err = v.start(ctx, pool, index, req, next == stepProbe)
			if c != nil {
				return c, nil
			}
			continue
		}
		select {
		case <-changed:
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	return nil, err
}

// parallelRanges returns how many requests an object may have open. A guess gets fewer when connections are short.
func parallelRanges(pool *origin.Pool, req *message.Request) int {
	parallel := cmp.Or(pool.Site.ParallelRanges, defaultParallelRanges)
	if req.Purpose != message.ForClient {
		return min(parallel, max(1, pool.Spare()))
	}
	return parallel
}

func (v *fill) decide(index int64, parallel int) (step, *cursor, error) {
	start := index * v.object.ChunkSize
	if v.dead != nil {
		return stepWait, nil, v.dead
	}
	if v.length >= 0 && start >= v.length {
		return stepWait, nil, io.EOF
	}
	c := v.nearestBefore(index)
	_, checked := v.digest(index)
	vouchable := checked || v.length >= 0 && v.object.Policy.StrongValidator() != ""
	// Until a range has proved to work, one request at a time finds out.
	room := v.opened == 0 || v.ranges == rangesWork && v.opened < parallel
	switch {
	case c == nil && !vouchable:
		return stepWait, nil, message.ErrChanged
	case c == nil && room:
		return stepOpen, nil, nil
	case c == nil:
		return stepWait, nil, nil
	case c.inReserve() && v.ranges == rangesWork && room:
		return stepProbe, nil, nil
	case c.inReserve() && v.ranges == rangesWork:
		return stepWait, nil, nil
	case c.next == index && !c.busy:
		return stepTake, c, nil
	case vouchable && room && v.worthARange(c, index, parallel):
		return stepProbe, nil, nil
	case !c.busy && (!vouchable || v.ranges != rangesWork || !v.wouldRepeat(c, index)):
		return stepAdvance, c, nil
	}
	return stepWait, nil, nil
}

// nearestBefore returns the cursor that will reach a chunk first, or nil.
func (v *fill) nearestBefore(index int64) *cursor {
	start := index * v.object.ChunkSize
	var c *cursor
	for _, other := range v.cursors {
		nearer := c == nil || other.next > c.next || other.next == c.next && other.first
		if other.next <= index && start < other.reach && nearer {
			c = other
		}
	}
	return c
}

// worthARange reports whether a request of its own would get a chunk sooner than a cursor before it.
func (v *fill) worthARange(c *cursor, index int64, parallel int) bool {
	mayRace := parallel > 1 && !v.fetcher.Sequential
	mayAsk := v.ranges != rangesRefused && v.length != manifest.UnknownLength
	return mayAsk && (index-c.next > farAhead || v.wouldRepeat(c, index) || mayRace && v.outrun(c, index))
}

// wouldRepeat reports whether a cursor's way to a chunk leads through one that a range has brought.
func (v *fill) wouldRepeat(c *cursor, index int64) bool {
	for passed := c.next; passed < index; passed++ {
		if _, brought := v.ranged[passed]; brought {
			return true
		}
	}
	return false
}

// outrun reports whether parallel ranges would beat waiting for a cursor.
func (v *fill) outrun(c *cursor, index int64) bool {
	return c.slow >= slowChunks && index > c.next && c.reach/v.object.ChunkSize-c.next >= minParallel &&
		(v.ranges == rangesWork || v.object.Header.Get("Accept-Ranges") == "bytes")
}

// start opens a response for a chunk. It returns a cursor that is the caller's
// own, or nil if the caller should look again.
func (v *fill) start(
	ctx context.Context,
	pool *origin.Pool,
	index int64,
	req *message.Request,
	probe bool,
) (*cursor, error) {
	start := index * v.object.ChunkSize
	c, ranged, err := v.open(ctx, pool, index, start, req, probe)
	defer v.changed.Fire()
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil && ranged {
		c.own, v.ranges = true, rangesWork
		if len(v.cursors) > 0 && len(v.ranged) < manifest.MaxDigests {
			v.ranged[index] = struct{}{}
		}
		for _, other := range v.cursors {
			other.outrun = other.outrun || probe && index-other.next <= farAhead
		}
		return c, nil
	}
	v.opened--
	switch {
	case err != nil && probe && ctx.Err() == nil:
		v.ranges = rangesRefused
		for _, other := range v.cursors {
			other.outrun = false
		}
		return nil, nil //nolint:nilnil // the open response will get there
	case err != nil:
		return nil, err
	case v.dead != nil || len(v.cursors) == maxCursors && !v.closeIdleCursor():
		_ = c.body.Close()
		return nil, cmp.Or(
			v.dead,
			error(message.Fail(503, message.ConnectionLimit, "too many responses are open for this object")),
		)
	}
	v.ranges, c.reach = rangesRefused, c.end
	v.cursors = append(v.cursors, c)
	return nil, nil //nolint:nilnil // the new cursor is shared
}

func (v *fill) closeIdleCursor() bool {
	at := slices.IndexFunc(v.cursors, func(c *cursor) bool { return !c.busy })
	if at >= 0 {
		_ = v.cursors[at].body.Close()
		v.cursors = slices.Delete(v.cursors, at, at+1)
	}
	return at >= 0
}

// resume replaces a cursor's broken or exhausted response.
func (v *fill) resume(c *cursor, index, offset int64, req *message.Request) error {
	drained(c)
	pool, err := v.fetcher.pool(req)
	if err != nil {
		return err
	}
	fresh, _, err := v.open(v.fetcher.tasks.Context(), pool, index, offset, req, false)
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.dead != nil {
		_ = fresh.body.Close()
		return v.dead
	}
	c.body, c.vouched = fresh.body, fresh.vouched
	c.at, c.end = fresh.at, fresh.end
	c.reach = fresh.end
	return nil
}

// release ends a chunk's turn on a cursor.
func (v *fill) release(c *cursor, index int64, took time.Duration, err error) {
	defer v.changed.Fire()
	broken := err != nil && (!errors.Is(err, errUnvouched) || c.at%v.object.ChunkSize != 0)
	v.mu.Lock()
	if c.own {
		v.opened--
	}
	c.slow++
	if c.waited < slowChunk || c.waited < took*4/5 {
		c.slow = 0
	}
	over := c.own || c.outrun && !c.irreplaceable || broken || c.at >= c.end
	c.busy, c.next = false, index+1
	if over {
		v.cursors = slices.DeleteFunc(v.cursors, func(other *cursor) bool { return other == c })
	}
	lost := broken && c.first && v.finished == nil && v.object.Provisional()
	v.mu.Unlock()
	if over {
		drained(c)
	}
	if lost {
		v.die(err)
	}
}

// open asks for the rest of a chunk from offset: as a range, or else, unless
// onlyRange, as part of the whole object.
func (v *fill) open(
	ctx context.Context,
	pool *origin.Pool,
	index, offset int64,
	req *message.Request,
	onlyRange bool,
) (c *cursor, ranged bool, err error) {
	v.mu.Lock()
	_, checked := v.digest(index)
	length, tryRange := v.length, v.ranges != rangesRefused && v.object.Status == 200
	tryRange = tryRange && length != manifest.UnknownLength
	patient := !onlyRange || v.ranges == rangesWork // else the open response will get there
	v.mu.Unlock()
	guessed := req.Purpose != message.ForClient
	plain := httpcache.ForWhole(normalCoding(req.Header))
	for tries := 1; ; tries++ {
		request := *req
		request.Method, request.Header = "GET", plain
		request.Interim, request.Caller = nil, message.Caller{}
		if tryRange {
			request.Header = plain.With(
				"Range",
				httpcache.Range{Start: offset, End: min(length, (index+1)*v.object.ChunkSize)}.Header(),
			)
			if !checked { // a digest vouches better, and on every server of the origin
				request.Header = request.Header.With("If-Range", v.object.Policy.StrongValidator())
			}
		}
		var resp *message.Response
		if patient && !guessed {
			resp, err = v.askPatiently(ctx, pool, &request)
		} else {
			resp, err = v.ask(ctx, pool, &request, 0)
		}
		if err != nil {
			return nil, false, err
		}
		if guessed && resp.Status >= 300 { // that may be the origin's answer to guesses alone
			_ = resp.Body.Close()
			return nil, false, message.Fail(
				502,
				message.RequestDenied,
				"the origin answered a guess with status %d",
				resp.Status,
			)
		}
		c, err := v.check(resp, offset, length, tryRange, checked)
		if err == nil && (!onlyRange || c.end-c.at < length) {
			c.stall = pool.ResponseTimeout
			return c, resp.Header.Has("Content-Range") && tryRange, nil
		}
		_ = resp.Body.Close()
		switch {
		case onlyRange:
			return nil, false, errNoRange
		case errors.Is(err, errNoRange):
			tryRange = false
		case !errors.Is(err, errValidator):
			return nil, false, err
		case tries >= validatorTries:
			return nil, false, message.ErrChanged
		}
	}
}

// check accepts a response only if it holds the byte at offset, and either its
// validators or a digest will vouch for it.
func (v *fill) check(resp *message.Response, offset, length int64, ranged, checked bool) (*cursor, error) {
	part, total := httpcache.Range{End: length}, resp.Length
	if length == manifest.UnknownLength {
		part.End, total = math.MaxInt64, length
	}
	switch status := resp.Status; {
	case ranged && (status == 206 || status == 200 && resp.Header.Has("Content-Range")):
		var ok bool
		part, total, ok = httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
		if !ok || part.Start > offset || part.End <= offset || resp.Length >= 0 && resp.Length != part.Length() {
			return nil, errNoRange
		}
	case status == v.object.Status:
		// Without Content-Range, only the full length shows that a 200 is not just the part.
		if ranged && total != length {
			return nil, errNoRange
		}
	case status == 404 || status == 410 || !ranged && status < 400:
		return nil, message.ErrChanged
	case ranged && status < 502 && status != 429:
		return nil, errNoRange
	default:
		return nil, message.Fail(502, message.ResponseIncomplete, "the origin answered a refill with status %d", status)
	}
	c := &cursor{body: resp.Body, at: part.Start, end: part.End, vouched: v.object.Policy.SameBytes(resp.Header)}
	had, _ := v.object.Header.Joined("Content-Encoding")
	got, _ := resp.Header.Joined("Content-Encoding")
	switch {
	case had != got && ranged:
		return nil, errNoRange
	case had != got || total != length && total != manifest.UnknownLength:
		return nil, message.ErrChanged
	case !c.vouched && !checked:
		return nil, errValidator
	}
	return c, nil
}
