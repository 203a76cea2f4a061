package mesh

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A node repeats its state this often, and forgets others' after forgetAfter.
	refreshEvery = time.Minute
	forgetAfter  = 5 * time.Minute
)

// stateDB is the link-state database, which floods what is new to it. Its lock comes before those of the links.
type stateDB struct {
	*local
	links *linkSet

	mu     sync.Mutex
	states map[transport.NodeName]*routing.State
	heard  map[transport.NodeName]time.Time
	// warmBeforeJoin has the routers that were warm when this node first heard of them.
	warmBeforeJoin map[transport.NodeName]bool
}

func newStateDB(l *local, links *linkSet) *stateDB {
	return &stateDB{
		local: l, links: links, states: make(map[transport.NodeName]*routing.State),
		heard: make(map[transport.NodeName]time.Time), warmBeforeJoin: make(map[transport.NodeName]bool),
	}
}

// get returns an empty state for an unknown node.
func (db *stateDB) get(node transport.NodeName) *routing.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	return cmp.Or(db.states[node], new(routing.State))
}

func (db *stateDB) all() []*routing.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	byName := func(a, b *routing.State) int { return cmp.Compare(a.Node, b.Node) }
	return slices.SortedFunc(maps.Values(db.states), byName)
}

func (db *stateDB) wasWarmBeforeJoin(router transport.NodeName) bool {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.warmBeforeJoin[router]
}

func (db *stateDB) anyWarmBeforeJoin() bool {
	db.mu.Lock()
	defer db.mu.Unlock()
	return len(db.warmBeforeJoin) > 0
}

// update floods this node's states if they have changed or are due, forgets old ones, and returns a copy of all.
// That is one step, so that the copy never has the placeholder that learn leaves in this node's name.
func (db *stateDB) update(own []*routing.State, due bool) map[transport.NodeName]*routing.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, state := range own {
		old := cmp.Or(db.states[state.Node], new(routing.State))
		if due || !old.SameRoutes(state) || old.Warm != state.Warm || !slices.Equal(old.Links, state.Links) {
			state.Seq = max(old.Seq+1, uint64(time.Now().UnixNano()))
			sign(db.options.Guard, state, identity.OfState(state.Body()))
			db.flood(state, nil)
		}
	}
	for node, at := range db.heard {
		if time.Since(at) > forgetAfter {
			db.forget(node)
		}
	}
	return maps.Clone(db.states)
}

// flood records a state and queues it on every link but the one it came from. The caller holds db.mu.
func (db *stateDB) flood(state *routing.State, from *link) {
	db.states[state.Node] = state
	db.heard[state.Node] = time.Now()
	for _, l := range db.links.all() {
		if l != from {
			l.outbox.addState(state.Node)
		}
	}
}

// receive learns a state that is news, if its node has made it and may say so.
func (db *stateDB) receive(state *routing.State, from *link) {
	if old := db.get(state.Node); old.Node != "" && !supersedes(state, old) {
		return
	}
	if err := verify(db.options.Guard, state, identity.OfState(state.Body())); err != nil {
		db.refusals.Warn(err).Str("peer", string(from.peer)).Msg("refused link state")
		return
	}
	db.learn(state, from)
}

func (db *stateDB) learn(state *routing.State, from *link) {
	db.mu.Lock()
	defer db.mu.Unlock()
	old := db.states[state.Node]
	switch {
	case old != nil && !supersedes(state, old):
		return
	case state.Node == db.node.Name || state.Node == db.egressName:
		// From before a restart with an earlier clock, or from a namesake. A
		// state without a role is a placeholder, which makes update announce a newer one.
		db.noisy.Warn().Msg("heard link state in this node's name; if this repeats, two nodes have the same name")
		db.states[state.Node] = &routing.State{Node: state.Node, Seq: state.Seq}
	case old == nil && len(db.states) >= routing.MaxNodes && !db.forgetUnreachable():
		db.noisy.Warn().Str("peer", string(from.peer)).Msg("ignored link state: too many nodes")
		return
	default:
		if old == nil && state.Warm {
			db.warmBeforeJoin[state.Node] = true
		}
		db.flood(state, from)
		if old != nil && old.SameRoutes(state) {
			return
		}
	}
	db.routes.invalidate()
}

// supersedes also prefers a whole state to the same one as an old node has passed it on.
func supersedes(state, old *routing.State) bool {
	return state.Seq > old.Seq || state.Seq == old.Seq && state.Version > old.Version
}

// forgetUnreachable makes room among the states, so that a flood of invented
// nodes can't keep a real one out. It drops the longest unheard of a few. The caller holds db.mu.
func (db *stateDB) forgetUnreachable() bool {
	var oldest transport.NodeName
	routes, looked := db.routes.table().Routes, 0
	for name, at := range db.heard {
		if _, reachable := routes[name]; !reachable && (oldest == "" || at.Before(db.heard[oldest])) {
			oldest = name
		}
		looked++
		if looked == 64 {
			break
		}
	}
	db.forget(oldest)
	return oldest != ""
}

// forget drops all about a node. The caller holds db.mu.
func (db *stateDB) forget(node transport.NodeName) {
	delete(db.states, node)
	delete(db.heard, node)
	delete(db.warmBeforeJoin, node)
	for _, l := range db.links.all() {
		l.outbox.dropState(node)
	}
}

// dropUnverified drops the states whose identities have expired or been revoked.
func (db *stateDB) dropUnverified() {
	for _, s := range db.all() {
		if s.Owner() == db.node.Name || verify(db.options.Guard, s, identity.OfState(s.Body())) == nil {
			continue
		}
		db.mu.Lock()
		if db.states[s.Node] == s {
			delete(db.states, s.Node)
		}
		db.mu.Unlock()
	}
	db.routes.invalidate()
}
