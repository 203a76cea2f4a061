package mcf

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/heap"
	"github.com/iecdn/iecdn/internal/base/units"
)

const rounds = 200

func (p *Problem) order() []int {
	order := make([]int, len(p.Flows))
	for k := range order {
		order[k] = k
	}
	return order
}

// route gives each flow in turn its cheapest path, where an arc costs its delay
// and a price for each share of its capacity. With reserve, earlier flows use arcs up.
func (p *Problem) route(order []int, prices []float64, reserve bool) (paths []Path, total float64, ok bool) {
	out := p.outgoing()
	used := make([]units.Rate, len(p.Arcs))
	paths = make([]Path, len(p.Flows))
	for _, k := range order {
		f := p.Flows[k]
		path, cost, ok := p.cheapest(f, out, func(a int) (time.Duration, bool) {
			toll := time.Duration(prices[a] * float64(f.Rate) / float64(max(1, p.Arcs[a].Capacity)))
			return p.Arcs[a].Delay + toll, used[a]+f.Rate <= p.Arcs[a].Capacity
		})
		if !ok {
			return nil, 0, false
		}
		paths[k], total = path, total+float64(cost)
		if reserve {
			for _, a := range path.Arcs {
				used[a] += f.Rate
			}
		}
	}
	return paths, total, true
}

func (p *Problem) outgoing() [][]int {
	out := make([][]int, p.Nodes)
	for a, arc := range p.Arcs {
		out[arc.From] = append(out[arc.From], a)
	}
	return out
}

func (p *Problem) cheapest(f Flow, out [][]int, cost func(arc int) (time.Duration, bool)) (Path, time.Duration, bool) {
	type arrival struct{ node, arc, source int }
	var queue heap.Queue[arrival]
	for j, s := range f.Sources {
		queue.Push(s.Delay, arrival{s.Node, -1, j})
	}
	settled := make([]bool, p.Nodes)
	through := make([]int, p.Nodes)
	for queue.Len() > 0 {
		total, at := queue.Pop()
		if settled[at.node] {
			continue
		}
		settled[at.node], through[at.node] = true, at.arc
		if at.node == f.Sink {
			path := Path{Source: at.source}
			for a := at.arc; a >= 0; a = through[p.Arcs[a].From] {
				path.Arcs = append(path.Arcs, a)
			}
			slices.Reverse(path.Arcs)
			return path, total, true
		}
		for _, a := range out[at.node] {
			if more, open := cost(a); open && !settled[p.Arcs[a].To] {
				queue.Push(total+more, arrival{p.Arcs[a].To, a, at.source})
			}
		}
	}
	return Path{}, 0, false
}

// ceiling is a total delay that no solution is above.
func (p *Problem) ceiling() (total time.Duration) {
	for _, f := range p.Flows {
		total += slices.MaxFunc(f.Sources, func(a, b Source) int { return cmp.Compare(a.Delay, b.Delay) }).Delay
		for _, arc := range p.Arcs {
			total += arc.Delay
		}
	}
	return total
}

// search is Lagrangian relaxation. Each round raises the prices of overfull
// arcs, which gives a lower bound, and routes greedily at those prices.
func (p *Problem) search() (Solution, error) {
	ceiling := p.ceiling()
	order := p.order()
	prices := make([]float64, len(p.Arcs))
	best := Solution{Delay: 2*ceiling + 1}
	random := rand.New(rand.NewPCG(1, 1))
	for round := 0; round < rounds && best.Gap() > 1e-3 && best.Bound <= ceiling; round++ {
		relaxed, bound, _ := p.route(order, prices, false)
		if paths, _, ok := p.route(order, prices, true); ok && p.Delay(paths) < best.Delay {
			best.Paths, best.Delay = paths, p.Delay(paths)
		}
		excess := make([]float64, len(p.Arcs))
		norm := 1e-9
		for a, load := range p.Loads(relaxed) {
			bound -= prices[a]
			if load > p.Arcs[a].Capacity || prices[a] > 0 {
				excess[a] = float64(load)/float64(p.Arcs[a].Capacity) - 1
				norm += excess[a] * excess[a]
			}
		}
		best.Bound = max(best.Bound, time.Duration(bound))
		for a := range prices {
			prices[a] = min(1e14,
				max(0, prices[a]+excess[a]*(float64(best.Delay)-bound)/norm*math.Pow(0.98, float64(round))))
		}
		random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	}
	switch {
	case best.Paths != nil:
		return best, nil
	case best.Bound > ceiling:
		return Solution{}, ErrInfeasible
	}
	return Solution{}, ErrNotFound
}
