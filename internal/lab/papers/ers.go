package papers

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/lab/workload"
)

func ers(s *study) {
	s.Title = `Song, Ni and Zhu, "An Enhanced Replica Selection Approach Based on Distance Constraint in ICN"`
	const objects, size, caches = 10_000, 2_000_000, 50
	g := withRoles(s.graphs("Tiscali", 240)[0], 37, 27)
	ranked, _ := g.ByPaperRule(len(g.Sites), 0)
	for _, site := range ranked[min(caches, len(ranked)):] {
		g.Sites[site].Storage = new(units.Size)
	}
	setup := func(rate, share, skew float64) sim.Setup {
		base := idealised(g,
			workload.Zipf{Objects: objects, Count: s.scaled(20_000), Skew: skew, Rate: rate, Size: size})
		base.RouterCache = units.Size(share*objects/caches) * size
		base.Domain = 15 * time.Millisecond
		base.OriginDelay = 68 * time.Millisecond
		return base
	}
	all := []string{"ers", "l2", "random", "mf-nearest", "ndn-pure", "o2cemf"}
	byRate := s.sweep(g.Name, "requests a second", []float64{100, 400, 700, 1000}, all,
		func(x float64) sim.Setup { return setup(x, 0.5, 0.9) })
	for _, w := range []*sweep{
		byRate,
		s.sweep(g.Name, "all caches over the catalogue (ratio)", []float64{0.1, 0.4, 0.7, 1},
			all, func(x float64) sim.Setup { return setup(1000, x, 0.9) }),
		s.sweep(g.Name, "Zipf skew (exponent)", []float64{0.6, 0.8, 1, 1.3},
			all, func(x float64) sim.Setup { return setup(1000, 0.5, x) }),
	} {
		s.plot(w, "mean delay (ms)", sim.Delay).LogY = true
		s.plot(w, "SD of node load (chunks/s)", nodeSpread)
		s.plot(w, "SD of link load (Mbit/s)", linkSpread)
	}
	inDomain := func(r *sim.Result) float64 { return r.InDomain }
	s.plot(s.sweep(g.Name, "bound of a domain (ms)", []float64{5, 10, 15, 20, 30}, all[:1], func(x float64) sim.Setup {
		base := setup(1000, 0.5, 0.9)
		base.Domain = time.Duration(x) * time.Millisecond
		return base
	}), "resolved in the domain (%)", inDomain)

	for _, c := range []struct {
		what   string
		figure sim.Figure
	}{{"delay (ms)", sim.Delay}, {"SD of node load (chunks/s)", nodeSpread}, {"SD of link load (Mbit/s)", linkSpread}} {
		for _, rate := range []float64{1000, 400} { // at the paper's rate, some links are saturated
			of := func(who string) stats.Estimate { return byRate.at(rate, who).Estimate(c.figure) }
			other := slices.MinFunc(all[1:], func(a, b string) int { return cmp.Compare(of(a).Mean, of(b).Mean) })
			s.claim(fmt.Sprintf("%s at %g requests/s", c.what, rate), "lowest with ERS", "ERS %s; best other: %s %s",
				of("ers"), other, of(other))
		}
	}
	s.claim("names resolved in the domain", "about 60%", "%s%%", byRate.at(1000, "ers").Estimate(inDomain))
}
