// Package strategy holds the decisions of a cache network: which replica to
// ask, who keeps a chunk, how copies are found, and what to evict. A strategy
// decides and its node acts. It does no I/O, and reads no clock of its own.
package strategy

import (
	"time"

	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Replica is a node that holds a chunk, as the asking node sees it.
type Replica struct {
	Node transport.NodeName
	Hops int
	// Delay is the round trip along the shortest path.
	Delay time.Duration
	// Outstanding counts the asking node's pulls in progress from this replica.
	Outstanding int
}

// Selection picks the replica to ask.
type Selection interface {
	// Choose returns an index into replicas, which is not empty.
	Choose(replicas []Replica) int
}

// Passing is data on its way through a router.
type Passing struct {
	ID manifest.ID
	// Fields are the strategy fields of the data.
	Fields []byte
}

// Placement decides which routers keep a chunk.
type Placement interface {
	Keep(data Passing) bool
}

// Discovery decides how copies are found.
type Discovery interface {
	// Resolves reports whether routers register with the NRS and gateways ask it.
	Resolves() bool
}

// Eviction orders the entries of one store. Its store calls it under a lock.
type Eviction interface {
	Added(id manifest.ID)
	Used(id manifest.ID)
	Removed(id manifest.ID)
	// Victim names the entry to evict next, without evicting it.
	Victim() (manifest.ID, bool)
}

// Set is one strategy for each decision.
type Set struct {
	Selection Selection
	Placement Placement
	Discovery Discovery
	Eviction  Eviction
}

// Default returns new instances of the default strategies.
func Default() Set { return Set{Nearest{}, Everywhere{}, ByNRS{}, NewLRU()} }

// Everywhere leaves a copy at every router.
type Everywhere struct{}

// Keep implements Placement.
func (Everywhere) Keep(Passing) bool { return true }

// ByNRS finds copies through the name resolution service.
type ByNRS struct{}

// Resolves implements Discovery.
func (ByNRS) Resolves() bool { return true }
