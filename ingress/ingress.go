// Package ingress is the gateway toward clients: it gets manifests, chunks and
// exchanges from the ICN for the code that answers HTTP. It verifies every
// byte, and knows nothing of origins.
package ingress

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/router"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/transport"
)

// Options are the parts of an ingress.
type Options struct {
	Mesh  *mesh.Mesh
	Codec *chunker.Codec
	// Resolver is nil in a network without an NRS.
	Resolver   *domain.Resolver
	Strategies *strategy.Node
	// Pool, if not empty, confines homes to the routers of that name.
	Pool routing.PoolName
	// Router and Fetch are the router and the egress of a combined node, and else nil.
	Router *router.Router
	Fetch  fetchFunc
}

// Ingress is the ICN as a source of objects.
type Ingress struct {
	node       env.Node
	noisy      zerolog.Logger
	mesh       *mesh.Mesh
	codec      *chunker.Codec
	resolver   *domain.Resolver
	tunnels    *sealed.Tunnels
	replicas   replicas
	clocks     clocks
	poolName   routing.PoolName
	members    atomic.Pointer[members]
	piggybacks piggybacks
	failover   *failover
	slow       *slowRouters
	router     *router.Router
	fetch      fetchFunc
	// keyless is true while every egress refuses what this node seals.
	keyless atomic.Bool
	tasks   *env.Tasks

	pulled, retries *prometheus.CounterVec
}

// New starts the mesh.
func New(node env.Node, o Options) *Ingress {
	g := &Ingress{
		node:     node,
		noisy:    node.Noisy(),
		mesh:     o.Mesh,
		codec:    o.Codec,
		resolver: o.Resolver,
		tasks:    env.NewTasks(),
		poolName: o.Pool,
		router:   o.Router,
		fetch:    o.Fetch,
		failover: newFailover(o.Mesh, o.Mesh.DeadAfter()),
		tunnels:  sealed.NewTunnels(node, o.Codec),
		replicas: replicas{strategies: o.Strategies, stats: make(map[transport.NodeName]*replicaStats)},
		pulled:   node.Counter("pulled_bytes_total", "Chunk bytes pulled from the network, by source.", "source"),
		retries: node.Counter(
			"pull_retries_total",
			"Attempts to get a chunk or manifest that failed, by reason.",
			"reason",
		),
	}
	g.slow = &slowRouters{
		mesh: o.Mesh, pool: o.Pool, log: node.Log, tasks: g.tasks, arrived: &g.failover.arrived,
		records:   make(map[transport.NodeName]*speedRecord),
		missBytes: recent.New[transport.NodeName, *atomic.Int64](routing.MaxNodes),
	}
	o.Mesh.Start(nil)
	g.tasks.Go(g.watchSpeed)
	g.tasks.Go(g.measureClocks)
	g.tasks.Go(g.failover.run)
	return g
}

// Ready reports whether an egress can be reached.
func (g *Ingress) Ready() bool { return hasEgress(g.mesh.Table()) }

// Readiness returns why the ingress can't fetch anything, or nil.
func (g *Ingress) Readiness() error {
	switch {
	case !g.Ready():
		return errors.New("no egress can be reached")
	case g.keyless.Load():
		return errors.New("no egress has this node's content key")
	}
	return nil
}

func hasEgress(t *routing.Table) bool { return len(t.Egresses()) > 0 }

// Close stops the background work.
func (g *Ingress) Close() {
	g.tasks.Close()
	g.piggybacks.close()
}

// fetchFunc is the egress of a combined node.
type fetchFunc func(context.Context, *message.Query) (message.Answer, sealed.Copies, error)
