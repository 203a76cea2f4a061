package strategy

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/iecdn/iecdn/transport"
)

// Node is the strategies of one ingress, router or egress, and the counting
// that every node does for the sake of others'. It is safe for concurrent use.
type Node struct {
	view      View
	selection Selection
	placement Placement
	discovery Discovery
	rebinds   bool
	pools     bool

	mu       sync.Mutex
	states   stateTable
	newcomer newcomer
	replicas []Replica // scratch
}

// NewNode starts the strategies of a choice whose names were checked.
func NewNode(choice Choice, view View, random *rand.Rand) *Node {
	p := parts{view, choice.OrDefaults(), random}
	return &Node{
		view:      view,
		selection: selections()[p.Selection](p),
		placement: placements()[p.Placement](p),
		discovery: discoveries()[p.Discovery](p),
		rebinds:   p.Selection == "ers",
		states:    make(stateTable),
		pools:     choice.Pools(),
		newcomer:  newcomer{credit: firstCredit},
	}
}

// Known returns the holders that an ingress knows of without the NRS.
func (n *Node) Known(p *Packet) []transport.NodeName {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.discovery.Known(p)
}

// Choose picks a holder that can be reached, and begins a pull from it. Of
// holders beyond the node's resolution domains, it takes the nearest.
func (n *Node) Choose(holders []transport.NodeName, beyond bool) (transport.NodeName, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	selection := n.selection
	replicas := n.candidates(holders)
	if len(replicas) == 0 {
		return "", false
	} else if beyond {
		selection = nearest{}
	}
	chosen := replicas[selection.Choose(replicas)].Node
	n.states.of(chosen, n.view.Now()).outstanding++
	return chosen, true
}

func (n *Node) candidates(holders []transport.NodeName) []Replica {
	n.replicas = n.replicas[:0]
	for _, node := range holders {
		if distance, ok := n.view.To(node); ok && distance.Hops > 0 {
			s := n.states.of(node, n.view.Now())
			n.replicas = append(n.replicas, Replica{node, distance, s.outstanding, s.queueing})
		}
	}
	return n.replicas
}

// Track begins a pull through a router, and reports whether End must follow.
func (n *Node) Track(dest transport.NodeName) bool {
	if n.rebinds {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.states.of(dest, n.view.Now()).outstanding++
	}
	return n.rebinds
}

// End ends a pull.
func (n *Node) End(node transport.NodeName, pull Pull) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.states.of(node, n.view.Now()).end(pull)
}

// Issue prepares an interest at an ingress. Settle must follow.
func (n *Node) Issue(p *Packet, holders []transport.NodeName) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p.From = n.view.Name()
	if n.rebinds {
		replicas := n.candidates(without(holders, p.Dest))
		slices.SortStableFunc(replicas, func(a, b Replica) int { return cmp.Compare(a.Hops, b.Hops) })
		for _, r := range replicas {
			p.Others = withProvider(p.Others, r.Node)
		}
	}
	n.discovery.Issued(p)
}

// Settle sees the data for an issued interest or, unless arrived, its failure.
func (n *Node) Settle(p *Packet, arrived bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.discovery.Settled(p)
	if arrived {
		n.discovery.Learn(p, Hop{})
	} else {
		n.discovery.Missed(p, p.Dest)
	}
}

// Forward sees an interest that a router can't answer. It returns what Receive
// will need, but for the upstream, and the nodes to try before the destination.
func (n *Node) Forward(p *Packet) (Hop, []Detour) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p.Hops++
	if capacity := n.view.Capacity(); capacity > 0 {
		p.Caches++
		p.Capacity += float64(capacity)
		n.placement.Asked(p)
	}
	n.discovery.Seen(p)
	var detours []Detour
	// A detour ends where it was sent, unless it may take more steps. So none can loop.
	if p.Detour == 0 || p.Detour > 1 && p.Dest == n.view.Name() {
		detours = append(n.rebind(p), n.discovery.Detours(p)...)
	}
	hop := Hop{Position: int(p.Hops), Below: p.Capacity, Downstream: p.From}
	p.From = n.view.Name()
	return hop, detours
}

// rebind is ERS's late binding: to a replica that scores better from here and
// is no farther, or to the best other one if this router has lost its copy.
func (n *Node) rebind(p *Packet) []Detour {
	if !n.rebinds || len(p.Others) == 0 {
		return nil
	}
	replicas := n.candidates(append([]transport.NodeName{p.Dest}, p.Others...))
	if len(replicas) > 0 && replicas[0].Node == p.Dest {
		bound := replicas[0].Hops
		replicas = slices.DeleteFunc(replicas, func(r Replica) bool { return r.Hops > bound || r.Next == p.From })
	}
	if len(replicas) == 0 {
		return nil
	}
	if best := replicas[n.selection.Choose(replicas)].Node; best != p.Dest {
		return []Detour{{best, 1}}
	}
	return nil
}

// Missed says that a detour has failed.
func (n *Node) Missed(p *Packet, node transport.NodeName) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p.Others = without(p.Others, node)
	n.discovery.Missed(p, node)
}

// Serve turns an interest into data, at a router or an egress.
func (n *Node) Serve(p *Packet) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p.Above = float64(n.view.Capacity())
	if p.Above > 0 {
		p.Server = n.view.Name()
		n.discovery.Seen(p)
	}
	n.placement.Served(p)
}

// Receive sees data pass a router.
func (n *Node) Receive(p *Packet, hop Hop) Decision {
	n.mu.Lock()
	defer n.mu.Unlock()
	load := n.view.Load(hop.Upstream)
	capacity := n.view.Capacity()
	decision := Skip
	p.Links++
	p.LoadSum += load
	p.LoadMax = max(p.LoadMax, load)
	n.discovery.Learn(p, hop)
	if capacity > 0 {
		p.Passed++
		decision = n.placement.Passed(p, hop)
	}
	p.Above = float64(capacity)
	return decision
}
