package mcf

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/scene"
)

func smallCase(seed uint64) *Problem {
	random := rand.New(rand.NewPCG(seed, 0))
	p := &Problem{Nodes: 5}
	for from := range p.Nodes {
		for to := range p.Nodes {
			if from != to && random.IntN(5) < 3 {
				p.Arcs = append(
					p.Arcs,
					Arc{
						from,
						to,
						time.Duration(1+random.IntN(9)) * time.Millisecond,
						units.Rate(1+random.IntN(3)) * units.Gbit,
					},
				)
			}
		}
	}
	for range 4 {
		p.Flows = append(
			p.Flows,
			Flow{
				[]Source{{0, 0}, {1, 12 * time.Millisecond}}[:1+random.IntN(2)],
				2 + random.IntN(3),
				units.Rate(1+random.IntN(2)) * units.Gbit,
			},
		)
	}
	return p
}

// bruteForce tries every simple path for every flow. It returns 0 if nothing fits.
func bruteForce(p *Problem, chosen []Path) (least time.Duration) {
	if !p.Fits(chosen) {
		return 0
	} else if len(chosen) == len(p.Flows) {
		return p.Delay(chosen)
	}
	f := p.Flows[len(chosen)]
	var walk func(path Path, visited []int)
	walk = func(path Path, visited []int) {
		at := visited[len(visited)-1]
		if at == f.Sink {
			if total := bruteForce(p, append(slices.Clip(chosen), path)); total > 0 && (least == 0 || total < least) {
				least = total
			}
			return
		}
		for a, arc := range p.Arcs {
			if arc.From == at && !slices.Contains(visited, arc.To) {
				walk(Path{path.Source, append(slices.Clip(path.Arcs), a)}, append(slices.Clip(visited), arc.To))
			}
		}
	}
	for j, s := range f.Sources {
		walk(Path{Source: j}, []int{s.Node})
	}
	return least
}

func agreesWithBruteForce(t *testing.T, solver Solver) {
	searched, infeasible := 0, 0
	for seed := range uint64(120) {
		p := smallCase(seed)
		optimum := bruteForce(p, nil)
		got, err := solver.Solve(p)
		if shortest, _ := p.Unlimited(); optimum == 0 {
			infeasible++
			if !errors.Is(err, ErrInfeasible) && (solver.CBC != "" || !errors.Is(err, ErrNotFound)) {
				t.Errorf("seed %d is infeasible: %v", seed, err)
			}
			continue
		} else if shortest.Delay < optimum {
			searched++
		}
		if err != nil || !p.Fits(got.Paths) || got.Delay < optimum || got.Bound > optimum ||
			solver.CBC != "" && got.Delay != optimum {
			t.Errorf("seed %d: optimum %s, got %+v, %v", seed, optimum, got, err)
		}
		for k, path := range got.Paths {
			at := p.Flows[k].Sources[path.Source].Node
			for _, a := range path.Arcs {
				scene.Equal(t, "the path goes on from", p.Arcs[a].From, at)
				at = p.Arcs[a].To
			}
			scene.Equal(t, "the path ends at", at, p.Flows[k].Sink)
		}
	}
	t.Logf("%d cases needed a search, and %d were infeasible", searched, infeasible)
	if searched < 20 || infeasible < 10 {
		t.Error("the cases are too easy")
	}
}

func TestCBCFindsTheOptimum(t *testing.T) {
	if testing.Short() {
		t.Skip("runs another program")
	}
	agreesWithBruteForce(t, Solver{scene.Need(t, "cbc")})
}

func TestHeuristicIsFeasibleAndNeverBelowIt(t *testing.T) { agreesWithBruteForce(t, Solver{}) }
