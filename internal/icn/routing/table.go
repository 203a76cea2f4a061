package routing

import (
	"cmp"
	"container/heap"
	"crypto/sha1"
	"encoding/binary"
	"slices"
	"time"

	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// hopCost makes fewer hops win among paths of like delay.
	hopCost = time.Millisecond
	// drainCost keeps paths away from a router that is shutting down.
	drainCost = time.Hour
)

// Route is the best path to one node.
type Route struct {
	Node     transport.NodeName
	Role     Role
	Draining bool
	// Next is the neighbour to send to.
	Next transport.NodeName
	Hops int
	// Delay is the round trip, with a millisecond for each hop.
	Delay time.Duration

	Offer
	// Current says that every node on the path knows the pool.
	Current bool

	cost time.Duration
}

// Table holds the routes from one node. It never changes.
type Table struct {
	// Links counts the links that the nodes announce, each once for each end.
	Links  int
	Routes map[transport.NodeName]Route
	// Keys says whether the reachable nodes may hold objects under former keys.
	Keys         NetworkKeys
	egresses     []Route
	routerDelays []time.Duration // sorted
}

// Compute finds the shortest paths from self. A link counts only if both of
// its ends announce it, so a dead node drops out when its neighbours say so.
func Compute(self transport.NodeName, states map[transport.NodeName]*State) *Table {
	t := &Table{Routes: make(map[transport.NodeName]Route)}
	for _, s := range states {
		t.Links += len(s.Links)
	}
	for queue := (&routeQueue{{Node: self, Current: true}}); queue.Len() > 0; {
		at := heap.Pop(queue).(Route) //nolint:forcetypeassert // the queue holds only routes
		state := states[at.Node]
		if _, settled := t.Routes[at.Node]; settled || state == nil {
			continue
		}
		at.Role, at.Draining = state.Role, state.Draining
		at.Offer = state.Offer
		at.Current = at.Current && state.Version >= Version
		t.Routes[at.Node] = at
		t.Keys = max(t.Keys, state.networkKeys())
		switch at.Role {
		case Egress:
			t.egresses = append(t.egresses, at)
		case Router:
			t.routerDelays = append(t.routerDelays, at.Delay)
		case Ingress:
		}
		if at.Node != self && at.Role != Router {
			continue
		}
		for _, l := range state.Links {
			back := states[l.To]
			if back == nil || !slices.ContainsFunc(back.Links, func(b Link) bool { return b.To == at.Node }) {
				continue
			}
			step := l.Delay + hopCost
			next := Route{
				Node: l.To, Next: cmp.Or(at.Next, l.To), Hops: at.Hops + 1,
				Delay: at.Delay + step, cost: at.cost + step,
			}
			next.Current = at.Current
			if at.Draining && at.Node != self {
				next.cost += drainCost
			}
			heap.Push(queue, next)
		}
	}
	slices.Sort(t.routerDelays)
	return t
}

// Members returns the routers that can be homes: those of one pool or, without a name, all.
func (t *Table) Members(pool PoolName) (members []Route) {
	for _, route := range t.Routes {
		offers := route.Role == Router && route.Storage > 0 && !route.Draining
		if offers && route.Current && (pool == "" || route.Pool == pool) {
			members = append(members, route)
		}
	}
	return members
}

// Egresses returns the egresses that can be reached.
func (t *Table) Egresses() []Route { return t.egresses }

// Egress picks the home of an ID by rendezvous hash, so that losing an egress
// moves only its own objects. Those to avoid are picked only as a last resort.
func (t *Table) Egress(id manifest.ID, avoid []transport.NodeName) (Route, bool) {
	if len(t.egresses) == 1 {
		return t.egresses[0], true
	}
	var best Route
	var bestScore uint64
	for _, e := range t.egresses {
		sum := sha1.Sum(append(id[:], e.Node...))
		score := binary.BigEndian.Uint64(sum[:])>>2 | 1
		if !slices.Contains(avoid, e.Node) {
			score |= 1 << 63
		}
		if !e.Draining {
			score |= 1 << 62
		}
		if score > bestScore {
			best, bestScore = e, score
		}
	}
	return best, bestScore > 0
}

// HasDetour reports whether some router is nearer than dest, yet not on the
// path to it. Only then can a replica beat asking dest.
func (t *Table) HasDetour(dest transport.NodeName) bool {
	route, reachable := t.Routes[dest]
	nearer, _ := slices.BinarySearch(t.routerDelays, route.Delay+1)
	return !reachable || nearer > route.Hops-1
}

type routeQueue []Route

func (q *routeQueue) Len() int      { return len(*q) }
func (q *routeQueue) Swap(i, j int) { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *routeQueue) Push(x any)    { *q = append(*q, x.(Route)) } //nolint:forcetypeassert // as above

func (q *routeQueue) Less(i, j int) bool {
	a, b := (*q)[i], (*q)[j]
	return cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(a.Next, b.Next), cmp.Compare(a.Hops, b.Hops)) < 0
}

func (q *routeQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
