package front

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/transport"
)

// A head waits this long for the first byte of a body that is still being made.
const liveWait = 50 * time.Millisecond

// body is an object's bytes, wherever they are. It is no interface, so that a hit allocates nothing for it.
type body struct {
	*call
	object *catalog.Object
	// bytes are those inside the manifest, or those of whole, which has come from the egress of this node.
	bytes []byte
	whole *buffer.Buffer
	// chunks pulls any other, the first of which may have come behind the manifest.
	chunks *reader
}

// bodyOf takes over all the bytes that have come with an object. A whole body can't be taken from a slow client, so
// such bodies keep to the first quarter of the budget. Otherwise, and for nobody, it is pulled like any other.
func (x *call) bodyOf(f found) body {
	b := body{call: x, object: f.Object, bytes: f.Inline}
	switch {
	case f.IsInline():
	case f.whole != nil && x.hasClient() && x.pressure() <= x.gateway.Budget/4:
		x.gateway.held.Add(x.tenant(), f.Length)
		b.bytes, b.whole = f.whole.B, f.whole
	default:
		f.whole.Release()
		b.chunks = &reader{call: x, object: f.Object, opening: f.opening, window: firstWindow}
	}
	return b
}

// Send writes some parts. It calls head when the first byte is at hand.
func (b *body) Send(ctx context.Context, parts []part, head func()) error {
	if b.chunks != nil {
		return b.chunks.sendParts(ctx, parts, head)
	}
	b.watch.Read(b.object, prefetch.Read{Range: parts[0].Range})
	head()
	for _, p := range parts {
		if err := errors.Join(b.write(p.before), b.write(b.bytes[p.Start:p.End])); err != nil {
			return err
		}
	}
	return nil
}

// Close gives back its buffers, and its share of the memory for responses.
func (b *body) Close() {
	if b.chunks != nil {
		b.chunks.keep(0)
	}
	if b.whole != nil {
		b.gateway.held.Add(b.tenant(), -b.object.Length)
		b.whole.Release()
	}
	b.object.Close()
}

// sendParts pulls the parts' chunks. The head waits for the first byte, to name its source and to leave room for
// starting over.
func (r *reader) sendParts(ctx context.Context, parts []part, head func()) error {
	only := len(parts) == 1
	r.seek(parts[0].Range)
	first, err := r.begin()
	if err != nil {
		return err
	}
	if only {
		r.watch.Read(r.object, prefetch.Read{Range: parts[0].Range, Pace: r.pace()})
	}
	if only && r.at == 0 && parts[0].End > 0 && len(r.opening) > 0 {
		r.at = min(int64(len(r.opening)), r.end)
		parts[0].before = r.opening[:r.at]
	} else if err := r.awaitFirst(ctx, first); err != nil {
		return err
	}
	head()
	for i, p := range parts {
		if i > 0 {
			r.seek(p.Range)
		}
		if err := r.call.write(p.before); err != nil {
			return err
		}
		if err := r.send(ctx); err != nil && (!only || !r.rescued(ctx, err)) {
			return err
		}
	}
	return nil
}

// rescued tries to finish a body that has failed behind this gateway, and reports whether that has worked.
func (r *reader) rescued(ctx context.Context, err error) bool {
	_, behind := errors.AsType[*message.Failure](err)
	if !behind || !r.hasClient() || r.object.Length < 0 || r.object.Policy.StrongValidator() == "" {
		return false
	}
	r.keep(0)
	return r.rescue(ctx, r.object, httpcache.Range{Start: r.at, End: r.end}) == nil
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

// awaitFirst waits for the first byte, and notes where it came from.
func (r *reader) awaitFirst(ctx context.Context, c held) error {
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
