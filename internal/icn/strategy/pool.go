package strategy

import (
	"time"

	"github.com/iecdn/iecdn/transport"
)

// Pooled is the default placement: each chunk has a home, and stores keep what is worth most.
const Pooled PlacementName = "pool"

// Standing is what a copy is to the node that might keep it.
type Standing byte

// The standings.
const (
	// Own copies are a gateway's, or have no home.
	Own Standing = iota
	// AtHome copies are found without a record at the NRS.
	AtHome
	// Away copies are on the way to their home. Their first request does not
	// count, or chunks that are wanted once would crowd out the router's own share.
	Away
)

// Claim is the case for keeping a copy at one node.
type Claim struct {
	// Saving is the delay that each hit saves. With none, the copy is neither counted nor kept.
	Saving   time.Duration
	Standing Standing
	// Index marks the manifest of a chunked object, which must outlive the chunks.
	Index bool
}

// originWeight is how much more a miss at the home counts than its delay, since it also loads the origin.
const originWeight = 6

// Claim returns the case for keeping, at this router, what an interest asks for.
func (n *Node) Claim(dest transport.NodeName, via transport.Via) Claim {
	switch {
	case via.Home == "":
		beyond, _ := n.view.To(dest)
		return Claim{Saving: beyond.ToOrigin()}
	case via.Egress == "" || dest == via.Egress: // the home has seen it, or is not to
		return Claim{}
	case via.Home == n.view.Name():
		egress, _ := n.view.To(via.Egress)
		return Claim{Saving: originWeight * egress.ToOrigin(), Standing: AtHome}
	}
	home, _ := n.view.To(via.Home)
	return Claim{Saving: home.Delay, Standing: Away}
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
