package topology

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/heap"
)

// Step is the way from one site toward another.
type Step struct {
	// Next is -1 where there is no way. Link indexes the graph's links.
	Next, Link, Hops int32
	// Delay is the round trip.
	Delay time.Duration
}

// Routes finds shortest paths as live routers do: by round trip, plus a
// millisecond for each hop. It is not safe for concurrent use.
type Routes struct {
	graph  *Graph
	links  [][]int32
	down   []bool
	toward [][]Step
}

// Routes returns the routes with every site up.
func (g *Graph) Routes() *Routes {
	r := &Routes{
		graph:  g,
		links:  make([][]int32, len(g.Sites)),
		down:   make([]bool, len(g.Sites)),
		toward: make([][]Step, len(g.Sites)),
	}
	for i, l := range g.Links {
		r.links[l.A], r.links[l.B] = append(r.links[l.A], int32(i)), append(r.links[l.B], int32(i))
	}
	return r
}

// SetDown takes a site out of all paths, or puts it back.
func (r *Routes) SetDown(site int, down bool) {
	r.down[site] = down
	clear(r.toward)
}

// Toward returns each site's step toward dest.
func (r *Routes) Toward(dest int) []Step {
	if r.toward[dest] != nil {
		return r.toward[dest]
	}
	steps := slices.Repeat([]Step{{Next: -1}}, len(r.links))
	settled := slices.Clone(r.down)
	var queue heap.Queue[[2]int32] // site and link
	for queue.Push(0, [2]int32{int32(dest), -1}); queue.Len() > 0; {
		cost, item := queue.Pop()
		site, link := item[0], item[1]
		if settled[site] {
			continue
		}
		settled[site], steps[site] = true, (Step{Next: site})
		if link >= 0 {
			l := r.graph.Links[link]
			next := int32(l.A+l.B) - site
			steps[site] = Step{next, link, steps[next].Hops + 1, steps[next].Delay + 2*l.Delay}
		}
		for _, link := range r.links[site] {
			if l := r.graph.Links[link]; !settled[l.A+l.B-int(site)] {
				queue.Push(cost+2*l.Delay+time.Millisecond, [2]int32{int32(l.A+l.B) - site, link})
			}
		}
	}
	r.toward[dest] = steps
	return steps
}

// Centre returns the site with the least sum of round trips to some others.
func (r *Routes) Centre(of []int) int {
	sums := make([]time.Duration, len(r.links))
	for _, other := range of {
		for site, step := range r.Toward(other) {
			sums[site] += step.Delay
		}
	}
	return slices.Index(sums, slices.Min(sums))
}

// Domains returns each site's resolver, whose round trip is within the bound.
// Time and again, the site that reaches most of the rest becomes one.
func (r *Routes) Domains(within time.Duration) []int {
	resolvers := slices.Repeat([]int{-1}, len(r.links))
	for slices.Contains(resolvers, -1) {
		var best []int
		for centre := range resolvers {
			members := []int{centre}
			for site, step := range r.Toward(centre) {
				if resolvers[site] < 0 && step.Delay <= within {
					members = append(members, site)
				}
			}
			if resolvers[centre] < 0 && len(members) > len(best) {
				best = members
			}
		}
		for _, site := range best {
			resolvers[site] = best[0]
		}
	}
	return resolvers
}

// Neighbours lists each node's neighbours.
type Neighbours [][]int

// Neighbours returns the graph without its delays.
func (g *Graph) Neighbours() Neighbours {
	n := make(Neighbours, len(g.Sites))
	for _, l := range g.Links {
		n[l.A], n[l.B] = append(n[l.A], l.B), append(n[l.B], l.A)
	}
	return n
}

// Betweenness counts the paths of fewest hops through each node, by Brandes's algorithm.
func (n Neighbours) Betweenness() []float64 {
	total := make([]float64, len(n))
	for source := range n {
		hops := make([]int, len(n))
		paths := make([]float64, len(n))
		share := make([]float64, len(n))
		hops[source], paths[source] = 1, 1
		order := []int{source}
		for i := 0; i < len(order); i++ {
			for _, next := range n[order[i]] {
				if hops[next] == 0 {
					hops[next] = hops[order[i]] + 1
					order = append(order, next)
				}
				if hops[next] == hops[order[i]]+1 {
					paths[next] += paths[order[i]]
				}
			}
		}
		for _, node := range slices.Backward(order[1:]) {
			for _, next := range n[node] {
				if hops[next] == hops[node]+1 {
					share[node] += paths[node] / paths[next] * (1 + share[next])
				}
			}
			total[node] += share[node] / 2
		}
	}
	return total
}

// EgoBetweenness is a node's betweenness among its neighbours alone.
func (n Neighbours) EgoBetweenness(node int) float64 {
	members := append([]int{node}, n[node]...)
	ego := make(Neighbours, len(members))
	for i, member := range members {
		for _, other := range n[member] {
			if at := slices.Index(members, other); at >= 0 {
				ego[i] = append(ego[i], at)
			}
		}
	}
	return ego.Betweenness()[0]
}
