package sim_test

import (
	"math"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/scene"
)

func contend(t *testing.T, setup sim.Setup, contenders ...string) []sim.Runs {
	t.Helper()
	var setups []sim.Setup
	for _, name := range contenders {
		one, err := setup.With(name)
		if err != nil {
			t.Fatal(err)
		}
		setups = append(setups, one)
	}
	results, err := sim.Batch{FirstSeed: 1, Seeds: 1}.Run(setups...)
	if err != nil {
		t.Fatal(err)
	}
	return results
}

func TestPoolBeatsAShardedTierAndSavesAsMuchAsAParent(t *testing.T) {
	for _, churn := range []float64{0, 0.01} {
		setup, zipf := sim.Default(), sim.DefaultWorkload()
		zipf.Churn = churn
		setup.Workload, setup.RouterCache = zipf, 100*units.MiB
		results := contend(t, setup, "default", "sharded", "parent")
		pool := results[0][0]
		sharded := results[1][0]
		parent := results[2][0]
		if pool.Mean > 0.97*sharded.Mean || pool.Offload < parent.Offload-1.5 {
			t.Errorf("churn %g: %+v against %+v and %+v", churn, pool, sharded, parent)
		}
	}
}

func TestSaturatedLinkIsNamed(t *testing.T) {
	for capacity, saturated := range map[units.Rate]bool{units.Gbit: true, 10 * units.Gbit: false} {
		setup := sim.Default()
		setup.Capacity = capacity
		table := sim.Compare("", []string{"cdn"}, contend(t, setup, "cdn"))
		warnings := strings.Join(table.Warnings(), "")
		if strings.Contains(warnings, "the link from ") != saturated || (table.Grid()[1][0] == "cdn (!)") != saturated {
			t.Errorf("at %s: %q", capacity, warnings)
		}
	}
}

func TestPoolKeepsUpWithOneCacheOnBursts(t *testing.T) {
	setup := sim.Default()
	setup.Workload, setup.RouterCache = sim.DefaultBursts(40_000, 10), 100*units.MiB
	results := contend(t, setup, "default", "sharded", "parent", "belady")
	pool := results[0][0]
	sharded := results[1][0]
	parent := results[2][0]
	belady := results[3][0]
	if pool.Mean > sharded.Mean || pool.Offload < parent.Offload-0.5 || pool.Offload > belady.Offload {
		t.Errorf("%+v against %+v, %+v and %+v", pool, sharded, parent, belady)
	}
}

func TestBoundsMatchThoseThatCameWithTheTrace(t *testing.T) {
	log, _, err := workload.Logs{Paths: []string{scene.Shared(t, "traces/web07.csv.gz")}}.Read()
	scene.Must(t, err)
	const unique = 20_484 * 2 * units.MiB
	setup := sim.Default()
	setup.Workload, setup.RouterCache = log, unique/20/units.Size(len(setup.Graph.Sites))
	results := contend(t, setup, "s3fifo", "belady")
	for i, want := range []float64{60.9, 70.1} {
		if got := results[i][0].Offload; math.Abs(got-want) > 0.3 {
			t.Errorf("bound %d is %.1f, want %.1f", i, got, want)
		}
	}
}
