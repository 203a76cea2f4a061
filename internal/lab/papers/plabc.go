package papers

import (
	"math"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/workload"
)

func plabc(s *study) {
	s.Title = `Chao, Ni and Han, "A Path Load-Aware Based Caching Strategy for Information-Centric Networking"`
	const size = 10_000_000
	objects := s.scaled(300_000)
	for i, g := range s.graphs("Abovenet, Tiscali or Telstra", 182, 240, 318) {
		g = withRoles(g, len(g.Sites)/4, len(g.Sites)/4)
		for l := range g.Links { // the paper's time is that of the transfer alone
			g.Links[l].Delay, g.Links[l].Capacity = time.Millisecond, 0
		}
		contenders := []string{"plabc", "magic", "cac"}
		if i == 0 {
			contenders = append(contenders, "lce", "lcd", "probcache")
		}
		w := s.sweep(g.Name, "all caches over the catalogue (%)", []float64{2, 20}, contenders,
			func(percent float64) sim.Setup {
				base := idealised(g,
					workload.Zipf{Objects: objects, Count: 2 * objects, Skew: 0.8, Rate: 100, Size: size})
				base.RouterCache = units.Size(math.Ceil(percent/100*float64(objects)/float64(len(g.Sites)))) * size
				return base
			})
		s.plot(w, "mean transfer time (ms)", sim.Delay)
		if w.at(20, "plabc").Estimate(sim.Delay).Mean > 10_000 {
			s.notef("on %s some links are saturated, so transfer time is mostly backlog", g.Name)
		}
		s.plot(w, "hit ratio (%)", sim.Offload)
		s.plot(w, "SD of link load (Mbit/s)", linkSpread)
		s.claim("transfer time against MAGIC, "+g.Name, "-14.3, -17.9, -16.1%",
			"%s%%", w.change("plabc", "magic", sim.Delay))
		s.claim("transfer time against CAC, "+g.Name, "-7.9, -14.5, -11.4%",
			"%s%%", w.change("plabc", "cac", sim.Delay))
	}
}
