package ingress

import (
	"cmp"
	"context"
	"errors"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/icn/router"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// errRefused says that the egress took a request for a replay.
var errRefused = errors.New("the egress refused the request's time")

// Manifest gets the manifest for a query, or the unshared response to it.
func (g *Ingress) Manifest(ctx context.Context, q *message.Query) (message.Answer, error) {
	in := &transport.Interest{
		Kind:      transport.KindManifest,
		ID:        q.ID,
		RequestID: q.Request.ID,
		Live:      q.Request.Live,
		Refresh:   q.Reach != message.AnyCopy,
		Alone:     q.Collapse != message.MayCollapse,
	}
	url := manifest.URLID(q.URL)
	in.Key = uint64(strategy.KeyOf(url, 0))
	var answer message.Answer
	var fallback *catalog.Object
	err := g.retry(ctx, q.URL, func(tries *attempts, egress transport.NodeName) (_ transport.NodeName, err error) {
		via, first := g.via(url, 0, egress), len(tries.failed) == 0
		if via.Home == "" && first && g.mayFindReplica(q, egress) {
			var found bool
			if answer, found = g.fromReplica(ctx, *in, q, egress); found {
				return egress, nil
			}
		}
		in.Alone = in.Alone || tries.passedOver
		if !tries.aim(in, via, egress) {
			return egress, transport.NackNoRoute
		}
		g.hint(in, q, first)
		answer, err = g.askForManifest(ctx, in, withStale(q, fallback), first)
		fallback = cmp.Or(answer.Fallback, fallback)
		switch {
		case egress == "" && err != nil:
			err = transport.NackNoRoute
		case errors.Is(err, chunker.ErrBadSegment):
			in.Refresh, in.Suspect = true, true
		case errors.Is(err, errRefused) && g.measureClock(ctx, egress) == nil:
			egress = ""
		}
		return egress, err
	})
	answer.Fallback = fallback
	return answer, err
}

// withStale tells the next egress of the copy that the last one has returned, so that it knows what may stand in.
func withStale(q *message.Query, fallback *catalog.Object) *message.Query {
	if fallback == nil || q.Stale != nil || !httpcache.Matches(q.Request.Header, fallback.Manifest) {
		return q
	}
	next := *q
	next.Stale = fallback.Manifest
	return &next
}

// askForManifest makes one attempt. The failover watches the first. If this node's router has its own egress
// called, the client gets the object as it was fetched, and not a sealed copy that is opened again.
func (g *Ingress) askForManifest(
	ctx context.Context, in *transport.Interest, q *message.Query, first bool,
) (message.Answer, error) {
	var local *localFetch
	var call router.EgressCall
	if g.fetch != nil && in.Dest == g.node.Name && in.Via.Egress == routing.EgressOf(g.node.Name) {
		fetch := new(localFetch)
		local, call = fetch, func() (_, _ *blob.Blob) {
			fetch.answer, fetch.copies, fetch.err = g.fetch(ctx, q)
			fetch.done = true
			return fetch.copies.Manifest, fetch.copies.FirstChunk
		}
	}
	query := &sealed.Query{Op: sealed.OpManifest, Query: *q}
	up, err := g.send(in, query, call)
	switch {
	case err != nil:
		return message.Answer{}, err
	case local != nil && local.done:
		return g.takeLocal(ctx, in, local)
	case first:
		up = g.failover.watch(in, up)
	}
	return g.await(ctx, in, up, g.tunnels.Ask(up, query), query)
}

// localFetch is what this node's own egress has answered.
type localFetch struct {
	answer message.Answer
	copies sealed.Copies
	err    error
	done   bool
}

func (g *Ingress) takeLocal(ctx context.Context, in *transport.Interest, local *localFetch) (message.Answer, error) {
	local.copies.Release()
	if local.err != nil && ctx.Err() != nil {
		return message.Answer{}, final{context.Cause(ctx)}
	}
	if o := local.answer.Object; o != nil && o.IsInline() {
		local.answer.Object = o.WithClaim(g.claim(in))
	}
	return local.answer, local.err
}

// hint passes on what spares a round trip. After a failure, any copy is better than none.
func (g *Ingress) hint(in *transport.Interest, q *message.Query, first bool) {
	if q.Collapse == message.Direct && in.Via.Egress != "" {
		in.Dest = in.Via.Egress
	}
	pools := g.replicas.strategies.Pools()
	in.WithChunk = pools && q.Want == message.FirstChunk
	in.Fresh = pools && q.Freshness == message.FreshOnly && q.Reach != message.PastRouters && first
	in.Newer = 0
	if in.Fresh && q.Reach == message.NewerCopy {
		skew, _ := g.clocks.skew(transport.NodeName(q.Outdated.Maker))
		in.Newer = uint64(q.Outdated.RequestTime.Add(skew).UnixNano())
	}
}

// mayFindReplica reports whether, without a home, asking the NRS could beat asking the egress.
func (g *Ingress) mayFindReplica(q *message.Query, egress transport.NodeName) bool {
	return q.Reach == message.AnyCopy && g.resolver != nil && g.mesh.Table().HasDetour(egress)
}

func (g *Ingress) fromReplica(
	ctx context.Context,
	in transport.Interest,
	q *message.Query,
	egress transport.NodeName,
) (message.Answer, bool) {
	table := g.mesh.Table()
	route, ok := g.replicas.choose(table, g.resolver.Resolve(ctx, []manifest.ID{q.ID})[0], nil)
	if !ok {
		return message.Answer{}, false
	}
	defer g.replicas.done(route.Node, strategy.Pull{})
	if home, reachable := table.Routes[egress]; reachable && home.Delay < route.Delay {
		return message.Answer{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, stallLimit(route))
	defer cancel()
	in.Dest = route.Node
	answer, err := g.ask(ctx, &in, &sealed.Query{Query: *q})
	return answer, err == nil
}

// Finished waits for the finished manifest of m's version. It comes as the
// answer to id, so the routers on the way replace their copies.
func (g *Ingress) Finished(
	ctx context.Context,
	id manifest.ID,
	m *manifest.Manifest,
	req *message.Request,
) (*manifest.Manifest, error) {
	egress := transport.NodeName(m.Maker)
	in := &transport.Interest{
		Kind:      transport.KindManifest,
		ID:        id,
		Dest:      egress,
		RequestID: req.ID,
		Live:      req.Live,
		Refresh:   true,
		Alone:     true,
	}
	query := message.Query{URL: m.URL, Request: req, Broken: m.Version}
	url := manifest.URLID(m.URL)
	in.Key = uint64(strategy.KeyOf(url, 0))
	new(attempts).aim(in, g.via(url, 0, egress), egress)
	answer, err := g.ask(ctx, in, &sealed.Query{Op: sealed.OpFinished, Query: query})
	if err != nil && in.ToHome() && ctx.Err() == nil { // the egress must not think that all have left
		in.Dest = egress
		answer, err = g.ask(ctx, in, &sealed.Query{Op: sealed.OpFinished, Query: query})
	}
	if err != nil || answer.Object == nil || answer.Object.Version != m.Version {
		return nil, errors.Join(errors.New("no finished manifest came"), err)
	}
	return answer.Object.Manifest, nil
}
