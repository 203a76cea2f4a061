package strategy

import (
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/transport"
)

// Pooled is the default placement: each chunk has a home, and stores keep what is worth most.
const Pooled PlacementName = "pool"

// originWeight is how much more a miss at the home counts than its delay, since it also loads the origin.
const originWeight = 24

// Claim returns the case for keeping, at this router, what an interest asks for.
func (n *Node) Claim(dest transport.NodeName, via transport.Via) eviction.Claim {
	switch {
	case via.Home == "":
		beyond, _ := n.view.To(dest)
		return eviction.Claim{Saving: beyond.ToOrigin()}
	case via.Egress == "" || dest == via.Egress: // the home has seen it, or is not to
		return eviction.Claim{}
	case via.Home == n.view.Name():
		egress, _ := n.view.To(via.Egress)
		return eviction.Claim{Saving: originWeight * egress.ToOrigin(), Standing: eviction.AtHome}
	}
	home, _ := n.view.To(via.Home)
	return eviction.Claim{Saving: home.Delay, Standing: eviction.Away}
}

// Pools reports whether the node takes part in the pool.
func (n *Node) Pools() bool { return n.pools }

const (
	// A new home asks former ones while it has credit. Each question costs 1.
	firstCredit = 32
	maxCredit   = 1024
	// formerReward is what an answer earns, so asking goes on while one in so many pays.
	formerReward = 16
	// Without credit, one miss in so many still asks.
	formerProbe = 64
)

// newcomer decides whether a home's misses should try the former home first.
type newcomer struct{ credit, skipped int }

// AsksFormer reports whether to try a chunk's former home. A router does so
// until its store has filled up, and for as long as that finds something.
func (n *Node) AsksFormer() bool {
	if n.view.Crowded() {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.newcomer.credit > 0 {
		n.newcomer.credit--
		return true
	}
	n.newcomer.skipped++
	return n.newcomer.skipped%formerProbe == 0
}

// FormerAnswered says that a former home had what it was asked for.
func (n *Node) FormerAnswered() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.newcomer.credit = min(maxCredit, n.newcomer.credit+formerReward)
}
