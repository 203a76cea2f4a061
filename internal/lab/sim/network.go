package sim

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// network has a router for each site, under its index. Gateways follow, each
// joined to its site by a link without delay or limit.
type network struct {
	nodes               []*node
	byName              map[transport.NodeName]*node
	ingresses, egresses []*node
	graph               *topology.Graph
	routes              *topology.Routes
	neighbours          topology.Neighbours
	betweenness         func() []float64
	wires               [][2]wire
	holders             map[manifest.ID][]*node
	globalNRS, parent   *node
	registers           bool
}

// node is also its strategies' view of it.
type node struct {
	// Cache holds the time at which each chunk's last byte is here.
	eviction.Shelf[time.Duration]
	run   *run
	index int
	name  transport.NodeName
	role  routing.Role
	down  bool
	// late says that it has joined a pool that was warm already.
	late       bool
	strategies *strategy.Node
	ego        func() float64
	inbound    map[transport.NodeName]*wire
	pending    map[manifest.ID]*fill
	// manifests are what a gateway remembers, and fetches an egress's latest requests to the origin.
	manifests, fetches *eviction.Cache[time.Duration]
	resolver           *node
	served             float64
	// pool is an ingress's, or nil after a change of routes.
	pool strategy.Pool
}

// wire is one direction of a link.
type wire struct {
	delay    time.Duration
	capacity float64 // bytes a second; 0 is no limit
	free     time.Duration
	// recent is the bytes of about the last second, as of at.
	recent   float64
	at       time.Duration
	measured float64
	// waited is the time that measured data spent in the queue, over so many turns.
	waited time.Duration
	turns  int
}

func (w *wire) lately(now time.Duration) float64 { return w.recent * math.Exp((w.at - now).Seconds()) }

func (n *node) Name() transport.NodeName { return n.name }
func (n *node) Now() time.Duration       { return n.run.now }
func (n *node) Betweenness() float64     { return n.run.betweenness()[n.index] }
func (n *node) EgoBetweenness() float64  { return n.ego() }

func (n *node) toward(dest *node) topology.Step { return n.run.routes.Toward(dest.index)[n.index] }

func (n *node) To(name transport.NodeName) (strategy.Distance, bool) {
	dest := n.run.byName[name]
	step := n.toward(dest)
	if step.Next < 0 {
		return strategy.Distance{}, false
	}
	distance := strategy.Distance{Next: n.run.nodes[step.Next].name, Hops: int(step.Hops)}
	distance.Delay = step.Delay + time.Duration(step.Hops)*time.Millisecond
	if dest.role == routing.Egress {
		distance.Beyond = n.run.beyond(dest)
	}
	return distance, true
}

func (n *node) Load(neighbour transport.NodeName) float64 {
	if w := n.inbound[neighbour]; w != nil && w.capacity > 0 {
		return min(1, w.lately(n.run.now)/w.capacity)
	}
	return 0
}

func newNetwork(r *run, seed uint64) *network {
	sites, names := r.Graph, r.Graph.Slugs()
	w := &network{
		byName: make(map[transport.NodeName]*node), holders: make(map[manifest.ID][]*node),
		graph:     &topology.Graph{Sites: slices.Clone(sites.Sites), Links: slices.Clone(sites.Links)},
		registers: r.Design == ICN && r.Strategy.Resolves(),
	}
	centre := sites.Routes().Centre(sites.Ingresses)
	for site, size := range r.storage(centre) {
		w.add(r, routing.Router, names[site], size, seed)
	}
	attach := func(role routing.Role, at []int, cache units.Size) (gateways []*node) {
		for _, site := range at {
			gateways = append(gateways, w.add(r, role, names[site], cache, seed))
			w.graph.Sites = append(w.graph.Sites, topology.Site{})
			w.graph.Links = append(w.graph.Links, topology.Link{A: site, B: len(w.nodes) - 1})
		}
		return gateways
	}
	w.ingresses = attach(routing.Ingress, sites.Ingresses, r.EdgeCache)
	w.egresses = attach(routing.Egress, sites.Egresses, r.EgressCache)
	w.routes = w.graph.Routes()
	w.neighbours = w.graph.Neighbours()
	w.wires = make([][2]wire, len(w.graph.Links))
	w.betweenness = sync.OnceValue(w.neighbours.Betweenness)
	w.globalNRS = w.nodes[centre]
	for i, l := range w.graph.Links {
		for side, ends := range [][2]int{{l.A, l.B}, {l.B, l.A}} {
			w.wires[i][side].delay = l.Delay
			if i < len(sites.Links) {
				w.wires[i][side].capacity = float64(cmp.Or(l.Capacity, r.Capacity))
			}
			w.nodes[ends[0]].inbound[w.nodes[ends[1]].name] = &w.wires[i][side]
		}
	}
	if r.Design == Parent {
		w.parent = w.nodes[centre]
	}
	if r.Domain > 0 {
		for site, resolver := range sites.Routes().Domains(r.Domain) {
			w.nodes[site].resolver = w.nodes[resolver]
		}
		for i, site := range sites.Ingresses {
			w.ingresses[i].resolver = w.nodes[site].resolver
		}
	}
	return w
}

// storage returns the cache of each site's router.
func (s *Setup) storage(centre int) []units.Size {
	sizes := make([]units.Size, len(s.Graph.Sites))
	for site, own := range s.Graph.Sites {
		switch size := *cmp.Or(own.Storage, &s.RouterCache); s.Design {
		case ICN, Sharded:
			sizes[site] = size
		case Parent:
			sizes[centre] += size
		case Plain:
		}
	}
	return sizes
}

func (w *network) add(r *run, role routing.Role, site string, cache units.Size, seed uint64) *node {
	n := &node{
		run: r, index: len(w.nodes), name: transport.NodeName(string(role) + "." + site), role: role,
		inbound: make(map[transport.NodeName]*wire), pending: make(map[manifest.ID]*fill),
	}
	choice, nothing := r.Strategy, func(manifest.ID, time.Duration) {}
	if r.Design != ICN {
		choice = strategy.Choice{Discovery: "onpath", Eviction: choice.Eviction}
	}
	var view strategy.View = n
	if role == routing.Router {
		n.Shelf = eviction.NewShelf(int64(cache), choice.Keeps(), n.Now,
			func(id manifest.ID, _ time.Duration) { w.withdraw(id, n) })
	} else {
		own := eviction.LRU
		if r.pooled {
			own = eviction.ByWorth
		}
		view = gatewayView{n}
		n.Shelf = eviction.NewShelf(int64(cache), own, n.Now, nothing)
		n.manifests = eviction.NewCache(16384, eviction.LeastRecent(), n.Now, nothing)
		n.fetches = eviction.NewCache(4096, eviction.LeastRecent(), n.Now, nothing)
	}
	n.ego = sync.OnceValue(func() float64 { return w.neighbours.EgoBetweenness(n.index) })
	n.strategies = strategy.NewNode(choice, view, rand.New(rand.NewPCG(seed, uint64(n.index))))
	w.nodes, w.byName[n.name] = append(w.nodes, n), n
	return n
}

// gatewayView hides a gateway's cache, on which no strategy decides.
type gatewayView struct{ *node }

func (gatewayView) Capacity() int64 { return 0 }

func (w *network) keep(n *node, x *interest, claim eviction.Claim) {
	kept := n.Offer(x.ID, x.tail, x.Size, claim)
	if kept && w.registers && n.role == routing.Router && !x.manifest && n.Listed(x.ID) {
		w.holders[x.ID] = append(w.holders[x.ID], n)
	}
}

func (w *network) withdraw(id manifest.ID, n *node) {
	if holders := w.holders[id]; len(holders) == 1 && holders[0] == n {
		delete(w.holders, id)
	} else if at := slices.Index(holders, n); at >= 0 {
		w.holders[id] = slices.Delete(holders, at, at+1)
	}
}

// setDown changes the routes only once the neighbours have noticed.
func (r *run) setDown(site int, down bool) {
	n := r.nodes[site]
	n.down, n.late = down, true
	for _, id := range n.IDs() {
		n.Remove(id)
	}
	r.at(r.now+deadAfter, func() {
		r.routes.SetDown(site, n.down)
		for _, ingress := range r.ingresses {
			ingress.pool = nil
		}
	})
}
