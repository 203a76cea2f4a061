// Package strategy holds the decisions of a cache network: which replica to
// ask, who keeps a chunk, and how copies are found. A strategy
// decides, and its node acts: a live one, or the simulator. It does no I/O,
// and has no clock or random source of its own.
package strategy

import (
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/transport"
)

// Distance is the shortest path to another node.
type Distance struct {
	Next transport.NodeName
	Hops int
	// Delay is the round trip.
	Delay time.Duration
	// Beyond is the round trip from an egress on to its origins.
	Beyond time.Duration
}

// View is what a strategy knows of its own node.
type View interface {
	Name() transport.NodeName
	// Now is the time since some start.
	Now() time.Duration
	To(node transport.NodeName) (Distance, bool)
	// Load is the share of the link from a neighbour that is in use.
	Load(neighbour transport.NodeName) float64
	Betweenness() float64
	EgoBetweenness() float64
	eviction.Store
}

// Replica is a node that holds a chunk, as the node state table of the asking node has it.
type Replica struct {
	Node transport.NodeName
	Distance
	// Outstanding counts the asking node's pulls in progress from this replica.
	Outstanding int
	// Queueing is how much longer than at its best the last pull took.
	Queueing time.Duration
}

// Selection picks the replica to ask.
type Selection interface {
	// Choose returns an index into replicas, which is not empty.
	Choose(replicas []Replica) int
}

// Hop is what a router remembers of an interest until its data comes.
type Hop struct {
	// Position counts the routers from the ingress up to and with this one.
	Position int
	// Below is their capacity together.
	Below                float64
	Downstream, Upstream transport.NodeName
}

// Decision is what a router does with passing data.
type Decision byte

// The decisions of a placement.
const (
	Skip Decision = iota
	Keep
	// Offer keeps the chunk only if the ingress's verdict names this router.
	Offer
)

// Placement decides which routers keep a chunk.
type Placement interface {
	// Asked sees an interest that this router's cache can't answer.
	Asked(p *Packet)
	// Served sees an interest that becomes data here.
	Served(p *Packet)
	Passed(p *Packet, hop Hop) Decision
}

// Detour is a node to try before an interest's destination.
type Detour struct {
	Node transport.NodeName
	// Steps is how many detours in a row the interest may take, this one included.
	Steps int
}

// Discovery decides how copies are found.
type Discovery interface {
	// Known returns the holders that an ingress has learnt of by itself.
	Known(p *Packet) []transport.NodeName
	// Issued sees an interest leave an ingress, and Settled its end.
	Issued(p *Packet)
	Settled(p *Packet)
	// Seen sees an interest at a router.
	Seen(p *Packet)
	Detours(p *Packet) []Detour
	// Learn sees data. At an ingress, hop is zero.
	Learn(p *Packet, hop Hop)
	// Missed says that a node did not have the chunk after all.
	Missed(p *Packet, node transport.NodeName)
}
