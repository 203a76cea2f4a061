package front

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// A head waits this long for the first byte of a body that is still being made.
const liveWait = 50 * time.Millisecond

// part is a range of the object, and the bytes that go before it.
type part struct {
	before []byte
	httpcache.Range
}

// respond answers from a manifest. If it fails with Status still 0, the client
// has seen nothing.
func (x *call) respond(ctx context.Context, f found) error {
	if x.req.Tracer != nil {
		x.req.Tracer.Found(f.Object)
	}
	plan := httpcache.Plan(x.req.Method, x.req.Header, f.Status, f.Length, &f.Policy)
	header := x.withoutOwn(f.Served)
	if x.wantsNotes {
		header = x.withoutOwn(f.Header).Without("Age")
	}
	length := f.Length
	parts := []part{{Range: httpcache.Range{End: f.Length}}}
	switch {
	case plan.Status == f.Status:
	case plan.Status == 412: // only the origin can refuse a precondition
		x.Reason = httpcache.ByCondition
		return x.pass(ctx)
	case plan.Status == 304:
		header = httpcache.NotModifiedHeader(header)
		length = manifest.UnknownLength
	case plan.Status == 416:
		header = manifest.Header{dateField(), {Name: "Content-Range", Value: fmt.Sprintf("bytes */%d", f.Length)}}
		length, parts = 0, nil
	case len(plan.Ranges) == 1:
		header = httpcache.ForOtherBytes(header).With("Content-Range", plan.Ranges[0].ContentRange(f.Length))
		length = plan.Ranges[0].Length()
		parts[0].Range = plan.Ranges[0]
	default:
		header, length, parts = multipart(header, httpcache.SendingOrder(plan.Ranges, f.ChunkSize), f.Length)
	}
	head := func() {
		x.Status = plan.Status
		x.responder.Head(plan.Status, length, header, f.personal, x.ownHeader(&f))
	}
	if !f.Finished && !f.HeadOnly() {
		defer x.gateway.follow(f, x.forwarded())()
	}
	if len(parts) == 1 {
		parts[0].Range = x.ofInterest(f, parts[0].Range)
	}
	body := f.Inline
	if f.whole != nil {
		body = f.whole.B
	}
	switch {
	case message.Bodiless(x.req.Method, plan.Status) || length == 0:
		head()
		return nil
	case int64(len(body)) == f.Length:
		x.lookAhead(f.Object, prefetch.Read{Range: parts[0].Range})
		head()
		return x.writeParts(body, parts)
	}
	err := x.stream(ctx, f, parts, head)
	if errors.Is(err, message.ErrChanged) {
		x.gateway.Catalog.Drop(f.id, f.Version)
		x.gateway.Catalog.Condemn(f.Version)
	}
	return err
}

// ofInterest has a playlist read on its way, and cuts a guess down to what may be fetched ahead.
func (x *call) ofInterest(f found, sent httpcache.Range) httpcache.Range {
	x.tapStored(f, sent)
	if x.guess != nil && (sent.End == manifest.UnknownLength || sent.Length() > maxGuessed) {
		sent.End = sent.Start + maxGuessed
	}
	return sent
}

func (x *call) writeParts(body []byte, parts []part) error {
	for _, p := range parts {
		if err := errors.Join(x.write(p.before), x.write(body[p.Start:p.End])); err != nil {
			return err
		}
	}
	return nil
}

func (x *call) write(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	n, err := x.responder.Write(p)
	x.Bytes += int64(n)
	return err
}

// stream sends parts of a chunked object. The head waits for the first byte,
// to name its source and to leave room for starting over.
func (x *call) stream(ctx context.Context, f found, parts []part, head func()) error {
	r := &reader{call: x, object: f.Object, window: firstWindow}
	defer r.keep(0)
	for i, p := range parts {
		r.seek(p.Range)
		if i == 0 {
			var opening []byte
			if len(parts) == 1 && p.Start == 0 && p.End > 0 {
				opening = f.opening[:min(int64(len(f.opening)), p.End)]
			}
			first, err := r.begin()
			if err != nil {
				return err
			}
			if len(parts) == 1 {
				x.lookAhead(f.Object, prefetch.Read{Range: p.Range, Pace: r.pace()})
			}
			if err := r.awaitFirst(ctx, first, len(opening) > 0); err != nil {
				return err
			}
			head()
			if len(opening) > 0 {
				p.before, r.at = opening, int64(len(opening))
			}
		}
		if err := x.write(p.before); err != nil {
			return err
		}
		err := r.send(ctx)
		rescuable := x.req.Purpose == message.ForClient && len(parts) == 1 && f.Length >= 0 &&
			f.Policy.StrongValidator() != ""
		if _, behind := errors.AsType[*message.Failure](err); behind && rescuable {
			r.keep(0)
			if failed := x.rescue(ctx, f, httpcache.Range{Start: r.at, End: p.End}); failed == nil {
				err = nil
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// beingMade reports whether the origin is still sending the body.
func (r *reader) beingMade() bool {
	return !r.object.Finished && (r.Source == transport.FromOrigin || r.object.Provisional())
}

// begin asks for the first chunks, and returns the very first.
func (r *reader) begin() (held, error) {
	if r.beingMade() { // the origin sends in order, so reading ahead would only delay this byte
		r.window = 1
	}
	c, err := r.current()
	r.window = firstWindow
	return c, err
}

// pace says whether all chunks of the window are at hand.
func (r *reader) pace() prefetch.Pace {
	if slices.ContainsFunc(r.chunk, func(c held) bool { return !c.cached }) {
		return prefetch.Waiting
	}
	return prefetch.Served
}

// awaitFirst waits for the first byte, unless that is at hand, and notes where it came from.
func (r *reader) awaitFirst(ctx context.Context, c held, atHand bool) error {
	if atHand {
		return nil
	}
	wait := ctx
	if r.beingMade() {
		var cancel context.CancelFunc
		wait, cancel = context.WithTimeout(ctx, liveWait)
		defer cancel()
	}
	if !c.State().Started {
		r.beginWait(upstream)
	}
	meta, err := c.Head(wait)
	r.endWait()
	switch source := meta.Source; {
	case err != nil && (wait.Err() == nil || ctx.Err() != nil):
		return err
	case r.Forward != Hit:
	case c.cached:
		r.Source = transport.FromIngress
	case source == transport.FromOrigin:
		r.Forward, r.Source = Partial, source
	default:
		r.Source = source
	}
	return nil
}

// multipart lays out a multipart/byteranges body. Its last part is the closing line.
func multipart(
	header manifest.Header,
	ranges []httpcache.Range,
	total int64,
) (_ manifest.Header, length int64, parts []part) {
	boundary := rand.Text()
	for _, r := range ranges {
		before := []byte("\r\n--" + boundary + "\r\n")
		if kind := header.Get("Content-Type"); kind != "" {
			before = append(before, "Content-Type: "+kind+"\r\n"...)
		}
		parts = append(parts, part{append(before, "Content-Range: "+r.ContentRange(total)+"\r\n\r\n"...), r})
	}
	parts = append(parts, part{before: []byte("\r\n--" + boundary + "--\r\n")})
	for _, p := range parts {
		length += int64(len(p.before)) + p.Length()
	}
	return httpcache.ForOtherBytes(header).
			With("Content-Type", "multipart/byteranges; boundary="+boundary),
		length, parts
}

// ownHeader returns the headers that this gateway adds.
func (x *call) ownHeader(f *found) manifest.Header {
	h := make(manifest.Header, 0, 5)
	var ttl *time.Duration
	if f != nil {
		now := x.Began
		if x.Source != transport.FromIngress {
			now = time.Now()
		}
		age := f.Age(now)
		ttl = new(f.Policy.Lifetime - age)
		seconds := f.Policy.AgeHeader(age)
		if x.OriginStatus != 0 && x.Reason == httpcache.None { // first-hand, so there is nothing to round up
			seconds = int64(age / time.Second)
		}
		if x.OriginStatus == 0 || seconds > 0 || f.Header.Has("Age") {
			h = append(h, manifest.Field{Name: "Age", Value: strconv.FormatInt(seconds, 10)})
		}
	}
	return append(h,
		manifest.Field{Name: "Via", Value: x.gateway.via},
		manifest.Field{Name: "Cache-Status", Value: x.cacheStatus(x.gateway, ttl)},
		manifest.Field{Name: RequestIDHeader, Value: x.req.ID.String()})
}

func dateField() manifest.Field {
	return manifest.Field{Name: "Date", Value: time.Now().UTC().Format(httpcache.TimeFormat)}
}

// fail tells the client of x.Err: with a status if it has seen none yet.
func (x *call) fail(ctx context.Context) {
	if x.Status != 0 || ctx.Err() != nil {
		x.Aborted = true
		if x.Status == 0 {
			x.Status = statusClientLeft
		}
		x.responder.Abort()
		return
	}
	f := message.AsFailure(x.Err)
	x.Status = f.Status
	x.Source = transport.FromOrigin
	x.Stored = false
	x.Collapsed = false
	if x.Forward == Hit || x.Forward == "" {
		x.Forward = Bypass
	}
	h := append(
		x.ownHeader(nil),
		dateField(),
		manifest.Field{
			Name:  "Proxy-Status",
			Value: x.gateway.name + "; error=" + string(f.Type) + "; details=" + strconv.QuoteToASCII(f.Detail),
		},
		manifest.Field{Name: "Content-Type", Value: "text/plain; charset=utf-8"},
		manifest.Field{Name: "X-Content-Type-Options", Value: "nosniff"},
		manifest.Field{Name: "Cache-Control", Value: "no-store"},
	)
	if f.Status == 503 || f.Status == 429 {
		h = append(h, manifest.Field{Name: "Retry-After", Value: "1"})
	}
	body := []byte(x.gateway.name + ": " + f.Detail + "\n")
	x.responder.Head(f.Status, int64(len(body)), h)
	if x.req.Method != "HEAD" {
		_ = x.write(body) // the client may be gone
	}
}
