package router

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// maxFillCost bounds the memory of one fill, however small its segments.
const maxFillCost = 3 * manifest.MaxChunkSize

// lead forwards the interest and fills p. The fill runs at the pace of the
// upstream, and goes on for the followers if the leader leaves.
func (r *Router) lead(a *asked, p *pending) {
	p.Retain()
	defer p.Release()
	defer a.reads(p)()
	defer r.tableOf(a).leaders.Hold(fair.Tenant(a.Tenant))()
	// The fill before this one may have ended since the first look.
	if r.store.Has(a.ID) {
		if b := r.lookup(a, eviction.Claim{}); b != nil {
			p.Done(errUnshared)
			r.hit(a, b).run()
			return
		}
	}
	w, err := r.ask(p.Context, a)
	switch {
	case errors.Is(err, errUnshared):
		w.stop()
		p.Done(err)
		r.pipe(w.up, a.down)
		return
	case err != nil:
		p.Done(err)
		r.mesh.Refuse(a.down, err)
		return
	}
	behind := r.expectChunk(a, w.head.FirstChunk)
	if behind != nil {
		behind.Retain()
		defer behind.Release()
		defer a.reads(behind)()
	}
	p.Start(metaOf(w.head, a.claim))
	decision, fields := r.decide(a.Interest, w)
	p.Retain()
	leave := a.finishes(p)
	receive := func(context.Context) {
		defer p.Release()
		defer leave()
		err := fill(w.up, p.Blob)
		if err == nil && decision == strategy.Keep {
			r.keep(a, a.ID, p.Blob)
		}
		w.stop()
		p.Done(err)
		if behind != nil {
			err = r.fillPiggyback(a, w.up, p.Blob, behind, err)
		}
		switch chunkCame := a.Kind == transport.KindChunk || behind != nil; {
		case err != nil || !chunkCame:
			w.up.Abort()
		case !w.offered:
			w.up.Close() // which tells an egress that it can let the chunk go
		}
	}
	if a.Kind == transport.KindManifest && behind == nil { // of no use in parts, so not worth a goroutine
		receive(p.Context)
	} else {
		r.tasks.Go(receive)
	}
	r.mesh.Answer(a.Interest, a.down, p.Blob, transport.Head{Fields: fields}, asItCame)
	if decision == strategy.Offer || w.offered {
		r.awaitVerdict(a.Interest, a.down, w, p)
	}
	if behind == nil || !r.passPiggyback(a, w.head.FirstChunk, behind) {
		r.sendFirstChunk(a, p.Blob).run()
	}
}

// reads makes the asker a reader of p until it leaves, or leave is called.
func (a *asked) reads(p *pending) (leave func()) {
	once := sync.OnceFunc(p.Leave)
	stop := halt.After(a.down.Context(), once)
	return func() {
		stop()
		once()
	}
}

// finishes has a home read data that has begun to come to its end, even if all who asked for it leave. The origin
// has sent it, and would else have to send it again.
func (a *asked) finishes(p *pending) (leave func()) {
	if !a.atHome {
		return func() {}
	}
	p.Stay()
	return p.Leave
}

func metaOf(head transport.Head, claim eviction.Claim) blob.Meta {
	meta := blob.Meta{Source: head.Source, Transient: head.Transient, Stamp: head.Stamp, FirstChunk: head.FirstChunk}
	meta.Claim.Quota = head.Quota
	if head.Keep > 0 {
		meta.Expires = time.Now().Add(head.Keep)
	}
	if head.FreshFor > 0 {
		meta.StaleAt = time.Now().Add(head.FreshFor)
	}
	return claimed(meta, claim)
}

// claimed adds this router's claim to what an egress has said of some data.
func claimed(meta blob.Meta, claim eviction.Claim) blob.Meta {
	claim.Quota = meta.Claim.Quota
	claim.Index = meta.FirstChunk != manifest.ID{}
	meta.Claim = claim
	return meta
}

// awaitHead passes on the frames that are for the leader alone.
func awaitHead(up, down transport.Stream) (transport.Head, error) {
	for {
		f, err := up.Receive()
		if err != nil {
			return transport.Head{}, err
		}
		switch f.Type {
		case transport.FramePrivate:
			_ = down.Send(f) // the followers may still want the answer
		case transport.FrameUnshared:
			_ = down.Send(f)
			return transport.Head{}, errUnshared
		case transport.FrameHead:
			return transport.ParseHead(f.Payload)
		default:
			return transport.Head{}, transport.Unexpected(f)
		}
	}
}

func fill(up transport.Stream, b *blob.Blob) error {
	for next := int64(0); ; {
		f, err := up.Receive()
		if err != nil {
			return err
		}
		if f.Type != transport.FrameSegment {
			return transport.Unexpected(f)
		}
		span, err := chunker.Inspect(f.Payload)
		if err != nil {
			return err
		}
		if span.Offset != next || span.End() > manifest.MaxChunkSize || b.State().Cost > maxFillCost {
			return fmt.Errorf("%w: out of place at %d", chunker.ErrBadSegment, span.Offset)
		}
		b.Append(blob.Segment{Span: span, Data: f.Payload, Buffer: f.Buffer})
		next = span.End()
		if span.Last {
			return nil
		}
	}
}

// relay forwards an interest and passes its frames on, one at a time.
func (r *Router) relay(in *transport.Interest, down transport.Stream) {
	r.relayed.Inc()
	up, err := r.forward(*in)
	if err != nil {
		r.mesh.Refuse(down, err)
		return
	}
	r.pipe(up, down)
}

// pipe joins two streams until the answer ends or the asker leaves.
func (r *Router) pipe(up, down transport.Stream) {
	defer up.Abort()
	defer halt.After(down.Context(), up.Abort)()
	// An upstream that stops reading may still be answering, so errors in this
	// direction end nothing.
	r.tasks.Go(func(context.Context) { _ = copyFrames(up, down) })
	if err := copyFrames(down, up); !errors.Is(err, io.EOF) {
		r.mesh.Refuse(down, err)
	}
}

func copyFrames(to, from transport.Stream) error {
	for {
		f, err := from.Receive()
		if err != nil {
			return err
		}
		err = to.Send(f)
		f.Buffer.Release()
		if err != nil {
			return err
		}
	}
}
