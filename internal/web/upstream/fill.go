package upstream

import (
	"context"
	"errors"
	"io"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// An open response that no chunk was wanted from is closed after
	// abandonedAfter if the gateways that followed it have left, and after
	// idleAfter if none ever did.
	abandonedAfter = time.Second
	idleAfter      = time.Minute
	// So many chunks of a first response are kept even if its clients have left,
	// for at most maxUnwanted responses at a time.
	firstWindow = 4
	maxUnwanted = 64
	// maxFills bounds the versions whose state is kept between chunks.
	maxFills = 65536
)

// errAbandoned ends a fill that nobody wants.
var errAbandoned = errors.New("the fill was abandoned")

// fill is the state that the chunks of one version share: open responses, the
// digests noted so far, and whether the origin serves ranges.
type fill struct {
	fetcher *Fetcher
	// object is whole if slot is set. Else it is the short manifest of a ticket.
	object         *catalog.Object
	slot           *manifest.ID
	changed        env.Event
	timer          *time.Timer
	spentShortcuts atomic.Int32

	mu      sync.Mutex
	length  int64
	digests map[int64]manifest.Digest
	reached bool // the last chunk has been cut
	cursors []*cursor
	// ranged holds the chunks that were asked for by themselves while a cursor was open.
	ranged   map[int64]struct{}
	ranges   rangeSupport
	opened   int // range requests in progress
	users    int // chunk fills and followers
	followed bool
	finished *manifest.Manifest
	dead     error
	gaveUp   time.Time // on an origin that kept failing
	// windowEnd is the chunk up to which the first response is read even if nobody wants it.
	windowEnd int64
	request   *message.Request // that made the first response
}

// begin stores the manifest of a new representation, and starts on its body. Whole is that of message.Answer.
func (a *asking) begin(
	m *manifest.Manifest, resp *message.Response, part httpcache.Range,
) (_ *catalog.Object, whole *buffer.Buffer) {
	o := catalog.NewObject(m)
	// An egress of a release that can't check such digests needs the validator for a refill.
	m.KeyedDigests = o.Policy.StrongValidator() != "" && m.Length > manifest.MaxInline
	if part.Start == 0 {
		resp.Body = a.offerAsDuplicate(o, resp.Body)
	}
	if part.Length() == m.Length {
		whole = a.finishPromptly(o, resp)
	}
	if m.Finished {
		a.Catalog.Put(a.slot, o)
		return o, whole
	}
	m.ListChunks()
	c := &cursor{body: resp.Body, at: part.Start, end: part.End, vouched: true, first: true}
	c.stall = a.pool.ResponseTimeout
	c.irreplaceable = mayExpire(a.pool, a.Request, resp)
	c.next = (c.at + m.ChunkSize - 1) / m.ChunkSize
	if m.Length == manifest.UnknownLength {
		c.end = math.MaxInt64
	}
	c.reach = c.end
	v := a.use(m, func() (*catalog.Object, *manifest.ID) { return o, new(a.slot) })
	defer v.leave()
	refills := a.Request.WithHeader(a.Request.Header)
	refills.Interim = nil // its client has the head by then
	v.mu.Lock()
	v.cursors = append(v.cursors, c)
	if resp.Status == 206 {
		v.ranges = rangesWork
	}
	first := c.next
	v.windowEnd = first + firstWindow
	v.request = refills
	v.mu.Unlock()
	a.Catalog.Put(a.slot, o)
	v.advance(first, refills)
	return o, nil
}

// use returns the fill of a version. The caller must call leave.
func (f *Fetcher) use(m *manifest.Manifest, find func() (*catalog.Object, *manifest.ID)) *fill {
	if v := f.existing(m.Version); v != nil {
		return v
	}
	v := &fill{fetcher: f, users: 1, digests: make(map[int64]manifest.Digest), ranged: make(map[int64]struct{})}
	v.object, v.slot = find()
	v.length = v.object.Length
	v.timer = time.AfterFunc(math.MaxInt64, v.expire)
	if v.object.Finished {
		v.finished = v.object.Manifest
	}
	f.mu.Lock()
	_, raced := f.fills[m.Version]
	if f.fills == nil {
		v.dead = context.Canceled
	} else if !raced {
		f.fills[m.Version] = v
	}
	f.mu.Unlock()
	if raced {
		return f.use(m, find)
	}
	return v
}

func (f *Fetcher) existing(version manifest.Version) *fill {
	f.mu.Lock()
	defer f.mu.Unlock()
	v := f.fills[version]
	if v != nil {
		v.mu.Lock()
		v.users++
		v.mu.Unlock()
	}
	return v
}

func (v *fill) leave() {
	v.fetcher.mu.Lock()
	crowded := len(v.fetcher.fills) > maxFills
	closed := v.fetcher.fills == nil
	v.fetcher.mu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.users--
	switch {
	case v.users > 0 || closed:
	case crowded && len(v.cursors) == 0:
		v.timer.Reset(0)
	case v.followed || v.dead != nil || v.finished != nil && len(v.cursors) == 0:
		v.timer.Reset(abandonedAfter)
	default:
		v.timer.Reset(idleAfter)
	}
}

// finishWindow reads on in a first response that its clients have left, so that
// those who come next find its start. It reports whether there was any to read.
func (v *fill) finishWindow() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	open := slices.IndexFunc(v.cursors, func(c *cursor) bool { return c.first && !c.outrun && c.next < v.windowEnd })
	if v.users > 0 || open < 0 {
		return false
	}
	if v.fetcher.unwanted.Add(1) > maxUnwanted {
		v.fetcher.unwanted.Add(-1)
		return false
	}
	from, end := v.cursors[open].next, v.windowEnd
	v.windowEnd = 0
	v.users++
	v.fetcher.tasks.Go(func(ctx context.Context) {
		defer v.leave()
		defer v.fetcher.unwanted.Add(-1)
		for index := from; index < end && v.cursorAt(index); index++ {
			p := v.join(index, v.request, false)
			_ = p.Wait(ctx) // after an error, no cursor is at the next chunk
			p.Leave()
		}
	})
	return true
}

func (v *fill) cursorAt(index int64) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.ContainsFunc(v.cursors, func(c *cursor) bool { return c.next == index })
}

func (v *fill) expire() {
	if v.finishWindow() {
		return
	}
	v.fetcher.mu.Lock()
	v.mu.Lock()
	idle := v.users == 0
	if idle && v.fetcher.fills[v.object.Version] == v {
		delete(v.fetcher.fills, v.object.Version)
	}
	v.mu.Unlock()
	v.fetcher.mu.Unlock()
	if idle {
		v.die(errAbandoned)
	}
}

// noteChange ends a version whose bytes the origin no longer has. A first response that nothing could
// replace goes on for the readers that it has.
func (v *fill) noteChange() {
	v.mu.Lock()
	streams := v.object.Provisional() && slices.ContainsFunc(v.cursors, func(c *cursor) bool { return c.first })
	v.mu.Unlock()
	if streams && v.slot != nil {
		v.fetcher.Catalog.Drop(*v.slot, v.object.Version)
		return
	}
	v.die(message.ErrChanged)
}

// die closes the open responses. The manifest is dropped if the object has
// changed, or if nothing could vouch for the rest of it.
func (v *fill) die(err error) {
	v.mu.Lock()
	if v.dead == nil {
		v.dead = err
	}
	cursors := v.cursors
	doomed := errors.Is(err, message.ErrChanged) || v.finished == nil && v.object.Provisional()
	v.cursors = nil
	for _, c := range cursors {
		_ = c.body.Close()
	}
	v.mu.Unlock()
	if doomed && v.slot != nil {
		v.fetcher.Catalog.Drop(*v.slot, v.object.Version)
	}
	v.changed.Fire()
}

// Finished waits for the finished manifest of a version. While a gateway waits
// here, the version's open responses stay open.
func (f *Fetcher) Finished(
	ctx context.Context,
	q *message.Query,
	version manifest.Version,
) (*manifest.Manifest, error) {
	v := f.existing(version)
	if v == nil {
		o, _ := f.Catalog.Lookup(q.URL, manifest.URLID(q.URL), q.Request.Header)
		if o != nil && o.Version == version && o.Finished {
			return o.Manifest, nil
		}
		return nil, transport.NackNotFound
	}
	defer v.leave()
	var finished *manifest.Manifest
	err := v.changed.Await(ctx, func() bool {
		v.mu.Lock()
		defer v.mu.Unlock()
		finished, v.followed = v.finished, true
		return finished != nil || v.dead != nil
	})
	// Variants can share a version, but not its headers.
	if err == nil && (finished == nil || !httpcache.Matches(q.Request.Header, finished)) {
		err = transport.NackNotFound
	}
	return finished, err
}

// justInlined returns the finished manifest of a small body that came late, while its fill lasts, or nil. A catalog
// without room for bodies has dropped it, and it may not have reached the routers yet.
func (f *Fetcher) justInlined(slot manifest.ID) *catalog.Object {
	version, found := f.inlined.Get(slot)
	if !found {
		return nil
	}
	f.mu.Lock()
	v := f.fills[version]
	f.mu.Unlock()
	if v == nil {
		return nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.finished == nil { // it is a later fill of that version
		return nil
	}
	return catalog.NewObject(v.finished)
}

// note records a chunk that was cut whole, and finishes the manifest with the
// last one missing. Content is the chunk, if it is small enough to ride inside.
func (v *fill) note(index, size int64, digest manifest.Digest, content []byte) {
	v.mu.Lock()
	defer v.mu.Unlock()
	chunkSize := v.object.ChunkSize
	if v.length == manifest.UnknownLength && size < chunkSize {
		v.length = index*chunkSize + size
	}
	if index < manifest.MaxDigests && size > 0 {
		v.digests[index] = digest
	}
	chunks := (v.length + chunkSize - 1) / chunkSize
	v.reached = v.reached || v.length >= 0 && index >= chunks-1
	open := v.slot != nil && v.finished == nil && v.dead == nil
	whole := v.reached && int64(len(v.digests)) >= min(chunks, manifest.MaxDigests)
	vouched := chunks <= manifest.MaxDigests || v.object.Policy.StrongValidator() != ""
	if !open || !whole || !vouched {
		return
	}
	m := *v.object.Manifest
	if current := v.fetcher.Catalog.Get(*v.slot); current != nil && current.Version == m.Version {
		m = *current.Manifest // it may have been revalidated meanwhile
	}
	m.Length, m.Finished = v.length, true
	m.KeyedDigests = v.object.KeyedDigests
	if m.Length <= manifest.MaxInline {
		m.Inline = slices.Clone(content)
		v.fetcher.inlined.Set(*v.slot, m.Version)
	}
	m.ListChunks()
	for i := range min(m.Chunks(), manifest.MaxDigests) {
		m.Digests = append(m.Digests, v.digests[i])
	}
	v.finished = &m
	v.closeReserves()
	v.fetcher.Catalog.Put(*v.slot, catalog.NewObject(&m))
	v.changed.Fire()
}

// closeReserves closes the responses that were kept in case ranges were refused. The caller holds v.mu.
func (v *fill) closeReserves() {
	v.cursors = slices.DeleteFunc(v.cursors, func(c *cursor) bool {
		if c.inReserve() {
			_ = c.body.Close()
		}
		return c.inReserve()
	})
}

// digest returns the digest of a chunk, if one is known.
func (v *fill) digest(index int64) (manifest.Digest, bool) {
	if index < int64(len(v.object.Digests)) {
		return v.object.Digests[index], true
	}
	d, ok := v.digests[index]
	return d, ok
}

// drained lets a response that has no bytes left return to its pool.
func drained(c *cursor) {
	if c.at == c.end {
		c.stall = time.Second
		_, _ = io.CopyN(io.Discard, c, 1)
	}
	_ = c.body.Close()
}
