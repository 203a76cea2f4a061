package ingress

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/transport"
)

// attempt sends one interest, and appends each segment once it is verified.
func (x *pull) attempt(
	ctx context.Context,
	dest transport.NodeName,
	q *sealed.Query,
	progress func(transport.Source),
) (err error) {
	traced := message.Pull{Index: x.piece.Index, Dest: dest, Began: time.Now()}
	if x.req.Tracer != nil {
		defer func() {
			traced.Ended = time.Now()
			if err != nil {
				traced.Err = cmp.Or(context.Cause(ctx), err)
			}
			if x.piggybacked == nil || !traced.FirstByte.IsZero() { // else no chunk followed the manifest
				x.req.Tracer.Pulled(traced)
			}
		}()
	}
	id := x.manifest.ChunkID(x.piece.Index)
	end := x.piece.First + x.piece.Limit
	in := &transport.Interest{
		Kind:      transport.KindChunk,
		ID:        id,
		First:     x.next,
		Dest:      dest,
		RequestID: x.req.ID,
		Suspect:   x.suspect,
		Live:      x.req.Live,
		Via:       x.via,
		Key:       uint64(strategy.KeyOf(x.url, x.piece.Index)),
	}
	if in.ToHome() {
		traced.Onward = in.Via.Egress
	}
	if x.piece.Limit > 0 {
		in.Limit = end - x.next
	}
	p := x.issue(in)
	up := x.piggybacked
	if up == nil {
		up, err = x.send(in, q)
	}
	var head transport.Head
	if err == nil {
		defer up.Abort()
		defer halt.After(ctx, up.Abort)()
		head, err = transport.ReceiveHead(up)
	}
	p.Fields = strategy.Decode(head.Fields)
	x.ingress.replicas.strategies.Settle(p, err == nil)
	if err != nil {
		return err
	}
	traced.Server = p.Server
	traced.Source = head.Source
	traced.FirstByte = time.Now()
	if p.Bidder != "" {
		_ = up.Send(
			transport.Frame{Type: transport.FrameVerdict, Payload: []byte(p.Bidder)},
		) // without it, nobody keeps a copy
	}
	meta := blob.Meta{Source: head.Source, Claim: x.ingress.claim(in)}
	meta.Claim.Quota = x.manifest.Rules.Quota
	opener := x.ingress.codec.Opener(chunker.ForChunk, id, x.next)
	pulled := x.ingress.pulled.WithLabelValues(head.Source.String())
	passed := x.ingress.slow.missBytesOf(dest)
	for {
		s, err := x.receive(up, opener)
		if err != nil {
			return err
		}
		meta.Transient = s.End() == 0
		x.into.Start(meta)
		x.into.Append(s)
		pulled.Add(float64(s.Size))
		if head.Source != transport.FromRouter {
			passed.Add(int64(s.Size))
		}
		progress(head.Source)
		x.next = s.End()
		if s.Last || x.piece.Limit > 0 && x.next >= end {
			up.Close() // which tells an egress that the chunk has come, and can't overtake a verdict
			return nil
		}
	}
}

// send has the failover watch a pull's first interest, and no other.
func (x *pull) send(in *transport.Interest, q *sealed.Query) (transport.Stream, error) {
	up, err := x.ingress.send(in, q, nil)
	if err != nil || x.watched {
		return up, err
	}
	x.watched = true
	return x.ingress.failover.watch(in, up), nil
}

// issue gives an interest its strategy fields.
func (x *pull) issue(in *transport.Interest) *strategy.Packet {
	first := x.manifest.ChunkID(0)
	size := x.manifest.ChunkLength(x.piece.Index)
	if size < 0 {
		size = x.manifest.ChunkSize
	}
	p := strategy.PacketOf(in)
	p.Object = binary.BigEndian.Uint64(first[:])
	p.Index, p.Size = x.piece.Index, size
	p.Count = max(x.manifest.Chunks(), x.piece.Index+1)
	x.ingress.replicas.strategies.Issue(p, x.others)
	in.Fields = p.Encode()
	return p
}

// receive returns the next segment, less the bytes that are here already.
func (x *pull) receive(up transport.Stream, opener *chunker.Opener) (blob.Segment, error) {
	s, err := x.ingress.openSegment(up, opener)
	if err != nil {
		return s, err
	}
	length := x.manifest.ChunkLength(x.piece.Index)
	endsElsewhere := length >= 0 && s.Last && s.End() != length
	if s.End() > x.manifest.ChunkSize || endsElsewhere {
		s.Buffer.Release()
		return blob.Segment{}, fmt.Errorf("%w: the chunk does not have the manifest's length", chunker.ErrBadSegment)
	}
	s.Data = s.Data[x.next-s.Offset:]
	s.Offset, s.Size = x.next, len(s.Data)
	return s, nil
}
