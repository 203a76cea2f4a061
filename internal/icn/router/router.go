// Package router forwards interests, keeps the data that passes, and collapses
// concurrent interests for one ID. It has no content key and knows no HTTP.
package router

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// Past these, interests are relayed without collapsing or keeping.
	maxPendingChunks    = 256
	maxPendingManifests = 16384
	// crossingWait is how long an interest waits behind one that might, in a
	// passing routing loop, be waiting for it.
	crossingWait = time.Second
)

// errUnshared tells followers that the answer belongs to the leader alone.
var errUnshared = errors.New("the answer is not shared")

// route is what followers know of the interest that leads a fill.
type route struct {
	dest     transport.NodeName
	hopLimit int
	refresh  bool
	fresh    bool
	atHome   bool
}

func (a *asked) route() route { return route{a.Dest, a.HopLimit, a.Refresh, a.Fresh, a.atHome} }

type pending = blob.Pending[route]

// table is a pending interest table that sites share fairly.
type table struct {
	blob.Table[route]
	limit   int
	leaders fair.Shares
}

func (t *table) isFullFor(a *asked) bool {
	entries, limit := t.Len(), int64(t.limit)
	return entries >= 2*t.limit || entries >= t.limit && t.leaders.Pressure(fair.Tenant(a.Tenant), limit) >= limit/2
}

// join returns the fill that an interest is to follow or lead.
func (t *table) join(a *asked) (p *pending, leader bool) {
	if a.Alone || a.Suspect {
		return t.Alone(a.route()), true
	}
	// Interests for different replicas may cross, so one joins the other only when its data is flowing already.
	return t.Join(a.ID, a.route(), func(p *pending) bool {
		sameWay := p.Note.dest == a.Dest || p.State().Started
		// An interest that may get a stale copy in an outage does not wait behind one that may not.
		sameTerms := (p.Note.refresh || !a.Refresh) && (p.Note.fresh || !a.Fresh)
		return sameTerms && sameWay
	})
}

func (r *Router) tableOf(a *asked) *table {
	if a.Kind == transport.KindManifest {
		return &r.manifests
	}
	return &r.chunks
}

// Router is one router's forwarding pipeline.
type Router struct {
	node              env.Node
	mesh              *mesh.Mesh
	store             store.Listed
	strategies        *strategy.Node
	chunks, manifests table
	spares            *spares
	tasks             *env.Tasks
	curve             *eviction.Curve

	hits, collapsed, forwarded, relayed, detours, deadEnds, hitBytes prometheus.Counter
}

// New starts routing on m.
func New(node env.Node, m *mesh.Mesh, s store.Listed, strategies *strategy.Node) *Router {
	interests := node.Counter("router_interests_total", "Interests at a router, by what became of them.", "result")
	r := &Router{
		node: node, mesh: m, store: s, strategies: strategies, tasks: env.NewTasks(),
		hits: interests.WithLabelValues("hit"), collapsed: interests.WithLabelValues("collapsed"),
		forwarded: interests.WithLabelValues("forwarded"), relayed: interests.WithLabelValues("relayed"),
		detours: interests.WithLabelValues("detour"), deadEnds: interests.WithLabelValues("dead_end"),
		hitBytes: node.Counter("router_hit_bytes_total", "Sealed bytes sent from a router's store.").WithLabelValues(),
	}
	node.Counter("router_repacked_bytes_total", "Always 0, since stored copies are not compressed again.").
		WithLabelValues()
	_, size := s.Usage()
	r.curve = eviction.NewCurve(size)
	r.chunks.limit, r.manifests.limit = maxPendingChunks, maxPendingManifests
	r.spares = newSpares(r)
	m.Start(r.serve)
	return r
}

// Close waits for the fills. Close the mesh first.
func (r *Router) Close() { r.tasks.Close() }

// fetch follows the pending fill of the ID, or leads a new one.
func (r *Router) fetch(a *asked, table *table) {
	p, leader := table.join(a)
	if leader {
		r.lead(a, p)
	} else if !r.follow(a, p) {
		r.lead(a, table.Alone(a.route()))
	}
}

// count tells the store of a request for what came with another's answer, or was not looked up.
func (r *Router) count(a *asked, id manifest.ID) {
	if b := r.store.Find(id, a.claim); b != nil {
		b.Release()
	}
}

// follow answers from another interest's fill, and reports false if this one
// must go ahead by itself.
func (r *Router) follow(a *asked, p *pending) bool {
	in, down := a.Interest, a.down
	defer p.Leave()
	ctx := down.Context()
	// Along any cycle of waits, some follower has fewer hops left than its leader.
	// No cycle passes a home, whose misses go straight to the egress.
	bothAtHome := a.atHome && p.Note.atHome
	if in.HopLimit < p.Note.hopLimit && !bothAtHome {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, crossingWait)
		defer cancel()
	}
	if _, err := p.Head(ctx); err != nil {
		return down.Context().Err() != nil
	}
	r.collapsed.Inc()
	r.mesh.Answer(in, down, p.Blob, r.served(in, transport.FromOrigin), asItCame)
	r.sendFirstChunk(a, p.Blob).run()
	return true
}

func (r *Router) forward(in transport.Interest) (transport.Stream, error) {
	r.node.Log.Debug().Hex("request", in.RequestID[:]).Hex("id", in.ID[:]).Str("dest", string(in.Dest)).Msg("forwarded")
	in.HopLimit--
	return r.mesh.Send(&in)
}

// asItCame passes an upstream's NACK on.
func asItCame(err error) error { return err }
