package mcf

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
)

// cbcSeconds bounds CBC's search for one problem.
const cbcSeconds = 20

// LP returns the problem in CPLEX's LP format. z_K_A says that flow K takes
// arc A, and s_K_J that it comes from its source J. Delays are in
// microseconds, and rates in Mbit/s.
func (p *Problem) LP() []byte {
	var goal, rules, variables bytes.Buffer
	micros := func(d time.Duration) float64 { return float64(d) / 1e3 }
	for k, f := range p.Flows {
		balance := make([]string, p.Nodes)
		for a, arc := range p.Arcs {
			z := fmt.Sprintf(" z_%d_%d\n", k, a)
			fmt.Fprintf(&goal, " + %.3f%s", micros(arc.Delay), z)
			balance[arc.To], balance[arc.From] = balance[arc.To]+" +"+z, balance[arc.From]+" -"+z
			variables.WriteString(z)
		}
		for j, source := range f.Sources {
			s := fmt.Sprintf(" s_%d_%d\n", k, j)
			fmt.Fprintf(&goal, " + %.3f%s", micros(source.Delay), s)
			balance[source.Node] += " +" + s
			variables.WriteString(s)
		}
		for node, terms := range balance {
			if terms != "" {
				fmt.Fprintf(&rules, " flow_%d_%d:%s = %d\n", k, node, terms, map[bool]int{true: 1}[node == f.Sink])
			}
		}
	}
	for a, arc := range p.Arcs {
		fmt.Fprintf(&rules, " capacity_%d:", a)
		for k, f := range p.Flows {
			fmt.Fprintf(&rules, " + %.6f z_%d_%d\n", float64(f.Rate)/float64(units.Mbit), k, a)
		}
		fmt.Fprintf(&rules, " <= %.6f\n", float64(arc.Capacity)/float64(units.Mbit))
	}
	return fmt.Appendf(nil, "Minimize\n delay:%sSubject To\n%sBinary\n%sEnd\n", &goal, &rules, &variables)
}

func (s Solver) withCBC(p *Problem, bound time.Duration) (Solution, error) {
	dir, err := os.MkdirTemp("", "iecdn-cbc")
	if err != nil {
		return Solution{}, err
	}
	defer os.RemoveAll(dir)
	if err := os.WriteFile(dir+"/model.lp", p.LP(), 0o600); err != nil {
		return Solution{}, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*cbcSeconds*time.Second)
	defer cancel()
	out, err := exec.CommandContext(ctx, s.CBC, dir+"/model.lp", "sec", strconv.Itoa(cbcSeconds), "solve", "solu",
		dir+"/solution").CombinedOutput()
	text, other := os.ReadFile(dir + "/solution")
	err = cmp.Or(err, other)
	if err != nil {
		return Solution{}, fmt.Errorf("cbc: %w: %s", err, out[max(0, len(out)-300):])
	}
	status, values, _ := strings.Cut(string(text), "\n")
	if strings.Contains(strings.ToLower(status), "infeasible") {
		return Solution{}, ErrInfeasible
	}
	paths, ok := p.readPaths(values)
	if !ok || !p.Fits(paths) {
		return Solution{}, fmt.Errorf("%w: cbc says %q", ErrNotFound, status)
	}
	if strings.HasPrefix(status, "Optimal") {
		bound = p.Delay(paths)
	}
	return Solution{paths, p.Delay(paths), bound}, nil
}

// readPaths follows each flow over the arcs that a solution gives it.
func (p *Problem) readPaths(values string) (paths []Path, ok bool) {
	taken := make(map[[2]int]bool)
	for line := range strings.Lines(values) {
		var row, k, a int
		var value float64
		_, err := fmt.Sscanf(strings.Join(strings.Fields(line), " "), "%d z_%d_%d %g", &row, &k, &a, &value)
		if err == nil {
			taken[[2]int{k, a}] = value > 0.5
		}
	}
	out := p.outgoing()
	for k, f := range p.Flows {
		path, _, ok := p.cheapest(f, out,
			func(a int) (time.Duration, bool) { return p.Arcs[a].Delay, taken[[2]int{k, a}] })
		paths = append(paths, path)
		if !ok {
			return nil, false
		}
	}
	return paths, true
}
