package front

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/ahead"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// part is a range of the object, and the bytes that go before it.
type part struct {
	before []byte
	httpcache.Range
}

// deliver sends the response. If it fails with Status still 0, the client has seen nothing.
func (x *call) deliver(ctx context.Context, f found, verdict httpcache.Verdict) error {
	if !x.hasClient() {
		if wanted, err := x.wantsBody(f); !wanted {
			return err
		}
	}
	if f.response != nil {
		return x.relay(ctx, f.response)
	}
	if verdict == httpcache.Revalidating {
		x.refresh(refreshed{id: f.id, version: f.Version})
	}
	if x.req.Tracer != nil {
		x.req.Tracer.Found(f.Clone())
	}
	b := x.bodyOf(f)
	defer b.Close()
	err := x.respond(ctx, f, &b)
	if errors.Is(err, message.ErrChanged) {
		x.gateway.Catalog.Drop(f.id, f.Version)
		x.gateway.Catalog.Condemn(f.Version)
		if x.Status != 0 && x.gateway.announces() && !f.Provisional() { // no new start will replace the others' copies
			x.gateway.announce(ctx, true, purge.WithoutScheme(f.URL))
		}
	}
	return err
}

// respond answers the request's conditions and ranges from an object.
func (x *call) respond(ctx context.Context, f found, b *body) (err error) {
	plan := httpcache.Plan(x.req.Method, x.req.Header, f.Status, f.Length, &f.Policy)
	if plan.Status == 412 && f.Status != 412 { // only the origin can refuse a precondition
		return x.pass(ctx, httpcache.ByCondition)
	}
	header, length, parts := x.layOut(f, plan.Status, plan.Ranges, []part{{Range: httpcache.Range{End: f.Length}}})
	head := func() {
		x.Status = plan.Status
		x.responder.Head(plan.Status, length, header, f.personal, x.ownHeader(&f))
	}
	if !f.Finished && !f.HeadOnly() {
		defer x.gateway.follow(f, x.forwarded())()
	}
	if len(parts) == 1 {
		sent := &parts[0].Range
		if tap := x.watch.TapStored(f.Object, *sent); tap != nil {
			remove := x.install(tap)
			defer func() { remove(err) }()
		}
		if !x.hasClient() && (sent.End == manifest.UnknownLength || sent.Length() > ahead.MaxGuessed) {
			sent.End = sent.Start + ahead.MaxGuessed
		}
	}
	if plan.Status == 304 && x.OriginStatus == 200 && !f.IsInline() && !f.HeadOnly() && !f.AlwaysAsks() {
		x.refresh(refreshed{id: f.id, isNew: true}) // the origin has sent the body, though this client needs none
	}
	if message.Bodiless(x.req.Method, plan.Status) || length == 0 {
		head()
		return nil
	}
	return b.Send(ctx, parts, head)
}

// layOut returns the headers, length and parts of a response with a status. Whole is the one part of all bytes.
func (x *call) layOut(f found, status int, ranges []httpcache.Range, whole []part) (manifest.Header, int64, []part) {
	header := x.withoutOwn(f.Served)
	if x.wantsNotes {
		header = x.withoutOwn(f.Header).Without("Age")
	}
	switch {
	case status == f.Status:
		return header, f.Length, whole
	case status == 304:
		return httpcache.NotModifiedHeader(header), manifest.UnknownLength, whole
	case status == 416:
		return manifest.Header{dateField(), {Name: "Content-Range", Value: fmt.Sprintf("bytes */%d", f.Length)}}, 0, nil
	case len(ranges) == 1:
		header = httpcache.ForOtherBytes(header).With("Content-Range", ranges[0].ContentRange(f.Length))
		return header, ranges[0].Length(), []part{{Range: ranges[0]}}
	}
	return multipart(header, httpcache.SendingOrder(ranges, f.ChunkSize), f.Length)
}

// tapped shows a playlist to the prefetcher on its way to the client.
type tapped struct {
	Responder
	tap *ahead.Tap
}

func (tapped) Offer([][]byte) (int, error) { return 0, nil }

func (t tapped) Write(p []byte) (int, error) {
	t.tap.Add(p)
	return t.Responder.Write(p)
}

// install puts a tap before the responder, until remove is told how the response has ended.
func (x *call) install(tap *ahead.Tap) (remove func(error)) {
	plain := x.responder
	x.responder = tapped{plain, tap}
	return func(err error) {
		x.responder = plain
		tap.Close(err)
	}
}

func (x *call) write(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	n, err := x.responder.Write(p)
	x.Bytes += int64(n)
	return err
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
		manifest.Field{Name: message.RequestIDHeader, Value: x.req.ID.String()})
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
