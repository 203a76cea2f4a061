package ingress

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/blob"
	"github.com/iecdn/iecdn/internal/domain"
	"github.com/iecdn/iecdn/internal/front"
	"github.com/iecdn/iecdn/internal/message"
	"github.com/iecdn/iecdn/internal/routing"
	"github.com/iecdn/iecdn/internal/sealed"
	"github.com/iecdn/iecdn/internal/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// resolveBatch is how many chunks are resolved at once, and resolveAgain
	// how long the answer is used.
	resolveBatch = 64
	resolveAgain = 5 * time.Second
	// maxReplicas is how many replicas are tried before the egress.
	maxReplicas = 3
)

var errLagging = errors.New("the replica stalled or lagged")

// puller pulls the chunks of one response.
type puller struct {
	g   *Ingress
	m   *manifest.Manifest
	req *message.Request

	mu       sync.Mutex
	first    int64
	holders  []domain.Found
	resolved time.Time
}

// Chunks returns a puller for one response. A manifest that has just come from
// the origin has no replicas yet, so its first chunks are not resolved.
func (g *Ingress) Chunks(m *manifest.Manifest, req *message.Request, brandNew bool) front.Puller {
	p := &puller{g: g, m: m, req: req}
	if brandNew {
		p.holders, p.resolved = make([]domain.Found, resolveBatch), time.Now()
	}
	return p
}

func (p *puller) resolve(ctx context.Context, index int64) domain.Found {
	if p.g.resolver == nil {
		return domain.Found{Holders: p.g.replicas.strategies.Known(&strategy.Packet{ID: p.m.ChunkID(index)})}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if index < p.first || index >= p.first+int64(len(p.holders)) || time.Since(p.resolved) > resolveAgain {
		// The pulls of a window start in any order, so the batch starts at a border.
		p.first, p.resolved = index-index%resolveBatch, time.Now()
		ids := make([]manifest.ID, max(index+1, min(p.first+resolveBatch, p.m.Chunks()))-p.first)
		for i := range ids {
			ids[i] = p.m.ChunkID(p.first + int64(i))
		}
		p.holders = p.g.resolver.Resolve(ctx, ids)
	}
	return p.holders[index-p.first]
}

// pull is one piece on its way in.
type pull struct {
	*puller
	piece front.Piece
	into  *blob.Blob
	// next is the first byte that is still missing.
	next    int64
	suspect bool
	// others are the holders that have not failed yet.
	others []transport.NodeName
}

// Pull fills a blob from the best replica. After a failure it resumes at the
// missing byte from the next, and at last from the egress.
func (p *puller) Pull(ctx context.Context, piece front.Piece, into *blob.Blob) error {
	x := &pull{puller: p, piece: piece, into: into, next: piece.First}
	holders := p.resolve(ctx, piece.Index)
	for tried := []transport.NodeName(nil); len(tried) < maxReplicas; {
		route, ok := p.g.replicas.choose(p.g.mesh.Table(), holders, tried)
		if !ok {
			break
		}
		x.others = slices.DeleteFunc(slices.Clone(holders.Holders), func(n transport.NodeName) bool { return slices.Contains(tried, n) })
		err := x.fromReplica(ctx, route)
		if err == nil || ctx.Err() != nil {
			return err
		}
		p.g.count(err)
		tried = append(tried, route.Node)
	}
	x.others = nil
	return x.fromEgress(ctx)
}

func (x *pull) fromReplica(ctx context.Context, route routing.Route) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	giveUp := func() { cancel(errLagging) }
	progress, stop := x.g.replicas.watch(route, giveUp)
	defer stop()
	if limit := x.g.replicas.lagLimit(route.Node, x.others, cmp.Or(x.piece.Limit, x.m.ChunkSize)); limit > 0 {
		defer time.AfterFunc(limit, giveUp).Stop()
	}
	began, from := time.Now(), x.next
	var first time.Duration
	err := x.attempt(ctx, route.Node, new(sealed.Query), func() {
		first = cmp.Or(first, time.Since(began))
		progress()
	})
	x.g.replicas.done(route.Node, strategy.Pull{First: first, Last: time.Since(began), Bytes: x.next - from})
	switch {
	case err != nil && errors.Is(context.Cause(ctx), errLagging):
		x.g.replicas.bench(route.Node)
		return errLagging
	case errors.Is(err, chunker.ErrBadSegment):
		x.denounce(route.Node, err)
	}
	return err
}

// denounce has the routers on the way to a replica drop their copies.
func (x *pull) denounce(replica transport.NodeName, err error) {
	id := x.m.ChunkID(x.piece.Index)
	x.g.noisy.Warn().Stringer("request", &x.req.ID).Stringer("chunk", id).Str("replica", string(replica)).Err(err).Msg("dropped a bad segment")
	in := &transport.Interest{Kind: transport.KindChunk, ID: id, Dest: replica, RequestID: x.req.ID, Suspect: true}
	if up, err := x.g.send(in, new(sealed.Query)); err == nil {
		defer time.AfterFunc(time.Second, up.Abort).Stop()
		_, _ = up.Receive() // a NACK, once the copies are gone
		up.Abort()
	}
}

func (x *pull) fromEgress(ctx context.Context) error {
	ticket := message.NewTicket(x.m, x.piece.Index, x.req)
	for tries, refusals := (attempts{g: x.g}), 0; ; {
		from := x.next
		egress, err := x.home(&tries)
		if err == nil {
			q := &sealed.Query{Op: sealed.OpChunk, Query: message.Query{Stale: ticket.Manifest, Request: x.req}, Index: ticket.Index, Digests: ticket.Digests}
			err = x.attempt(ctx, egress, q, func() {})
		}
		switch {
		case err == nil:
			return nil
		case errors.Is(err, transport.NackChanged):
			return message.ErrChanged
		case errors.Is(err, transport.NackOrigin):
			// The fill that failed may have been another client's, with its headers.
			if refusals++; refusals == 2 {
				return message.Fail(502, message.ResponseIncomplete, "the origin did not deliver a part of the object")
			}
			egress = ""
		case errors.Is(err, chunker.ErrBadSegment):
			x.suspect = true
		}
		if x.next > from {
			tries.since = time.Time{}
		}
		if err := tries.again(ctx, egress, err); err != nil {
			return err
		}
	}
}

// home prefers the egress that made an unfinished manifest, since it holds the
// open response.
func (x *pull) home(tries *attempts) (transport.NodeName, error) {
	maker := transport.NodeName(x.m.Maker)
	if _, reachable := x.g.mesh.Table().Routes[maker]; reachable && !x.m.Finished && (len(tries.failed) < 2 || x.m.Length < 0) {
		return maker, nil
	}
	return tries.egress(x.m.URL)
}

// attempt sends one interest, and appends each segment once it is verified.
func (x *pull) attempt(ctx context.Context, dest transport.NodeName, q *sealed.Query, progress func()) (err error) {
	traced := message.Pull{Index: x.piece.Index, Dest: dest, Began: time.Now()}
	if x.req.Tracer != nil {
		defer func() {
			if traced.Ended = time.Now(); err != nil {
				traced.Err = cmp.Or(context.Cause(ctx), err)
			}
			x.req.Tracer.Pulled(traced)
		}()
	}
	id, end := x.m.ChunkID(x.piece.Index), x.piece.First+x.piece.Limit
	in := &transport.Interest{Kind: transport.KindChunk, ID: id, First: x.next, Dest: dest, RequestID: x.req.ID, Suspect: x.suspect}
	if x.piece.Limit > 0 {
		in.Limit = end - x.next
	}
	p := x.issue(in)
	up, err := x.g.send(in, q)
	var head transport.Head
	if err == nil {
		defer up.Abort()
		defer context.AfterFunc(ctx, up.Abort)()
		head, err = receiveHead(up)
	}
	p.Fields = strategy.Decode(head.Fields)
	if x.g.replicas.strategies.Settle(p, err == nil); err != nil {
		return err
	}
	traced.Server, traced.Source, traced.FirstByte = p.Server, head.Source, time.Now()
	if p.Bidder != "" && up.Send(transport.Frame{Type: transport.FrameVerdict, Payload: []byte(p.Bidder)}) == nil {
		defer up.Close() // an abort could overtake the verdict
	}
	opener, pulled := x.g.codec.Opener(chunker.ForChunk, id, x.next), x.g.pulled.WithLabelValues(head.Source.String())
	for {
		s, err := x.receive(up, opener)
		if err != nil {
			return err
		}
		x.into.Start(blob.Meta{Source: head.Source, Transient: s.End() == 0})
		x.into.Append(s)
		pulled.Add(float64(s.Size))
		progress()
		if x.next = s.End(); s.Last || x.piece.Limit > 0 && x.next >= end {
			return nil
		}
	}
}

// issue gives an interest its strategy fields.
func (x *pull) issue(in *transport.Interest) *strategy.Packet {
	first, size := x.m.ChunkID(0), x.m.ChunkLength(x.piece.Index)
	if size < 0 {
		size = x.m.ChunkSize
	}
	p := strategy.PacketOf(in)
	p.Object, p.Index, p.Count, p.Size = binary.BigEndian.Uint64(first[:]), x.piece.Index, max(x.m.Chunks(), x.piece.Index+1), size
	x.g.replicas.strategies.Issue(p, x.others)
	in.Fields = p.Encode()
	return p
}

func receiveHead(up transport.Stream) (transport.Head, error) {
	f, err := up.Receive()
	if err != nil {
		return transport.Head{}, err
	}
	if f.Type != transport.FrameHead {
		return transport.Head{}, transport.Unexpected(f)
	}
	return transport.ParseHead(f.Payload)
}

// receive returns the next segment, less the bytes that are here already.
func (x *pull) receive(up transport.Stream, opener *chunker.Opener) (blob.Segment, error) {
	f, err := receiveSegment(up)
	if err != nil {
		return blob.Segment{}, err
	}
	defer f.Buffer.Release()
	span, err := chunker.Inspect(f.Payload)
	if err != nil {
		return blob.Segment{}, err
	}
	plain := x.g.node.Buffers.Get(span.Size)
	content, _, err := opener.Open(plain.B[:0], f.Payload)
	if length := x.m.ChunkLength(x.piece.Index); err == nil && (span.End() > x.m.ChunkSize || length >= 0 && span.Last && span.End() != length) {
		err = fmt.Errorf("%w: the chunk does not have the manifest's length", chunker.ErrBadSegment)
	}
	if err != nil {
		plain.Release()
		return blob.Segment{}, err
	}
	content = content[x.next-span.Offset:]
	return blob.Segment{Span: chunker.Span{Offset: x.next, Size: len(content), Last: span.Last}, Data: content, Buffer: plain}, nil
}
