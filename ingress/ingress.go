// Package ingress is the gateway toward clients: it gets manifests, chunks and
// exchanges from the ICN for the code that answers HTTP. It verifies every
// byte, and knows nothing of origins.
package ingress

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/router"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// patience is how long the network may fail in a row before a request does.
	patience = 4 * time.Second
	// Retries wait ever longer, so that routes have time to change.
	firstBackoff = 5 * time.Millisecond
	lastBackoff  = 200 * time.Millisecond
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
		records: make(map[transport.NodeName]*speedRecord),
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

// attempts paces the retries of one interest, and steers them past egresses that failed.
type attempts struct {
	ingress    *Ingress
	since      time.Time
	backoff    time.Duration
	failed     []transport.NodeName
	passedOver bool
	// home is where the last attempt went, unless that was an egress.
	home transport.NodeName
}

// egress returns the home of a URL. All variants and chunks share it.
func (a *attempts) egress(url string) (transport.NodeName, error) {
	if egress, ok := a.egressAtHome(url); ok {
		return egress, nil
	}
	var id manifest.ID
	table := a.ingress.mesh.Table()
	if len(table.Egresses()) > 1 {
		id = manifest.URLID(purge.WithoutScheme(url))
	}
	// One failure may be the path's. The home is given up after the second.
	route, ok := table.Egress(id, slices.Concat(a.failed[:max(0, len(a.failed)-1)], a.ingress.failover.doubted()))
	if !ok {
		return "", transport.NackNoRoute
	}
	return route.Node, nil
}

// passOver reports whether an egress has said that it can't connect to the
// origin, and another is to be asked. One request passes over one egress.
func (a *attempts) passOver(egress transport.NodeName, err error) bool {
	failure, ok := errors.AsType[*message.Failure](err)
	if !ok || !failure.Unreached() {
		return false
	}
	if a.passedOver || len(a.ingress.mesh.Table().Egresses()) < 2 {
		return false
	}
	a.passedOver = true
	a.failed = append(a.failed, egress, egress)
	return true
}

// again notes a failure, and waits for the next attempt. If there is to be
// none, it returns the error to fail with.
func (a *attempts) again(ctx context.Context, egress transport.NodeName, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	a.ingress.count(err)
	if a.since.IsZero() {
		a.since = time.Now()
	}
	a.failed = append(a.failed, egress)
	a.backoff = min(max(firstBackoff, 2*a.backoff), lastBackoff)
	if time.Since(a.since) > patience || errors.Is(err, transport.NackUnsealable) && len(a.failed) > 2 {
		return networkFailure(err)
	}
	env.Sleep(ctx, a.backoff)
	return nil
}

func (g *Ingress) count(err error) {
	reason := transport.NackBroken.Error()
	if nack, ok := errors.AsType[transport.Nack](err); ok {
		reason = nack.Error()
	} else if errors.Is(err, chunker.ErrBadSegment) {
		reason = "bad_segment"
	} else if errors.Is(err, errLagging) {
		reason = "lagging"
	}
	g.retries.WithLabelValues(reason).Inc()
}

func networkFailure(err error) error {
	switch {
	case errors.Is(err, transport.NackNoRoute):
		return message.Fail(502, message.DestinationDown, "no egress can be reached").Because(err)
	case errors.Is(err, transport.NackBusy):
		return message.Fail(503, message.ConnectionLimit, "the network is at its limit").Because(err)
	case errors.Is(err, transport.NackUnsealable):
		return message.Fail(502, message.ConfigurationError, "the ingress and the egress do not share a content key").
			Because(err)
	case errors.Is(err, chunker.ErrBadSegment):
		return message.Fail(502, message.ResponseIncomplete, "the network's answer failed verification").Because(err)
	}
	return message.Fail(502, message.ConnectionTerminated, "the path to the egress broke").Because(err)
}
