package mesh

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A node repeats its state this often, and forgets others' after forgetAfter.
	refreshEvery = time.Minute
	forgetAfter  = 5 * time.Minute
	// settle is the least time between two route computations.
	settle = 10 * time.Millisecond
)

func (m *Mesh) touch() {
	select {
	case m.dirty <- struct{}{}:
	default:
	}
}

func (m *Mesh) maintain(ctx context.Context) {
	refresh := time.NewTicker(refreshEvery)
	defer refresh.Stop()
	for {
		due := false
		select {
		case <-m.dirty:
		case <-refresh.C:
			due = true
		case <-ctx.Done():
			return
		}
		began := time.Now()
		m.recompute(due)
		// However fast link state comes, routing takes a tenth of a core at most.
		env.Sleep(ctx, max(settle, 9*time.Since(began)))
	}
}

// recompute announces this node's links if they changed, and replaces the view.
func (m *Mesh) recompute(refresh bool) {
	m.mu.Lock()
	self := m.node.Name
	current := make(map[transport.NodeName][]*link)
	for l := range m.links {
		others := current[l.peer]
		switch {
		case len(others) == 0 || others[0].retired && !l.retired:
			current[l.peer] = []*link{l}
		case others[0].retired == l.retired:
			current[l.peer] = append(others, l)
		}
	}
	state := &routing.State{
		Node:     self,
		Role:     m.options.Role,
		Draining: m.draining,
		Offer:    m.offer(),
		Warm:     m.warm.Load(),
	}
	for _, peer := range slices.Sorted(maps.Keys(current)) {
		best := slices.MinFunc(
			current[peer],
			func(a, b *link) int { return cmp.Compare(a.meter.Delay(), b.meter.Delay()) },
		)
		announced := routing.Link{To: peer, Delay: best.meter.Delay()}
		for _, l := range current[peer] {
			announced.Rate += l.announced
			announced.Capacity = max(announced.Capacity, l.capacity)
		}
		state.Links = append(state.Links, announced)
	}
	own := m.options.Guard.Own()
	refresh = refresh || !own.Same(m.signedAs)
	m.signedAs = own
	if m.options.Combined {
		m.announce(m.egressState(state), refresh)
	}
	m.announce(state, refresh)
	for name, at := range m.heard {
		if time.Since(at) > forgetAfter {
			delete(m.heard, name)
			delete(m.states, name)
			delete(m.elders, name)
		}
	}
	states := m.statesForRoutes()
	m.mu.Unlock()
	for peer, links := range current {
		current[peer] = fastest(links)
	}
	next := &view{states: states, links: current}
	if last := m.view.Load(); last != nil && maps.EqualFunc(last.states, states, (*routing.State).SameRoutes) {
		next.table = last.table // and with it what strategies have worked out from it
	} else {
		next.table = routing.Compute(self, states)
		if next.table.HasEarlierRelease() && !m.formerKeys.Swap(true) {
			m.touch()
		}
	}
	m.view.Store(next)
	m.changed.Fire()
}

// announce spreads a state of this node's own, if it has changed or is due. It needs the lock.
func (m *Mesh) announce(state *routing.State, due bool) {
	old := cmp.Or(m.states[state.Node], new(routing.State))
	if due || !old.SameRoutes(state) || old.Warm != state.Warm || !slices.Equal(old.Links, state.Links) {
		state.Seq = max(old.Seq+1, uint64(time.Now().UnixNano()))
		m.sign(state, identity.OfState(state.Body()))
		m.spread(state, nil)
	}
}

// fastest returns the faces that should carry data: those on TCP, if there are any.
func fastest(links []*link) []*link {
	if overTCP := slices.DeleteFunc(slices.Clone(links), (*link).overUDP); len(overTCP) > 0 {
		return overTCP
	}
	return links
}

// spread records a state and queues it on every link but the one it came from.
func (m *Mesh) spread(state *routing.State, from *link) {
	m.states[state.Node] = state
	m.heard[state.Node] = time.Now()
	for l := range m.links {
		if l != from {
			l.unsent[state.Node] = struct{}{}
			l.wake()
		}
	}
}

// consider learns a state that is news, if its node has made it and may say so.
func (m *Mesh) consider(state *routing.State, from *link) {
	m.mu.Lock()
	old := m.states[state.Node]
	m.mu.Unlock()
	if old != nil && !supersedes(state, old) {
		return
	}
	if err := m.vouch(state, identity.OfState(state.Body())); err != nil {
		m.refusals.Warn(err).Str("peer", string(from.peer)).Msg("refused link state")
		return
	}
	m.learn(state, from)
}

func (m *Mesh) learn(state *routing.State, from *link) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.states[state.Node]
	switch {
	case old != nil && !supersedes(state, old):
		return
	case state.Node == m.node.Name || state.Node == m.inside.egressName:
		// From before a restart with an earlier clock, or from a namesake. A
		// state without a role makes recompute announce a newer one.
		m.noisy.Warn().Msg("heard link state in this node's name; if this repeats, two nodes have the same name")
		m.states[state.Node] = &routing.State{Node: state.Node, Seq: state.Seq}
	case old == nil && len(m.states) >= routing.MaxNodes && !m.forgetUnreachable():
		m.noisy.Warn().Str("peer", string(from.peer)).Msg("ignored link state: too many nodes")
		return
	default:
		if old == nil && state.Warm {
			m.elders[state.Node] = true
		}
		m.spread(state, from)
		if old != nil && old.SameRoutes(state) {
			return
		}
	}
	m.touch()
}

// supersedes also prefers a whole state to the same one as an old node has passed it on.
func supersedes(state, old *routing.State) bool {
	return state.Seq > old.Seq || state.Seq == old.Seq && state.Version > old.Version
}

// forgetUnreachable makes room among the states, so that a flood of invented
// nodes can't keep a real one out. It drops the longest unheard of a few.
func (m *Mesh) forgetUnreachable() bool {
	var oldest transport.NodeName
	routes, looked := m.Table().Routes, 0
	for name, at := range m.heard {
		if _, reachable := routes[name]; !reachable && (oldest == "" || at.Before(m.heard[oldest])) {
			oldest = name
		}
		looked++
		if looked == 64 {
			break
		}
	}
	delete(m.states, oldest)
	delete(m.heard, oldest)
	delete(m.elders, oldest)
	for l := range m.links {
		delete(l.unsent, oldest)
	}
	return oldest != ""
}

// Own returns what this node has last announced.
func (m *Mesh) Own() *routing.State {
	m.mu.Lock()
	defer m.mu.Unlock()
	return cmp.Or(m.states[m.node.Name], new(routing.State))
}

// States returns the link state of every node that was heard of lately.
func (m *Mesh) States() []*routing.State {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.SortedFunc(
		maps.Values(m.states),
		func(a, b *routing.State) int { return cmp.Compare(a.Node, b.Node) },
	)
}

// Avoid has an ingress treat some routers as if they were draining.
// No path leads through an ingress, or through one of the linked peers of a tier, so that makes no loop.
func (m *Mesh) Avoid(routers []transport.NodeName) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.avoided = routers
	m.touch()
}

// statesForRoutes needs the lock.
func (m *Mesh) statesForRoutes() map[transport.NodeName]*routing.State {
	states := maps.Clone(m.states)
	for _, router := range m.avoided {
		if states[router] != nil {
			states[router] = new(*states[router])
			states[router].Draining = true
		}
	}
	return states
}
