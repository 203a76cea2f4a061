package papers

import (
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
)

func probe(s *study) {
	s.Title = "A probe-based routing algorithm for content-centric networking"
	abilene := builtIn("abilene")
	abilene.Ingresses, abilene.Egresses = abilene.ByPaperRule(len(abilene.Sites), len(abilene.Sites))
	contenders := []string{"ccn", "ccn+probe-pit", "ccn+probe-fib", "ccn+probe-sequential", "ccn+probe-random"}
	wrong := func(r *sim.Result) float64 { return r.Wrong }
	expected := func(r *sim.Result) float64 { return r.Expected }
	for i, g := range []*topology.Graph{abilene, withRoles(s.graphs("Sprint's points of presence", 52)[0], 11, 8)} {
		for l := range g.Links {
			g.Links[l].Delay = time.Second
		}
		objects := []int{1200, 1600}[i]
		consumers := len(g.Ingresses)
		w := s.sweep(g.Name, "each cache over the catalogue (%)", []float64{1, 10, 20, 40}, contenders,
			func(percent float64) sim.Setup {
				base := idealised(g, workload.Zipf{
					Objects: objects, Count: max(120, s.scaled(480)) * consumers, Rate: float64(consumers), Size: 133,
				})
				base.Warmup = 0
				base.RouterCache = units.Size(percent/100*float64(objects)) * 133
				base.Strategy.Eviction = "fifo"
				return base
			})
		s.plot(w, "timeouts (for each request)", wrong)
		s.plot(w, "forwarded interests (for each request)", func(r *sim.Result) float64 { return r.Forwarded })
		s.plot(w, "response time (ms)", sim.Delay)
		s.claim("timeouts with the PIT probe, "+g.Name, "-6.1%", "%s%%", w.change("ccn+probe-pit", "ccn", wrong))
		s.claim("timeouts with the FIB probe, "+g.Name, "-7.2%", "%s%%", w.change("ccn+probe-fib", "ccn", wrong))
		s.claim("listed providers that answer, caches of 10%, "+g.Name,
			"about 20%", "%s%%", w.at(10, "ccn+probe-fib").Estimate(expected))
	}
}
