package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
)

// scenario is the flags that sim and plan share.
type scenario struct {
	setup    sim.Setup
	zipf     workload.Zipf
	topology string
	logs     workload.Logs
	notes    []string
	kind     workloadKind
}

// workloadKind names a generated workload. The empty name is the default.
type workloadKind string

const (
	zipfKind   workloadKind = "zipf"
	burstsKind workloadKind = "bursts"
)

func newScenario(f *pflag.FlagSet) *scenario {
	s := &scenario{setup: sim.Default(), zipf: sim.DefaultWorkload()}
	f.SortFlags = false
	f.StringVar(&s.topology, "topology", "abilene",
		"GraphML, Rocketfuel or YAML `file`, or abilene, path:N, tree:FANOUTxLEVELS or graph:N")
	f.Var(&s.setup.Capacity, "capacity", "of links for which the topology gives none")
	f.DurationVar(&s.setup.OriginDelay, "origin-delay", s.setup.OriginDelay, "round trip from an egress to the origin")
	f.Var(&s.setup.EdgeCache, "edge-cache", "cache at each ingress and its edges")
	f.Var(&s.setup.EgressCache, "egress-cache", "cache at each egress")
	f.StringArrayVar(&s.logs.Paths, "log", nil, "replay this `file`, and any that follow, instead of generating "+
		"requests: combined, Squid, W3C, JSON lines or CSV; plain, gzip, zstd or bzip2; - is standard input")
	f.StringVar(&s.logs.Format, "log-format", "", "the nginx log_format `string` that wrote the log")
	f.StringToStringVar(&s.logs.Fields, "log-field", nil,
		"the log's own `names` for fields, as in url=req.path,bytes=n")
	f.Var(&s.logs.Time, "log-time",
		"how to read times that the log leaves open: seconds, days, day-first or month-first")
	f.StringVar((*string)(&s.kind), "workload", "",
		"generate only this `kind`: zipf, with lasting favourites, or bursts")
	f.IntVar(&s.zipf.Objects, "objects", s.zipf.Objects, "size of the catalogue")
	f.IntVar(&s.zipf.Count, "requests", s.zipf.Count, "requests in each run")
	f.Float64Var(&s.zipf.Skew, "zipf", s.zipf.Skew, "skew of popularity")
	f.Float64Var(&s.zipf.Rate, "rate", s.zipf.Rate, "requests a second, at all ingresses together")
	f.Var(&s.zipf.Size, "size", "of each object or, with --pareto, of the smallest")
	f.Float64Var(&s.zipf.Pareto, "pareto", 0, "`shape` of a Pareto distribution of sizes, such as 1.2")
	f.Float64Var(&s.zipf.Surge, "surge", 0, "`factor` by which a crowd for ten new objects raises the rate for a while")
	f.Float64Var(&s.zipf.Churn, "churn", 0,
		"`share` of the requests that bring a new object into a popular one's rank, such as 0.01")
	f.Float64Var(&s.setup.Warmup, "warmup", s.setup.Warmup, "`share` of the requests that only fills the caches")
	return s
}

// moreLogs takes the arguments for logs, so that a shell's pattern can follow --log.
func (s *scenario) moreLogs(cmd *cobra.Command, args []string) error {
	if len(s.logs.Paths) == 0 {
		return cobra.NoArgs(cmd, args)
	}
	s.logs.Paths = append(s.logs.Paths, args...)
	return nil
}

func (s *scenario) load() (err error) {
	switch {
	case !(s.setup.Warmup >= 0 && s.setup.Warmup < 1):
		return errors.New("--warmup must be from 0 to below 1")
	case s.setup.OriginDelay < 0:
		return errors.New("--origin-delay must not be negative")
	case s.setup.Domain < 0:
		return errors.New("--domain must not be negative")
	case s.kind != "" && (len(s.logs.Paths) > 0 || s.kind != zipfKind && s.kind != burstsKind):
		return errors.New("--workload is zipf or bursts, and does not go with --log")
	case s.kind == burstsKind && s.shapesZipf():
		return errors.New("--workload bursts takes only --requests and --rate")
	}
	s.setup.Graph, err = topology.Load(s.topology)
	if err != nil {
		return err
	}
	g, z := s.setup.Graph, s.zipf
	s.notes = append([]string{fmt.Sprintf("%s: %d sites, %d links", g.Name, len(g.Sites), len(g.Links))}, g.Notes...)
	note := fmt.Sprintf("%d requests at %g a second for %d objects of %s, Zipf %g",
		z.Count, z.Rate, z.Objects, z.Size, z.Skew)
	if z.Pareto > 0 {
		note += fmt.Sprintf(", sizes from there by Pareto %g", z.Pareto)
	}
	if z.Churn > 0 {
		note += fmt.Sprintf(", %g%% of them for a new object", 100*z.Churn)
	}
	s.setup.Workload = z
	if len(s.logs.Paths) > 0 {
		s.setup.Workload, note, err = s.logs.Read()
	} else {
		err = z.Validate()
		if err != nil {
			err = fmt.Errorf("--%w", err)
		}
	}
	if s.kind == burstsKind {
		s.setup.Workload, note = s.bursts()
	}
	s.notes = append(s.notes, note)
	return err
}

// shapesZipf reports whether flags have been given that only that workload has.
func (s *scenario) shapesZipf() bool {
	usual := sim.DefaultWorkload()
	usual.Count, usual.Rate = s.zipf.Count, s.zipf.Rate
	return s.zipf != usual
}

func (s *scenario) bursts() (_ workload.Workload, note string) {
	b := sim.DefaultBursts(s.zipf.Count, s.zipf.Rate)
	return b, fmt.Sprintf(
		"bursts: %d requests for objects of about %s that are born and fade, %g%% of them asked for once",
		b.Count, b.Size, 100*b.Once)
}

// compare runs the contenders on the workload and, if none was chosen, on bursts too.
func (s *scenario) compare(contenders []string, batch sim.Batch) (tables []report.Table, err error) {
	if len(contenders) == 0 {
		return nil, errors.New("--compare needs a contender")
	}
	titles, bases := []string{s.setup.Graph.Name}, []sim.Setup{s.setup}
	if s.kind == "" && len(s.logs.Paths) == 0 && !s.shapesZipf() {
		bursty, note := s.setup, ""
		bursty.Workload, note = s.bursts()
		s.notes = append(s.notes, note)
		titles, bases = append(titles, s.setup.Graph.Name+" with bursts"), append(bases, bursty)
	}
	var setups []sim.Setup
	for _, base := range bases {
		for _, name := range contenders {
			setup, err := base.With(name)
			if err != nil {
				return nil, fmt.Errorf("--compare: %w", err)
			}
			setups = append(setups, setup)
		}
	}
	results, err := batch.Run(setups...)
	if err != nil {
		return nil, err
	}
	for i, title := range titles {
		tables = append(tables, sim.Compare(title, contenders, results[i*len(contenders):][:len(contenders)]))
	}
	return tables, nil
}
