package papers

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/manifest"
)

// flowSweep is sweep for the flow model. Failed is the share of the batches without a routing.
func (s *study) flowSweep(title, label string, xs []float64, at func(x float64) Flows) *sweep {
	w := &sweep{title: title, label: label, xs: xs, contenders: []string{"IECDN", "plain CDN", "parent tier"}}
	for range len(xs) * len(w.contenders) {
		w.runs = append(w.runs, make(sim.Runs, s.Seeds))
	}
	failures := make([]error, len(w.runs)*s.Seeds)
	gaps := make([]float64, len(w.runs)*s.Seeds)
	s.Each(len(failures), func(job int) {
		point, seed := job/s.Seeds, job%s.Seeds
		f := at(xs[point/3])
		f.Design = []sim.Design{sim.ICN, sim.Plain, sim.Parent}[point%3]
		f.Warmup = s.scaled(f.Warmup)
		f.Batches = max(1, s.scaled(f.Batches))
		routed, err := f.Route(s.Solver, s.FirstSeed+uint64(seed))
		failures[job], gaps[job] = err, routed.Gap
		w.runs[point][seed] = sim.Result{
			Mean:      routed.Delay,
			Bandwidth: routed.Bandwidth,
			Failed:    100 * float64(routed.Infeasible+routed.Unsolved) / float64(f.Batches),
		}
	})
	s.err = cmp.Or(s.err, cmp.Or(failures...))
	if slices.Max(gaps) > 0 {
		s.notef("%s, by %s: a batch's delay may lie up to %.2f%% above the optimum", title, label, slices.Max(gaps))
	}
	return w
}

func iecdn(s *study) {
	s.Title = `Gao and Zhu, "ICN-Based Enhanced Content Delivery for CDN"`
	s.notef("batches that do not fit on their shortest paths are solved by %s", s.Solver)
	abilene := builtIn("abilene")
	varying := func(change func(f *Flows, x float64)) func(float64) Flows {
		return func(x float64) Flows {
			f := DefaultFlows(abilene)
			change(&f, x)
			return f
		}
	}
	bySize := s.flowSweep("Abilene", "edge cache (objects); routers have a tenth", []float64{10, 50, 100, 200, 500},
		varying(func(f *Flows, x float64) {
			f.EdgeCache = int64(x)
			f.RouterCache = int64(x / 10)
		}))
	bySkew := s.flowSweep("Abilene", "Zipf skew (exponent)", []float64{0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2},
		varying(func(f *Flows, x float64) { f.Skew = x }))
	byRouter := s.flowSweep("Abilene, edge caches of 100", "router cache (objects)",
		[]float64{10, 100, 300, 1000, 1500, 2000, 3000, 5000},
		varying(func(f *Flows, x float64) { f.RouterCache = int64(x) }))
	for _, w := range []*sweep{bySize, bySkew, byRouter} {
		s.plot(w, "mean delay (ms)", sim.Delay).LogX = w == byRouter
		s.plot(w, "bandwidth (Gbit/s)", sim.Bandwidth).LogX = w == byRouter
	}
	for _, c := range []struct {
		what      string
		published float64
		figure    sim.Figure
	}{{"delay", -46, sim.Delay}, {"bandwidth", -19, sim.Bandwidth}} {
		change := func(x float64, who string) stats.Estimate {
			return byRouter.at(x, who).Change(byRouter.at(x, "plain CDN"), c.figure)
		}
		s.claim(c.what+" against a plain CDN", fmt.Sprint(c.published, "%"), "%s%%; a parent tier: %s%%",
			change(10, "IECDN"), change(10, "parent tier"))
		at := slices.IndexFunc(byRouter.xs, func(x float64) bool { return change(x, "IECDN").Mean <= c.published })
		if at >= 0 {
			s.claim("router cache at which that holds", "10 objects", "%g objects: %s%%", byRouter.xs[at],
				change(byRouter.xs[at], "IECDN"))
		}
	}
	for _, g := range append([]*topology.Graph{abilene}, s.graphs("Geant2", 32)...) {
		s.surge(g)
	}
	s.manifestSizes()
}

func (s *study) surge(g *topology.Graph) {
	demands, rates := []float64{10, 12, 14, 16, 18, 20}, []units.Rate{500 * units.Mbit, units.Gbit}
	if s.Quick {
		demands = []float64{10, 20}
	}
	for _, rate := range rates {
		w := s.flowSweep(fmt.Sprintf("%s, flows of %s/s", g.Name, rate), "demands in a batch", demands,
			func(x float64) Flows {
				f := DefaultFlows(g)
				f.Demands = int(x)
				f.Rate = rate
				f.Batches = 25
				return f
			})
		failed := func(r *sim.Result) float64 { return r.Failed }
		if w.at(20, "plain CDN").Estimate(failed).Mean+w.at(20, "IECDN").Estimate(failed).Mean > 0 {
			s.plot(w, "batches without a routing (%)", failed)
			s.claim("batches of 20 without a routing, "+w.title, "none", "IECDN %s%%; plain CDN %s%%",
				w.at(20, "IECDN").Estimate(failed), w.at(20, "plain CDN").Estimate(failed))
			continue
		}
		s.plot(w, "bandwidth (Gbit/s)", sim.Bandwidth)
		growth := func(who string) stats.Estimate { return w.at(20, who).Change(w.at(10, who), sim.Bandwidth) }
		s.claim("bandwidth from 10 to 20 demands, "+w.title, "grows less with IECDN", "IECDN +%s%%; plain CDN +%s%%",
			growth("IECDN"), growth("plain CDN"))
	}
}

// manifestSizes counts the paper's 20 bytes for each chunk, and encodes our own manifests.
func (s *study) manifestSizes() {
	shapes := []float64{1.1, 1.2, 1.3}
	objects := s.scaled(100_000)
	t := report.Table{
		Title: "Manifests of objects from 133 kB", Label: "chunk size (KiB)",
		Y: "mean size (bytes)", LogX: true, LogY: true,
	}
	for _, shape := range shapes {
		t.Columns = append(t.Columns, fmt.Sprint("IDs, Pareto ", shape))
	}
	t.Columns = append(t.Columns, "ours, Pareto 1.2")
	for chunk := int64(manifest.MinChunkSize); chunk <= manifest.MaxChunkSize; chunk *= 2 {
		row := report.Row{Name: fmt.Sprint(chunk >> 10), X: float64(chunk >> 10)}
		encoded := make(map[int64]float64)
		for column, shape := range append(shapes, 1.2) {
			samples := make([]float64, s.Seeds)
			for i := range objects * s.Seeds {
				sizes := workload.Zipf{Size: 133_000, Pareto: shape}
				length := sizes.SizeOf(uint64(i/s.Seeds), s.FirstSeed+uint64(i%s.Seeds))
				chunks := (length + chunk - 1) / chunk
				bytes := float64(20 * chunks)
				if column == len(shapes) {
					if encoded[chunks] == 0 {
						encoded[chunks] = encodedSize(length, chunk)
					}
					bytes = encoded[chunks]
				}
				samples[i%s.Seeds] += bytes / float64(objects)
			}
			row.Cells = append(row.Cells, stats.Of(samples))
		}
		t.Rows = append(t.Rows, row)
	}
	s.Tables = append(s.Tables, t)
}

// encodedSize is that of a finished manifest without the origin's headers.
func encodedSize(length, chunkSize int64) float64 {
	m := manifest.Manifest{
		URL:       "https://example.com/object",
		Status:    200,
		Length:    length,
		ChunkSize: chunkSize,
		Finished:  true,
	}
	m.ListChunks()
	m.Digests = make([]manifest.Digest, min(m.Chunks(), manifest.MaxDigests))
	return float64(len(m.Encode()))
}
