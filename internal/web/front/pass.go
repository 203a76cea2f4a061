package front

import (
	"context"
	"errors"
	"io"
	"math"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// pass sends the request on as it is, and relays the response.
func (x *call) pass(ctx context.Context, why httpcache.Reason) error {
	if !x.hasClient() {
		return message.ErrUnwanted
	}
	x.Reason, x.Forward = why, Bypass
	if why == httpcache.ByMethod {
		x.Forward = ByMethod
	}
	resp, err := x.exchange(ctx)
	if err != nil {
		return err
	}
	for _, target := range httpcache.Invalidated(x.req.Method, x.req.Host, x.req.Target, resp.Status, resp.Header) {
		x.invalidate(ctx, target)
	}
	return x.relay(ctx, resp)
}

// exchange blames the client, not the network, if the request's own body broke.
func (x *call) exchange(ctx context.Context) (*message.Response, error) {
	req := x.forwarded()
	if req.Body == nil {
		return x.gateway.Source.Exchange(ctx, x.route(), req)
	}
	body := &message.WatchedBody{Reader: req.Body}
	req.Body = body
	resp, err := x.gateway.Source.Exchange(ctx, x.route(), req)
	if limited, ok := body.Reader.(*limitedBody); ok && err != nil && limited.left.Load() < 0 {
		return nil, bodyTooLarge(x.Site)
	}
	if err != nil && body.Failed.Load() {
		return nil, message.Fail(400, message.RequestError, "the request's body is malformed or cut short").Because(err)
	}
	return resp, err
}

// relay streams an unshared response.
func (x *call) relay(ctx context.Context, resp *message.Response) (err error) {
	defer resp.Body.Close()
	if !resp.Arrived {
		defer halt.After(ctx, func() { _ = resp.Body.Close() })()
	}
	x.Status, x.OriginStatus = resp.Status, resp.Status
	x.Source = transport.FromOrigin
	x.Stored, x.Collapsed = false, false
	if httpcache.OffersLogin(resp.Header) {
		x.beginLogin()
	}
	header := x.withoutOwn(resp.Header)
	if !x.wantsNotes {
		header = httpcache.WithoutNotes(header)
	}
	own := x.ownHeader(nil)
	if !header.Has("Date") {
		own = append(own, dateField())
	}
	if resp.Status == 101 {
		x.Bytes, err = x.responder.Switch(resp, append(header[:len(header):len(header)], own...))
		return err
	}
	if tap := x.watch.TapRelayed(resp, x.Reason); tap != nil {
		remove := x.install(tap)
		defer func() { remove(err) }()
	}
	x.responder.Head(resp.Status, resp.Length, header, own)
	if message.Bodiless(x.req.Method, resp.Status) {
		return nil
	}
	if !begun(resp) {
		if err := x.responder.Flush(); err != nil {
			return err
		}
	}
	return x.copy(resp.Body, resp.Length)
}

// A head waits this long for the start of its body, so that the two share a packet.
const bodyWait = time.Millisecond

// arrivingBody is a body that comes in buffers of its own.
type arrivingBody interface {
	Await(limit time.Duration) bool
	Pass(w io.Writer, limit int64) (int64, error)
}

// begun reports whether the first bytes of a body are at hand.
func begun(resp *message.Response) bool {
	arriving, ok := resp.Body.(arrivingBody)
	return resp.Arrived || ok && arriving.Await(bodyWait)
}

// copy sends a body that must have the given length, if that is known.
func (x *call) copy(body io.Reader, length int64) (err error) {
	limit := length
	if length < 0 {
		limit = math.MaxInt64
	}
	var n int64
	if arriving, ok := body.(arrivingBody); ok {
		n, err = arriving.Pass(x.responder, limit)
	} else {
		scratch := x.gateway.node.Buffers.Get(buffer.Size)
		defer scratch.Release()
		n, err = io.CopyBuffer(x.responder, io.LimitReader(body, limit), scratch.B)
	}
	x.Bytes += n
	if err == nil && n < length {
		return io.ErrUnexpectedEOF
	}
	return err
}

// withoutOwn drops the request ID of the ingress behind an edge: the edge sends its own.
func (x *call) withoutOwn(h manifest.Header) manifest.Header {
	if h.Has(message.RequestIDHeader) {
		return h.Without(message.RequestIDHeader)
	}
	return h
}

// rescue finishes a body whose chunks can't be had, from the client's request
// as it was sent, if the response's validator vouches that it is the same.
func (x *call) rescue(ctx context.Context, f *catalog.Object, rest httpcache.Range) error {
	req := x.forwarded().WithHeader(x.forwarded().Header.Without("If-None-Match", "If-Modified-Since"))
	req.Caller = message.Caller{}
	resp, err := x.gateway.Source.Exchange(ctx, x.key, req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	defer halt.After(ctx, func() { _ = resp.Body.Close() })()
	part := httpcache.Range{End: resp.Length}
	total := resp.Length
	ok := resp.Status == f.Status
	if resp.Status == 206 {
		part, total, ok = httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	}
	covers := ok && part.Start <= rest.Start && part.End >= rest.End
	sameCoding := resp.Header.Get("Content-Encoding") == f.Header.Get("Content-Encoding")
	sameObject := total == f.Length && sameCoding && f.Policy.SameBytes(resp.Header)
	if !covers || !sameObject {
		return errors.New("the origin's response to the client's own request does not continue the body")
	}
	if _, err := io.CopyN(io.Discard, resp.Body, rest.Start-part.Start); err != nil {
		return err
	}
	return x.copy(resp.Body, rest.Length())
}
