package node

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/transport"
)

// view is a live node as its strategies see it. They call it under their lock.
type view struct {
	eviction.Store
	name  transport.NodeName
	mesh  *mesh.Mesh
	began time.Time

	// The centralities are worked out when first needed after a change of routes.
	table            *routing.Table
	betweenness, ego func() float64
}

// strategies starts a node's strategies. Gateways pass no store: no strategy decides on theirs.
func (n *Node) strategies(c *config.Config, held eviction.Store) *strategy.Node {
	if held == nil {
		held = store.NewMemory(0, eviction.ByWorth)
	}
	n.Strategies = strategy.NewNode(c.Strategy, &view{Store: held, name: n.env.Name, mesh: n.Mesh, began: time.Now()},
		rand.New(rand.NewPCG(rand.Uint64(), 0)))
	return n.Strategies
}

func (v *view) Name() transport.NodeName                  { return v.name }
func (v *view) Now() time.Duration                        { return time.Since(v.began) }
func (v *view) Load(neighbour transport.NodeName) float64 { return v.mesh.Load(neighbour) }
func (v *view) Betweenness() float64                      { return v.current().betweenness() }
func (v *view) EgoBetweenness() float64                   { return v.current().ego() }

func (v *view) To(node transport.NodeName) (strategy.Distance, bool) {
	route, ok := v.mesh.Table().Routes[node]
	return strategy.Distance{Next: route.Next, Hops: route.Hops, Delay: route.Delay, Beyond: route.Beyond}, ok
}

func (v *view) current() *view {
	if v.table == v.mesh.Table() {
		return v
	}
	v.table = v.mesh.Table()
	states := v.mesh.States()
	index := make(map[transport.NodeName]int)
	for i, s := range states {
		index[s.Node] = i
	}
	neighbours := make(topology.Neighbours, len(states))
	for i, s := range states {
		for _, l := range s.Links {
			if _, ok := v.table.Routes[l.To]; ok && v.table.Routes[s.Node].Node != "" {
				neighbours[i] = append(neighbours[i], index[l.To])
			}
		}
	}
	v.betweenness = sync.OnceValue(func() float64 { return neighbours.Betweenness()[index[v.name]] })
	v.ego = sync.OnceValue(func() float64 { return neighbours.EgoBetweenness(index[v.name]) })
	return v
}
