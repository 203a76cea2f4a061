// Package papers runs the experiments of five papers on their parameters, and
// puts our figures beside theirs. docs/results.md lists what they leave open.
package papers

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/mcf"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
)

// Options say how to run a paper.
type Options struct {
	sim.Batch
	// Topologies replace generated graphs of the sizes of the paper's.
	Topologies []*topology.Graph
	// Quick runs a small version, whose figures mean little.
	Quick  bool
	Solver mcf.Solver
}

func papers() map[string]func(*study) {
	return map[string]func(*study){"iecdn": iecdn, "ers": ers, "plabc": plabc, "sado": sado, "probe": probe}
}

// Names lists the papers.
func Names() []string { return slices.Sorted(maps.Keys(papers())) }

// Run runs one of Names.
func Run(name string, o Options) (*report.Report, error) {
	s := &study{Options: o}
	if o.Quick {
		s.notef("a quick run, far smaller than the paper's")
	}
	papers()[name](s)
	return &s.Report, s.err
}

// study is a paper's report in the making. After an error, its figures are zero.
type study struct {
	Options
	report.Report
	err error
}

func (s *study) notef(format string, args ...any) {
	s.Notes = append(s.Notes, fmt.Sprintf(format, args...))
}

func (s *study) claim(what, published, format string, args ...any) {
	s.Claims = append(s.Claims, report.Claim{What: what, Published: published, Ours: fmt.Sprintf(format, args...)})
}

// scaled is n, or a fiftieth of it in a quick run.
func (s *study) scaled(n int) int {
	if s.Quick {
		return n / 50
	}
	return n
}

// graphs returns the given topologies, or else generated ones.
func (s *study) graphs(like string, sizes ...int) (graphs []*topology.Graph) {
	for _, g := range s.Topologies {
		s.notef("%s: %s", g.Name, strings.Join(append([]string{fmt.Sprint(len(g.Sites), " sites")}, g.Notes...), "; "))
		graphs = append(graphs, g)
	}
	for _, n := range sizes {
		if len(s.Topologies) == 0 {
			graphs = append(graphs, builtIn(fmt.Sprint("graph:", n)))
			s.notef("graph:%d is generated, to stand in for %s; --topology takes the real one", n, like)
		}
	}
	return graphs
}

func builtIn(spec string) *topology.Graph {
	g, err := topology.Load(spec)
	if err != nil {
		panic(fmt.Sprint("papers: a built-in topology was refused: ", err))
	}
	return g
}

// withRoles returns a copy with gateways at the sites of fewest links, each kind spread evenly over them.
func withRoles(g *topology.Graph, ingresses, egresses int) *topology.Graph {
	out := &topology.Graph{Name: g.Name, Sites: slices.Clone(g.Sites), Links: slices.Clone(g.Links)}
	ranked, _ := g.ByPaperRule(len(g.Sites), 0)
	outer := ranked[max(0, len(ranked)-ingresses-egresses):]
	for i, site := range outer {
		if i > 0 &&
			(i*egresses/(ingresses+egresses) > len(out.Egresses) || i == len(outer)-1 && len(out.Egresses) < egresses) {
			out.Egresses = append(out.Egresses, site)
		} else {
			out.Ingresses = append(out.Ingresses, site)
		}
	}
	return out
}

// sweep is the runs of some contenders at several values of one parameter.
type sweep struct {
	title, label string
	xs           []float64
	contenders   []string
	runs         []sim.Runs
}

func (s *study) sweep(title, label string, xs []float64, contenders []string, at func(x float64) sim.Setup) *sweep {
	var setups []sim.Setup
	for _, x := range xs {
		base := at(x)
		for _, name := range contenders {
			setup, err := base.With(name)
			setups = append(setups, setup)
			s.err = cmp.Or(s.err, err)
		}
	}
	runs, err := s.Run(setups...)
	s.err = cmp.Or(s.err, err)
	return &sweep{title, label, xs, contenders, runs}
}

func (w *sweep) at(x float64, contender string) sim.Runs {
	return w.runs[slices.Index(w.xs, x)*len(w.contenders)+slices.Index(w.contenders, contender)]
}

// change is by how much a figure of one contender differs from another's, averaged over the sweep.
func (w *sweep) change(contender, from string, figure sim.Figure) stats.Estimate {
	samples := make([]float64, len(w.runs[0]))
	for _, x := range w.xs {
		for seed := range samples {
			change := w.at(x, contender)[seed:seed+1].Change(w.at(x, from)[seed:seed+1], figure)
			samples[seed] += change.Mean / float64(len(w.xs))
		}
	}
	return stats.Of(samples)
}

func (s *study) plot(w *sweep, y string, figure sim.Figure) *report.Table {
	t := report.Table{Title: w.title, Label: w.label, Y: y, Columns: w.contenders}
	for _, x := range w.xs {
		row := report.Row{Name: fmt.Sprint(x), X: x}
		for _, name := range w.contenders {
			row.Cells = append(row.Cells, w.at(x, name).Estimate(figure))
		}
		t.Rows = append(t.Rows, row)
	}
	s.Tables = append(s.Tables, t)
	return &s.Tables[len(s.Tables)-1]
}

// idealised is the papers' common model: each object is one chunk, and there is no cache at an edge.
func idealised(g *topology.Graph, w workload.Zipf) sim.Setup {
	return sim.Setup{
		Graph: g, Workload: w, Warmup: 0.5, ChunkSize: w.Size, Window: 1, Capacity: units.Gbit,
		Idealised: true, Strategy: strategy.Choice{}.Classic(),
	}
}

func linkSpread(r *sim.Result) float64 { return r.LinkSpread }
func nodeSpread(r *sim.Result) float64 { return r.NodeSpread }
