package strategy

import (
	"cmp"
	"math/rand/v2"
)

// nearest picks the replica with the least delay. Replicas within a quarter of
// that delay count as equally near, and the least busy of them wins.
type nearest struct{}

func (nearest) Choose(replicas []Replica) int {
	best := 0
	for i, r := range replicas {
		if r.Delay < replicas[best].Delay {
			best = i
		}
	}
	near := replicas[best].Delay + replicas[best].Delay/4
	for i, r := range replicas {
		if r.Delay <= near && r.Outstanding < replicas[best].Outstanding {
			best = i
		}
	}
	return best
}

// leastLoaded is L2: the fewest outstanding requests, and of those the fewest hops.
type leastLoaded struct{}

func (leastLoaded) Choose(replicas []Replica) int {
	best := 0
	for i, r := range replicas {
		byLoad := cmp.Compare(r.Outstanding, replicas[best].Outstanding)
		if cmp.Or(byLoad, cmp.Compare(r.Hops, replicas[best].Hops)) < 0 {
			best = i
		}
	}
	return best
}

type anyReplica struct{ random *rand.Rand }

func (a anyReplica) Choose(replicas []Replica) int { return a.random.IntN(len(replicas)) }
