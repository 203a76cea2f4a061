package router

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/blob"
	"github.com/iecdn/iecdn/internal/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// maxFillCost bounds the memory of one fill, however small its segments.
const maxFillCost = 3 * manifest.MaxChunkSize

// lead forwards the interest and fills p. The fill runs at the pace of the
// upstream, and goes on for the followers if the leader leaves.
func (r *Router) lead(in *transport.Interest, down transport.Stream, p *pending) {
	p.Retain()
	defer p.Release()
	leave := sync.OnceFunc(p.Leave)
	defer leave()
	defer context.AfterFunc(down.Context(), leave)()

	// The fill before this one may have ended since the first look.
	if b := r.lookup(in); b != nil {
		p.Done(errUnshared)
		r.hit(in, down, b)
		return
	}
	r.forwarded.Inc()
	up, err := r.forward(in)
	if err != nil {
		p.Done(err)
		r.mesh.Refuse(down, err)
		return
	}
	stop := context.AfterFunc(p.Context, up.Abort)
	switch head, err := awaitHead(up, down); {
	case errors.Is(err, errUnshared):
		stop()
		p.Done(err)
		r.pipe(up, down)
	case err != nil:
		up.Abort()
		p.Done(err)
		r.mesh.Refuse(down, err)
	default:
		p.Start(head)
		r.tasks.Go(func(context.Context) {
			err := fill(up, p.Blob)
			if err == nil {
				r.keep(in, p.Blob, head)
			}
			p.Done(err)
			stop()
			up.Abort()
		})
		r.mesh.Answer(in, down, p.Blob, transport.FromOrigin, asItCame)
	}
}

// awaitHead passes on the frames that are for the leader alone.
func awaitHead(up, down transport.Stream) (blob.Meta, error) {
	for {
		f, err := up.Receive()
		if err != nil {
			return blob.Meta{}, err
		}
		switch f.Type {
		case transport.FramePrivate:
			_ = down.Send(f) // the followers may still want the answer
		case transport.FrameUnshared:
			_ = down.Send(f)
			return blob.Meta{}, errUnshared
		case transport.FrameHead:
			head, err := transport.ParseHead(f.Payload)
			meta := blob.Meta{Source: head.Source, Transient: head.Transient, Stamp: head.Stamp, Fields: head.Fields}
			if head.Keep > 0 {
				meta.Expires = time.Now().Add(head.Keep)
			}
			return meta, err
		default:
			return blob.Meta{}, transport.Unexpected(f)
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
		if next = span.End(); span.Last {
			return nil
		}
	}
}

func (r *Router) keep(in *transport.Interest, b *blob.Blob, meta blob.Meta) {
	if r.placement.Keep(strategy.Passing{ID: in.ID, Fields: meta.Fields}) {
		r.store.Put(in.ID, b)
	}
}

// relay forwards an interest and passes its frames on, one at a time.
func (r *Router) relay(in *transport.Interest, down transport.Stream) {
	r.relayed.Inc()
	up, err := r.forward(in)
	if err != nil {
		r.mesh.Refuse(down, err)
		return
	}
	r.pipe(up, down)
}

// pipe joins two streams until the answer ends or the asker leaves.
func (r *Router) pipe(up, down transport.Stream) {
	defer up.Abort()
	defer context.AfterFunc(down.Context(), up.Abort)()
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
