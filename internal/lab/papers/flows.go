package papers

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/lab/mcf"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/manifest"
)

// Flows is the model of Gao and Zhu: users ask edge servers at the ingress in
// batches, and each batch is routed with the least total delay.
type Flows struct {
	Graph  *topology.Graph
	Design sim.Design
	Skew   float64
	// EdgeCache and RouterCache are in objects.
	EdgeCache, RouterCache int64
	// Demands is the size of a batch, and Rate that of each flow.
	Demands int
	Rate    units.Rate
	// Warmup is the requests that only fill the caches. Then Batches are solved.
	Warmup, Batches int
}

// The paper's parameters and, from MaxDemands on, ours where it gives none.
const (
	catalogue    = 10_000
	coreCapacity = 10 * units.Gbit
	originDelay  = 100 * time.Millisecond
	// MaxDemands is the number of users. Each makes at most one demand of a batch.
	MaxDemands  = 20
	edgeServers = MaxDemands / 10
	overhead    = time.Millisecond
)

// DefaultFlows has the paper's defaults.
func DefaultFlows(g *topology.Graph) Flows {
	return Flows{
		Graph: g, Skew: 0.8, EdgeCache: 100, RouterCache: 10,
		Demands: 10, Rate: units.Gbit, Warmup: 10_000, Batches: 1000,
	}
}

// Routed sums up the batches.
type Routed struct {
	// Delay is in milliseconds for each demand, and Bandwidth in Gbit/s over all links.
	Delay, Bandwidth float64
	// Infeasible and Unsolved count batches that the figures leave out. Gap is the largest, in percent.
	Infeasible, Unsolved int
	Gap                  float64
	// Last is the last batch's problem.
	Last *mcf.Problem
}

type objectCache = eviction.Cache[struct{}]

// flowRun is the state of one seed.
type flowRun struct {
	Flows
	arcs            []mcf.Arc
	ingress, egress int
	edges, routers  []*objectCache
	users           []mcf.Source // where each is attached, and its link's delay
	random          *rand.Rand
	turn            int
}

func (f Flows) start(seed uint64) *flowRun {
	in, out := f.Graph.ByPaperRule(1, 1)
	r := &flowRun{Flows: f, ingress: in[0], egress: out[0], random: rand.New(rand.NewPCG(seed, 7))}
	for _, l := range f.Graph.Links {
		capacity := coreCapacity
		if l.A == r.ingress || l.B == r.ingress {
			capacity = MaxDemands * units.Gbit
		}
		r.arcs = append(r.arcs, mcf.Arc{From: l.A, To: l.B, Delay: l.Delay, Capacity: capacity},
			mcf.Arc{From: l.B, To: l.A, Delay: l.Delay, Capacity: capacity})
	}
	newCache := func(objects int64) *objectCache {
		return eviction.NewCache(objects, eviction.LeastRecent(), func() time.Duration { return 0 },
			func(manifest.ID, struct{}) {})
	}
	for range edgeServers {
		r.edges = append(r.edges, newCache(f.EdgeCache))
	}
	for site := range f.Graph.Sites {
		size := map[sim.Design]int64{sim.ICN: f.RouterCache}[f.Design]
		if f.Design == sim.Parent && site == r.ingress {
			size = f.RouterCache * int64(len(f.Graph.Sites))
		}
		r.routers = append(r.routers, newCache(size))
	}
	for range MaxDemands {
		r.users = append(r.users, mcf.Source{
			Node:  r.random.IntN(len(f.Graph.Sites)),
			Delay: time.Millisecond + time.Duration(r.random.Int64N(4e6)),
		})
	}
	return r
}

// miss is a flow of the first stage, toward an edge server.
type miss struct {
	flow int
	id   manifest.ID
	edge *objectCache
}

// pose makes the problem of one batch. A user's own link, which is never full, is a delay at the source.
func (r *flowRun) pose(objects []uint64) (p *mcf.Problem, misses []miss) {
	p = &mcf.Problem{Nodes: len(r.Graph.Sites), Arcs: r.arcs}
	for i, u := range r.random.Perm(MaxDemands)[:len(objects)] {
		var id manifest.ID
		binary.LittleEndian.PutUint64(id[:], objects[i])
		p.Flows = append(p.Flows, mcf.Flow{
			Sources: []mcf.Source{{Node: r.ingress, Delay: r.users[u].Delay}},
			Sink:    r.users[u].Node,
			Rate:    r.Rate,
		})
		r.turn++
		if _, hit := r.edges[r.turn%edgeServers].Get(id); hit {
			continue
		}
		extra := map[sim.Design]time.Duration{sim.ICN: overhead}[r.Design]
		sources := []mcf.Source{{Node: r.egress, Delay: originDelay + extra}}
		for site, cache := range r.routers {
			if cache.Has(id) {
				sources = append(sources, mcf.Source{Node: site, Delay: extra})
			}
		}
		misses = append(misses, miss{len(p.Flows), id, r.edges[r.turn%edgeServers]})
		p.Flows = append(p.Flows, mcf.Flow{Sources: sources, Sink: r.ingress, Rate: r.Rate})
	}
	return p, misses
}

// deliver leaves a copy everywhere on the first stage, and returns the links that the batch has used.
func (r *flowRun) deliver(p *mcf.Problem, paths []mcf.Path, misses []miss) (links int) {
	for _, m := range misses {
		path := paths[m.flow]
		r.routers[p.Flows[m.flow].Sources[path.Source].Node].Put(m.id, struct{}{}, 1)
		if path.Source == 0 {
			links++ // the origin's
		}
		for _, a := range path.Arcs {
			r.routers[p.Arcs[a].To].Put(m.id, struct{}{}, 1)
		}
		m.edge.Put(m.id, struct{}{}, 1)
	}
	for _, path := range paths {
		links += len(path.Arcs)
	}
	return links + r.Demands // the users' own
}

// Route runs the model for one seed.
func (f Flows) Route(solver mcf.Solver, seed uint64) (routed Routed, err error) {
	r := f.start(seed)
	warmup := f.Warmup / f.Demands
	solved := 0.0
	var objects []uint64
	for asked := range (workload.Zipf{Objects: catalogue, Count: (warmup + f.Batches) * f.Demands, Skew: f.Skew,
		Rate: 1}).Requests(seed) {
		objects = append(objects, asked.Object)
		if len(objects) < f.Demands {
			continue
		}
		p, misses := r.pose(objects)
		objects, routed.Last = objects[:0], p
		var solution mcf.Solution
		warmup--
		if warmup >= 0 {
			solution, err = p.Unlimited()
		} else {
			solution, err = solver.Solve(p)
		}
		switch {
		case warmup >= 0 && err == nil:
			r.deliver(p, solution.Paths, misses)
		case warmup >= 0:
		case errors.Is(err, mcf.ErrInfeasible):
			routed.Infeasible++
		case errors.Is(err, mcf.ErrNotFound):
			routed.Unsolved++
		case err != nil:
			return routed, err
		default:
			solved++
			routed.Gap = max(routed.Gap, solution.Gap())
			routed.Delay += (solution.Delay.Seconds()*1e3/float64(f.Demands) - routed.Delay) / solved
			routed.Bandwidth += (float64(r.deliver(p, solution.Paths,
				misses))*float64(f.Rate)/float64(units.Gbit) - routed.Bandwidth) / solved
		}
	}
	return routed, nil
}
