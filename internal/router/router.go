// Package router forwards interests, keeps the data that passes, and collapses
// concurrent interests for one ID. It has no content key and knows no HTTP.
package router

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/mesh"
	"github.com/iecdn/iecdn/internal/store"
	"github.com/iecdn/iecdn/internal/strategy"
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
}

type pending = blob.Pending[route]

// Router is one router's forwarding pipeline.
type Router struct {
	node              env.Node
	mesh              *mesh.Mesh
	store             store.Listed
	strategies        *strategy.Node
	chunks, manifests blob.Table[route]
	tasks             *env.Tasks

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
	m.Start(r.serve)
	return r
}

// Close waits for the fills. Close the mesh first.
func (r *Router) Close() { r.tasks.Close() }

func (r *Router) serve(in *transport.Interest, down transport.Stream) {
	if in.Suspect {
		r.distrust(in)
	}
	if b := r.lookup(in); b != nil {
		r.hit(in, down, b)
		return
	}
	table, room := &r.chunks, maxPendingChunks
	if in.Kind == transport.KindManifest {
		table, room = &r.manifests, maxPendingManifests
	}
	switch {
	case in.Dest == r.node.Name && (in.Kind != transport.KindChunk || in.Suspect || in.First+in.Limit > 0 || in.HopLimit <= 1):
		r.mesh.Refuse(down, transport.NackNotFound)
	case in.Dest == r.node.Name: // a strategy may know of another copy
		r.lead(in, down, table.Alone(route{}))
	case in.HopLimit <= 1:
		r.mesh.Refuse(down, transport.NackHopLimit)
	case in.Kind == transport.KindExchange || in.First > 0 || in.Limit > 0 || table.Len() >= room:
		r.relay(in, down)
	default:
		r.fetch(in, down, table)
	}
}

func (r *Router) lookup(in *transport.Interest) *blob.Blob {
	if in.Kind == transport.KindExchange || in.Refresh {
		return nil
	}
	return r.store.Get(in.ID)
}

func (r *Router) hit(in *transport.Interest, down transport.Stream, b *blob.Blob) {
	defer b.Release()
	r.hits.Inc()
	r.hitBytes.Add(float64(r.mesh.Answer(in, down, b, r.served(in, transport.FromRouter), asItCame)))
}

// fetch joins the pending fill of the ID, or leads a new one.
func (r *Router) fetch(in *transport.Interest, down transport.Stream, table *blob.Table[route]) {
	note := route{in.Dest, in.HopLimit, in.Refresh}
	if !in.Alone && !in.Suspect {
		// Interests for different replicas may cross, so one joins the other
		// only when its data is flowing already.
		p, leader := table.Join(in.ID, note, func(p *pending) bool {
			return (p.Note.refresh || !in.Refresh) && (p.Note.dest == in.Dest || p.State().Started)
		})
		if leader {
			r.lead(in, down, p)
			return
		}
		if r.follow(in, down, p) {
			return
		}
	}
	r.lead(in, down, table.Alone(note))
}

// follow answers from another interest's fill, and reports false if this one
// must go ahead by itself.
func (r *Router) follow(in *transport.Interest, down transport.Stream, p *pending) bool {
	defer p.Leave()
	ctx := down.Context()
	// Along any cycle of waits, some follower has fewer hops left than its leader.
	if in.HopLimit < p.Note.hopLimit {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, crossingWait)
		defer cancel()
	}
	if _, err := p.Head(ctx); err != nil {
		return down.Context().Err() != nil
	}
	r.collapsed.Inc()
	r.mesh.Answer(in, down, p.Blob, r.served(in, transport.FromOrigin), asItCame)
	return true
}

func (r *Router) forward(in transport.Interest) (transport.Stream, error) {
	r.node.Log.Debug().Hex("request", in.RequestID[:]).Hex("id", in.ID[:]).Str("dest", string(in.Dest)).Msg("forwarded")
	in.HopLimit--
	return r.mesh.Send(&in)
}

// asItCame passes an upstream's NACK on.
func asItCame(err error) error { return err }
