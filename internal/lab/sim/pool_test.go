package sim_test

import (
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/sim"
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
		setup, workload := sim.Default(), sim.DefaultWorkload()
		workload.Churn = churn
		setup.Workload, setup.RouterCache = workload, 100*units.MiB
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
