package mesh

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

// settle is the least time between two route computations.
const settle = 10 * time.Millisecond

// view is what forwarding needs, replaced as a whole on each change.
type view struct {
	table  *routing.Table
	states map[transport.NodeName]*routing.State
	// links are those that carry data to each neighbour.
	links map[transport.NodeName][]*link
}

func (v *view) isCombinedNeighbour(node transport.NodeName) bool {
	return len(v.links[node]) > 0 && v.links[node][0].hello.Load().Combined
}

// routes gives out the current view without a lock.
type routes struct {
	view    atomic.Pointer[view]
	changed env.Event
	stale   chan struct{}
	turn    atomic.Uint64
}

func (r *routes) table() *routing.Table { return r.view.Load().table }

// invalidate has this node's state and the view worked out again soon.
func (r *routes) invalidate() { env.Signal(r.stale) }

// send takes the links to the next hop in turn.
func (r *routes) send(in *transport.Interest) (transport.Stream, error) {
	v := r.view.Load()
	links := v.links[v.table.Routes[in.Dest].Next]
	if len(links) == 0 {
		return nil, transport.NackNoRoute
	}
	return links[r.turn.Add(1)%uint64(len(links))].open(in.Frame())
}

func (r *routes) load(neighbour transport.NodeName) (load float64) {
	for _, l := range r.view.Load().links[neighbour] {
		load += float64(l.rate.Load()) / float64(max(1, l.capacity))
	}
	return min(1, load)
}

// routeUpdater is the one goroutine that announces this node's state, and replaces the view.
type routeUpdater struct {
	*local
	links     *linkSet
	states    *stateDB
	announcer *announcer
	avoided   atomic.Value // of []transport.NodeName
	signedAs  identity.Identity
}

func (u *routeUpdater) avoid(routers []transport.NodeName) {
	u.avoided.Store(routers)
	u.routes.invalidate()
}

func (u *routeUpdater) maintain(ctx context.Context) {
	refresh := time.NewTicker(refreshEvery)
	defer refresh.Stop()
	for {
		due := false
		select {
		case <-u.routes.stale:
		case <-refresh.C:
			due = true
		case <-ctx.Done():
			return
		}
		began := time.Now()
		u.update(due)
		// However fast link state comes, routing takes a tenth of a core at most.
		env.Sleep(ctx, max(settle, 9*time.Since(began)))
	}
}

// update announces this node's state if that has changed or is due, and replaces the view.
func (u *routeUpdater) update(due bool) {
	links, own := u.links.byNeighbour(), u.options.Guard.Own()
	states := u.states.update(u.announcer.states(links), due || !own.Same(u.signedAs))
	u.signedAs = own
	avoided, _ := u.avoided.Load().([]transport.NodeName)
	for _, router := range avoided {
		if states[router] != nil {
			states[router] = new(*states[router])
			states[router].Draining = true
		}
	}
	for peer, all := range links {
		if overTCP := slices.DeleteFunc(slices.Clone(all), (*link).overUDP); len(overTCP) > 0 {
			links[peer] = overTCP
		}
	}
	next := &view{states: states, links: links}
	if last := u.routes.view.Load(); last != nil && maps.EqualFunc(last.states, states, (*routing.State).SameRoutes) {
		next.table = last.table // and with it what strategies have worked out from it
	} else {
		next.table = routing.Compute(u.node.Name, states)
		if next.table.HasEarlierRelease() {
			u.announcer.raise(&u.announcer.mayHoldFormerKeys)
		}
	}
	u.routes.view.Store(next)
	u.routes.changed.Fire()
}
