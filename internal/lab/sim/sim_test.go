package sim_test

import (
	"fmt"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/scene"
)

func graph(t testing.TB, spec string) *topology.Graph {
	g, err := topology.Load(spec)
	scene.Must(t, err)
	return g.WithGateways()
}

func run(t testing.TB, s sim.Setup, contender string) sim.Result {
	t.Helper()
	s, err := s.With(contender)
	scene.Must(t, err)
	result, err := sim.Run(s, 1, nil)
	scene.Must(t, err)
	return result
}

func near(t *testing.T, what string, got, want, within float64) {
	t.Helper()
	if math.Abs(got-want) > within {
		t.Errorf("%s: %.4f, want %.4f", what, got, want)
	}
}

// line is two sites, 2 ms apart, on a link that takes 10 ms for a chunk of 1 MB.
func line(t *testing.T, w workload.Workload) sim.Setup {
	return sim.Setup{
		Graph:       graph(t, "path:2"),
		Workload:    w,
		ChunkSize:   1e6,
		Window:      8,
		Capacity:    800 * units.Mbit,
		OriginDelay: 100 * time.Millisecond,
	}
}

func TestOneLRUCacheMatchesChe(t *testing.T) {
	if testing.Short() {
		t.Skip("takes long")
	}
	for size, ratios := range map[units.Size][]float64{100: {0.043, 0.157, 0.391, 0.656}, 1000: {0.243, 0.437, 0.676, 0.861}} {
		for i, want := range ratios {
			s := line(
				t,
				workload.Zipf{Objects: 10_000, Count: 200_000, Skew: 0.6 + 0.2*float64(i), Rate: 0.01, Size: 1},
			)
			s.Warmup, s.Graph.Sites[1].Storage = 0.1, &size
			near(t, fmt.Sprint("cache ", size, ", column ", i), run(t, s, "lce").Hits[sim.AtRouter]/100, want, 0.005)
		}
	}
}

func TestDelaysWorkedByHand(t *testing.T) {
	one := workload.Request{Size: 3e6}
	s := line(t, workload.Trace{one})
	near(t, "plain: a round trip, the origin, three chunks", run(t, s, "cdn").Mean, 4+100+30, 0.01)
	near(t, "the manifest costs another round trip", run(t, s, "lce").Mean, 4+100+4+30, 0.02)

	s.Workload = workload.Trace{one, {Object: 1, Size: 3e6}}
	near(t, "two objects share the link", run(t, s, "cdn").P99, 4+100+60, 1)
	s.Workload = workload.Trace{one, one}
	near(t, "two requests for one collapse", run(t, s, "cdn").Offload, 50, 0)

	s.Workload = workload.Trace{one, {At: time.Second, Size: 3e6}}
	s.Warmup = 0.5
	s.Graph.Sites[0].Storage = new(units.GiB)
	near(t, "a hit one link away", run(t, s, "lce").Mean, 4+30, 0.01)
}

func TestFailedRouterCostsTimeOrTheRequest(t *testing.T) {
	s := sim.Default()
	s.Workload, s.Warmup = workload.Zipf{Objects: 1000, Count: 2000, Skew: 0.8, Rate: 100, Size: units.MiB}, 0
	s.Graph.Ingresses, _ = s.Graph.Find([]string{"New York"})
	site, _ := s.Graph.Find([]string{"Denver", "New York"})
	s.Failures = []sim.Failure{{Site: site[0], At: 5 * time.Second, For: 8 * time.Second}}
	for _, contender := range []string{"lce", "plabc+ers", "sado", "probe-fib", "ccn"} {
		if r := run(t, s, contender); r.Failed > 0 || r.P99 < 2000 {
			t.Errorf("%s, with another path left: %+v", contender, r)
		}
	}
	s.Failures[0].Site, s.Failures[0].For = site[1], time.Hour
	if r := run(t, s, "lce"); r.Failed < 20 {
		t.Errorf("without a path: %+v", r)
	}
}

func TestEveryContenderIsDeterministicAndAnswersEveryRequest(t *testing.T) {
	s := sim.Default()
	s.Workload, s.Domain = workload.Zipf{
		Objects: 500,
		Count:   1500,
		Skew:    0.8,
		Rate:    500,
		Size:    30_000,
		Pareto:  1.1,
		Surge:   5,
	}, 15*time.Millisecond
	s.ChunkSize = 64 * units.KiB
	s.EdgeCache = units.MiB
	s.RouterCache = 4 * units.MiB
	contenders := []string{"cdn", "parent", "ccn", "mf-nearest", "ndn-pure", "o2cemf"}
	for _, names := range strategy.Names() {
		contenders = append(contenders, names...)
	}
	for _, contender := range contenders {
		first := run(t, s, contender)
		scene.Equal(t, contender, run(t, s, contender), first)
		near(t, contender+": all tiers", stats.Sum(first.Hits[:]), 100, 1e-9)
		scene.Equal(t, contender+" hits at routers", first.Hits[sim.AtRouter] > 0, contender != "cdn")
	}
}

func TestConfidenceInterval(t *testing.T) {
	near(t, "three samples", stats.Of([]float64{1, 2, 3}).Margin, 4.303/math.Sqrt(3), 1e-9)
	near(t, "ten samples", stats.Of([]float64{0, 0, 0, 0, 0, 2, 2, 2, 2, 2}).Margin, 2.262/3, 0.002)
}

func BenchmarkTiscali(b *testing.B) {
	for _, requests := range []int{1e6, 1e7} {
		b.Run(strconv.Itoa(requests), func(b *testing.B) {
			s, w := sim.Default(), sim.DefaultWorkload()
			w.Count = requests
			s.Graph, s.Workload = graph(b, scene.Shared(b, "topologies/tiscali-3257.cch")), w
			for b.Loop() {
				run(b, s, "lce")
			}
		})
	}
}

func TestRangeCostsOnlyItsChunks(t *testing.T) {
	s := line(t, workload.Trace{{Size: 3e6}})
	whole := run(t, s, "cdn").Mean
	s.Workload = workload.Trace{{Size: 30e6, First: 10e6 + 1, Length: 2e6}}
	near(t, "three chunks of a larger object", run(t, s, "cdn").Mean, whole, 0.01)
}
