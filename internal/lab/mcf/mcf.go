// Package mcf routes unsplittable flows over links of limited capacity with the
// least total delay: the integer program in Gao and Zhu, "ICN-Based Enhanced
// Content Delivery for CDN". It knows nothing of caches.
package mcf

import (
	"errors"
	"os/exec"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
)

// Arc is one direction of a link.
type Arc struct {
	From, To int
	Delay    time.Duration
	Capacity units.Rate
}

// Source is a node that can send a flow, after a delay.
type Source struct {
	Node  int
	Delay time.Duration
}

// Flow takes one path from any one of its sources.
type Flow struct {
	Sources []Source
	Sink    int
	Rate    units.Rate
}

// Problem has nodes numbered from 0.
type Problem struct {
	Nodes int
	Arcs  []Arc
	Flows []Flow
}

// Path is the index of a flow's source, and its arcs in order.
type Path struct {
	Source int
	Arcs   []int
}

// Solution has a path for each flow.
type Solution struct {
	Paths []Path
	// Bound is a total delay that no solution is below.
	Delay, Bound time.Duration
}

// Gap is how far, in percent, the solution may lie above the optimum.
func (s Solution) Gap() float64 { return 100 * float64(s.Delay-s.Bound) / float64(max(1, s.Bound)) }

var (
	// ErrInfeasible says that no routing fits the capacities.
	ErrInfeasible = errors.New("infeasible: no routing fits the capacities")
	// ErrNotFound says that a solver has neither a routing nor a proof that there is none.
	ErrNotFound = errors.New("no routing was found, though one may exist")
)

// Solver is a way to solve problems.
type Solver struct {
	// CBC is the path of the cbc program. Without it, the solver is a heuristic.
	CBC string
}

// Best returns CBC if that is installed.
func Best() Solver {
	path, _ := exec.LookPath("cbc")
	return Solver{path}
}

func (s Solver) String() string {
	if s.CBC == "" {
		return "the built-in heuristic, which may miss the optimum"
	}
	return "CBC"
}

// Solve needs no search if every flow fits on its shortest path.
func (s Solver) Solve(p *Problem) (Solution, error) {
	shortest, err := p.Unlimited()
	switch {
	case err != nil || p.Fits(shortest.Paths):
		return shortest, err
	case s.CBC != "":
		return s.withCBC(p, shortest.Bound)
	}
	return p.search()
}

// Unlimited routes every flow as if it were alone.
func (p *Problem) Unlimited() (Solution, error) {
	paths, _, ok := p.route(p.order(), make([]float64, len(p.Arcs)), false)
	if !ok {
		return Solution{}, ErrInfeasible
	}
	return Solution{paths, p.Delay(paths), p.Delay(paths)}, nil
}

// Delay sums the delays of all flows.
func (p *Problem) Delay(paths []Path) (total time.Duration) {
	for k, path := range paths {
		total += p.Flows[k].Sources[path.Source].Delay
		for _, a := range path.Arcs {
			total += p.Arcs[a].Delay
		}
	}
	return total
}

// Loads returns the rate on each arc.
func (p *Problem) Loads(paths []Path) []units.Rate {
	loads := make([]units.Rate, len(p.Arcs))
	for k, path := range paths {
		for _, a := range path.Arcs {
			loads[a] += p.Flows[k].Rate
		}
	}
	return loads
}

// Fits reports whether no arc is overfull.
func (p *Problem) Fits(paths []Path) bool {
	for a, load := range p.Loads(paths) {
		if load > p.Arcs[a].Capacity {
			return false
		}
	}
	return true
}
