package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/manifest"
)

// Default is Abilene with 10,000 objects of 2 MiB, of which each router holds 2%.
func Default() Setup {
	abilene, _ := topology.Load("abilene") // built in
	return Setup{
		Graph:        abilene.WithGateways(),
		Workload:     DefaultWorkload(),
		Warmup:       0.5,
		ChunkSize:    manifest.DefaultChunkSize,
		AdaptsChunks: true,
		Window:       8,
		EdgeCache:    200 * units.MiB,
		RouterCache:  400 * units.MiB,
		Capacity:     10 * units.Gbit,
		OriginDelay:  100 * time.Millisecond,
	}
}

// DefaultWorkload is that of Default.
func DefaultWorkload() workload.Zipf {
	return workload.Zipf{Objects: 10_000, Count: 40_000, Skew: 0.8, Rate: 200, Size: 2 * units.MiB}
}

// DefaultBursts is traffic as video has it, in so many requests.
func DefaultBursts(count int, rate float64) workload.Bursts {
	return workload.Bursts{
		Count: count, Rate: rate, Once: 0.5, Shape: 1.3, Lifetime: 0.03, Size: 1536 * units.KiB, Spread: 0.6,
	}
}

// o2cemfScope is how far O2CEMF probes. The paper that compares with it does not say.
const o2cemfScope = 2

// With returns the setup of a contender: a baseline, or strategies joined by
// "+". A strategy's name may follow its decision, as in discovery=sado.
func (s Setup) With(contender string) (Setup, error) {
	for part := range strings.SplitSeq(strings.ToLower(contender), "+") {
		switch part {
		case "cdn":
			s.Design = Plain
		case "parent":
			s.Design = Parent
		case string(S3FIFO), string(Belady):
			s.Design, s.Bound = Parent, Bound(part)
			s.EdgeCache, s.EgressCache = 0, 0
		case "sharded":
			s.Design = Sharded
		case "default":
			s.Design, s.Strategy = ICN, strategy.Choice{}
		case "mf-nearest":
			s.Strategy = strategy.Choice{}.Classic()
			s.Domain = 0
		case "ndn-pure":
			s.Strategy = strategy.Choice{Discovery: "onpath"}
		case "o2cemf":
			s.Strategy, s.Flood = strategy.Choice{Discovery: "onpath"}, o2cemfScope
		case "ccn":
			s.Strategy.Discovery, s.Flood = "probe-none", topology.MaxSites
		default:
			if err := s.choose(part); err != nil {
				return s, err
			}
		}
	}
	return s, s.Strategy.Validate()
}

func (s *Setup) choose(part string) error {
	if decision, name, explicit := strings.Cut(part, "="); explicit {
		return s.Strategy.Set(decision, name)
	}
	known := false
	for decision, names := range strategy.Names() {
		if slices.Contains(names, part) {
			known = s.Strategy.Set(decision, part) == nil
		}
	}
	if !known {
		return fmt.Errorf(
			"%q is no strategy, nor default, cdn, parent, sharded, s3fifo, belady, ccn, mf-nearest, ndn-pure or o2cemf",
			part)
	}
	return nil
}

// The figures that most experiments want.
func Delay(r *Result) float64     { return r.Mean }
func Offload(r *Result) float64   { return r.Offload }
func Bandwidth(r *Result) float64 { return r.Bandwidth }

// Compare lays out the figures of some contenders.
func Compare(title string, names []string, results []Runs) report.Table {
	hits := func(tier Tier) Figure { return func(r *Result) float64 { return r.Hits[tier] } }
	table := report.Table{Title: title, Label: "contender", Rows: make([]report.Row, len(names))}
	for _, column := range []struct {
		name   string
		figure Figure
	}{
		{"mean delay (ms)", Delay}, {"origin offload (%)", Offload}, {"bandwidth (Gbit/s)", Bandwidth},
		{"p50 (ms)", func(r *Result) float64 { return r.P50 }},
		{"p95 (ms)", func(r *Result) float64 { return r.P95 }}, {"p99 (ms)", func(r *Result) float64 { return r.P99 }},
		{"edge hits (%)", hits(AtEdge)}, {"router hits (%)", hits(AtRouter)}, {"egress hits (%)", hits(AtEgress)},
		{"link load SD (Mbit/s)", func(r *Result) float64 { return r.LinkSpread }},
		{"node load SD (chunks/s)", func(r *Result) float64 { return r.NodeSpread }},
		{"failed (%)", func(r *Result) float64 { return r.Failed }},
	} {
		table.Columns = append(table.Columns, column.name)
		for i, runs := range results {
			table.Rows[i] = report.Row{Name: names[i], Cells: append(table.Rows[i].Cells, runs.Estimate(column.figure))}
		}
	}
	for i, runs := range results {
		byWait := func(a, b Result) int { return cmp.Compare(a.Busiest.Wait, b.Busiest.Wait) }
		worst := slices.MaxFunc(runs, byWait).Busiest
		if worst.Saturated() {
			const warning = "%s: %s is saturated, at %.0f%% of its capacity, so the delays are its queue. " +
				"Lower the rate or raise the capacity."
			table.Rows[i].Warning = fmt.Sprintf(warning, names[i], worst.Link, 100*worst.Load)
		}
	}
	return table
}
