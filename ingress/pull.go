package ingress

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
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
	ingress  *Ingress
	manifest *manifest.Manifest
	req      *message.Request
	url      manifest.ID

	mu        sync.Mutex
	first     int64
	holders   []domain.Found
	resolved  time.Time
	resolving bool
}

// Chunks returns a puller for one response. A manifest that has just come from
// the origin has no replicas yet, so its first chunks are not resolved.
func (g *Ingress) Chunks(m *manifest.Manifest, req *message.Request, brandNew bool) front.Puller {
	p := &puller{ingress: g, manifest: m, req: req, url: manifest.URLID(m.URL)}
	if brandNew {
		p.holders = make([]domain.Found, min(resolveBatch, cmp.Or(m.Chunks(), resolveBatch)))
		p.resolved = time.Now()
	}
	return p
}

// resolve returns the holders of a chunk. One that has a home never waits for
// the NRS: the answer serves the chunks after it.
func (p *puller) resolve(ctx context.Context, index int64, hasHome bool) domain.Found {
	if p.ingress.resolver == nil {
		return domain.Found{
			Holders: p.ingress.replicas.strategies.Known(&strategy.Packet{ID: p.manifest.ChunkID(index)}),
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	covered := index >= p.first && index < p.first+int64(len(p.holders))
	switch {
	case covered && time.Since(p.resolved) <= resolveAgain:
	case !hasHome:
		p.first, p.holders = p.askNRS(ctx, index)
		p.resolved = time.Now()
		covered = true
	case !p.resolving && index+1 < p.manifest.Chunks():
		p.resolving = true
		p.ingress.tasks.Go(func(ctx context.Context) { p.resolveAhead(ctx, index) })
	}
	if !covered {
		return domain.Found{}
	}
	return p.holders[index-p.first]
}

func (p *puller) resolveAhead(ctx context.Context, index int64) {
	first, holders := p.askNRS(ctx, index)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.first, p.holders = first, holders
	p.resolved = time.Now()
	p.resolving = false
}

// askNRS resolves the batch around a chunk. The pulls of a window start in any order, so it starts at a border.
func (p *puller) askNRS(ctx context.Context, index int64) (first int64, holders []domain.Found) {
	first = index - index%resolveBatch
	end := min(first+resolveBatch, p.manifest.Chunks())
	end = max(end, index+1) // an unfinished manifest does not know its length yet
	ids := make([]manifest.ID, end-first)
	for i := range ids {
		ids[i] = p.manifest.ChunkID(first + int64(i))
	}
	return first, p.ingress.resolver.Resolve(ctx, ids)
}

// pull is one piece on its way in.
type pull struct {
	*puller
	piece front.Piece
	into  *blob.Blob
	// next is the first byte that is still missing.
	next    int64
	suspect bool
	watched bool
	// refusals counts the times that the origin did not deliver.
	refusals int
	// others are the holders that have not failed yet.
	others []transport.NodeName
	via    transport.Via
	// behind, if not nil, is a stream on which the chunk is coming already.
	piggybacked transport.Stream
}

// Pull fills a blob from the best replica or the home. After a failure it
// resumes at the missing byte from the next, and at last from the egress.
func (p *puller) Pull(ctx context.Context, piece front.Piece, into *blob.Blob) error {
	x := &pull{puller: p, piece: piece, into: into, next: piece.First}
	egress := x.egress(new(attempts), p.ingress.Egress(p.manifest.URL))
	x.via = p.ingress.via(p.url, piece.Index, egress)
	if piece.Index == 0 && piece.First == 0 {
		if done, err := x.fromBehind(ctx, egress); done {
			return err
		}
	}
	holders := p.resolve(ctx, piece.Index, x.via.Home != "")
	if x.via.Home != "" && len(holders.Holders) > 0 {
		holders.Holders = append([]transport.NodeName{x.via.Home}, holders.Holders...)
	}
	for tried := []transport.NodeName(nil); len(tried) < maxReplicas; {
		route, ok := p.ingress.replicas.choose(
			p.ingress.mesh.Table(),
			holders,
			slices.Concat(tried, p.ingress.failover.doubted()),
		)
		if !ok {
			break
		}
		if route.Node == x.via.Home {
			defer p.ingress.replicas.done(route.Node, strategy.Pull{})
			break
		}
		x.others = slices.DeleteFunc(
			slices.Clone(holders.Holders),
			func(n transport.NodeName) bool { return slices.Contains(tried, n) },
		)
		err := x.fromReplica(ctx, route)
		if err == nil || ctx.Err() != nil {
			return err
		}
		p.ingress.count(err)
		tried = append(tried, route.Node)
	}
	x.others = nil
	return x.fromEgress(ctx)
}

// fromBehind takes the chunk from its manifest's stream, and reports whether that settles the pull.
func (x *pull) fromBehind(ctx context.Context, egress transport.NodeName) (done bool, err error) {
	x.piggybacked = x.ingress.piggybacks.take(x.manifest.ChunkID(0))
	if x.piggybacked == nil {
		return false, nil
	}
	err = x.fromHome(ctx, cmp.Or(x.via.Home, egress), nil)
	x.piggybacked = nil
	x.suspect = errors.Is(err, chunker.ErrBadSegment)
	switch {
	case errors.Is(err, transport.NackChanged):
		return true, message.ErrChanged
	case errors.Is(err, transport.NackOrigin):
		x.refusals++
	}
	followed := x.next > 0 || x.refusals > 0 || x.suspect // else the manifest came alone
	if err != nil && followed {
		x.ingress.count(err)
	}
	return err == nil || ctx.Err() != nil, err
}

// fromHome asks a home or an egress, either of which may have to wait for the
// origin. Once a router answers from its store, it must keep going.
func (x *pull) fromHome(ctx context.Context, dest transport.NodeName, q *sealed.Query) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var progress, stop func()
	err := x.attempt(ctx, dest, q, func(source transport.Source) {
		if progress == nil && source == transport.FromRouter && dest == x.via.Home {
			progress, stop = x.ingress.replicas.watch(
				x.ingress.mesh.Table().Routes[dest],
				func() { cancel(errLagging) },
			)
		}
		if progress != nil {
			progress()
		}
	})
	if stop != nil {
		stop()
	}
	if err != nil && errors.Is(context.Cause(ctx), errLagging) {
		x.ingress.replicas.bench(dest)
		return errLagging
	}
	return err
}

func (x *pull) fromReplica(ctx context.Context, route routing.Route) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	giveUp := func() { cancel(errLagging) }
	progress, stop := x.ingress.replicas.watch(route, giveUp)
	defer stop()
	limit := x.ingress.replicas.lagLimit(route.Node, x.others, cmp.Or(x.piece.Limit, x.manifest.ChunkSize))
	if limit > 0 {
		defer time.AfterFunc(limit, giveUp).Stop()
	}
	began, from := time.Now(), x.next
	var first time.Duration
	err := x.attempt(ctx, route.Node, new(sealed.Query), func(transport.Source) {
		first = cmp.Or(first, time.Since(began))
		progress()
	})
	x.ingress.replicas.done(route.Node, strategy.Pull{First: first, Last: time.Since(began), Bytes: x.next - from})
	switch {
	case err != nil && errors.Is(context.Cause(ctx), errLagging):
		x.ingress.replicas.bench(route.Node)
		return errLagging
	case errors.Is(err, chunker.ErrBadSegment):
		x.denounce(route.Node, err)
	}
	return err
}

// denounce has the routers on the way to a replica drop their copies.
func (x *pull) denounce(replica transport.NodeName, err error) {
	id := x.manifest.ChunkID(x.piece.Index)
	x.ingress.noisy.Warn().
		Stringer("request", &x.req.ID).
		Stringer("chunk", id).
		Str("replica", string(replica)).
		Err(err).
		Msg("dropped a bad segment")
	in := &transport.Interest{Kind: transport.KindChunk, ID: id, Dest: replica, RequestID: x.req.ID, Suspect: true}
	if up, err := x.ingress.send(in, new(sealed.Query), nil); err == nil {
		defer time.AfterFunc(time.Second, up.Abort).Stop()
		_, _ = up.Receive() // a NACK, once the copies are gone
		up.Abort()
	}
}

func (x *pull) fromEgress(ctx context.Context) error {
	ticket := message.NewTicket(x.manifest, x.piece.Index, x.req)
	query := message.Query{Stale: ticket.Manifest, Request: x.req}
	attempt := func(tries *attempts, egress transport.NodeName) (_ transport.NodeName, err error) {
		from, way := x.next, transport.Interest{Suspect: x.suspect}
		egress = x.egress(tries, egress)
		if tries.aim(&way, x.ingress.via(x.url, x.piece.Index, egress), egress) {
			q := &sealed.Query{Op: sealed.OpChunk, Query: query, Index: ticket.Index, Digests: ticket.Digests}
			x.via = way.Via
			err = x.fromHome(ctx, way.Dest, q)
		}
		if x.next > from {
			tries.since = time.Time{}
		}
		switch {
		case egress == "" && (err != nil || way.Dest == ""):
			err = transport.NackNoRoute
		case errors.Is(err, transport.NackChanged):
			err = final{message.ErrChanged}
		case errors.Is(err, transport.NackOrigin):
			// The fill that failed may have been another client's, with its headers.
			x.refusals++
			if x.refusals >= 2 {
				err = message.Fail(502, message.ResponseIncomplete, "the origin did not deliver a part of the object")
			}
			egress = ""
		case errors.Is(err, chunker.ErrBadSegment):
			x.suspect = true
		}
		return egress, err
	}
	return x.ingress.retry(ctx, x.manifest.URL, attempt)
}

// egress prefers the one that made an unfinished manifest, since it holds the
// open response.
func (x *pull) egress(tries *attempts, usual transport.NodeName) transport.NodeName {
	maker := transport.NodeName(x.manifest.Maker)
	_, reachable := x.ingress.mesh.Table().Routes[maker]
	worthTrying := len(tries.failed) < 2 || x.manifest.Length < 0
	if x.ingress.failover.doubtsNode(maker) { // only a validator lets another go on
		worthTrying = catalog.NewObject(x.manifest).Provisional()
	}
	if reachable && !x.manifest.Finished && worthTrying {
		return maker
	}
	return usual
}
