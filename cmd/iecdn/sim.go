package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/base/units"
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
}

func newScenario(f *pflag.FlagSet) *scenario {
	s := &scenario{setup: sim.Default(), zipf: sim.DefaultWorkload()}
	f.SortFlags = false
	f.StringVar(
		&s.topology,
		"topology",
		"abilene",
		"GraphML, Rocketfuel or YAML `file`, or abilene, path:N, tree:FANOUTxLEVELS or graph:N",
	)
	f.Var(&s.setup.Capacity, "capacity", "of links for which the topology gives none")
	f.DurationVar(&s.setup.OriginDelay, "origin-delay", s.setup.OriginDelay, "round trip from an egress to the origin")
	f.Var(&s.setup.EdgeCache, "edge-cache", "cache at each ingress and its edges")
	f.Var(&s.setup.EgressCache, "egress-cache", "cache at each egress")
	f.StringArrayVar(&s.logs.Paths, "log", nil, "replay this `file`, and any that follow, instead of generating "+
		"requests: combined, Squid, W3C, JSON lines or CSV; plain, gzip, zstd or bzip2; - is standard input")
	f.StringVar(&s.logs.Format, "log-format", "", "the nginx log_format `string` that wrote the log")
	f.StringToStringVar(
		&s.logs.Fields,
		"log-field",
		nil,
		"the log's own `names` for fields, as in url=req.path,bytes=n",
	)
	f.Var(
		&s.logs.Time,
		"log-time",
		"how to read times that the log leaves open: seconds, days, day-first or month-first",
	)
	f.IntVar(&s.zipf.Objects, "objects", s.zipf.Objects, "size of the catalogue")
	f.IntVar(&s.zipf.Count, "requests", s.zipf.Count, "requests in each run")
	f.Float64Var(&s.zipf.Skew, "zipf", s.zipf.Skew, "skew of popularity")
	f.Float64Var(&s.zipf.Rate, "rate", s.zipf.Rate, "requests a second, at all ingresses together")
	f.Var(&s.zipf.Size, "size", "of each object or, with --pareto, of the smallest")
	f.Float64Var(&s.zipf.Pareto, "pareto", 0, "`shape` of a Pareto distribution of sizes, such as 1.2")
	f.Float64Var(&s.zipf.Surge, "surge", 0, "`factor` by which a crowd for ten new objects raises the rate for a while")
	f.Float64Var(
		&s.zipf.Churn,
		"churn",
		0,
		"`share` of the requests that bring a new object into a popular one's rank, such as 0.01",
	)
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
	}
	s.setup.Graph, err = topology.Load(s.topology)
	if err != nil {
		return err
	}
	g, z := s.setup.Graph, s.zipf
	s.notes = append([]string{fmt.Sprintf("%s: %d sites, %d links", g.Name, len(g.Sites), len(g.Links))}, g.Notes...)
	note := fmt.Sprintf(
		"%d requests at %g a second for %d objects of %s, Zipf %g",
		z.Count,
		z.Rate,
		z.Objects,
		z.Size,
		z.Skew,
	)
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
	s.notes = append(s.notes, note)
	return err
}

// sites reads a flag that is a number of sites, to place by the paper's rule, or their names.
func sites(g *topology.Graph, flag string, values []string, byRule func(n int) []int) ([]int, error) {
	if n, err := strconv.Atoi(strings.Join(values, ",")); err == nil && n > 0 {
		return byRule(n), nil
	}
	found, err := g.Find(values)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	return found, nil
}

func simCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Predict how strategies do on a topology and a workload",
		Long: "Predict how strategies do on a topology and a workload, with the code that live routers run.\n\n" +
			"A contender is strategies joined by +, default (the pool), or a baseline: cdn (no router\n" +
			"caches), parent (one cache with the storage of all routers), sharded (each object through one\n" +
			"router, by a hash), or the papers' ccn, mf-nearest, ndn-pure and o2cemf.",
		Example: "  iecdn sim\n  iecdn sim --topology backbone.graphml --log access.log.gz --router-cache 2TB " +
			"--html report.html\n" +
			"  iecdn sim --compare parent,lce,lcd+tinylfu,plabc+ers --fail Denver@120s+30s",
	}
	s, f := newScenario(cmd.Flags()), cmd.Flags()
	cmd.Args = s.moreLogs
	var contenders, ingresses, egresses, failures []string
	f.Var(&s.setup.RouterCache, "router-cache", "cache at each router for which the topology gives none")
	f.StringSliceVar(
		&ingresses,
		"ingresses",
		nil,
		"their `sites`, or how many to put where most links meet (default: the topology's, or 8)",
	)
	f.StringSliceVar(
		&egresses,
		"egresses",
		nil,
		"their `sites`, or how many to put farthest out (default: the topology's, or 1)",
	)
	f.DurationVar(&s.setup.Domain, "domain", 0, "resolve first in domains of this round trip")
	f.StringArrayVar(&failures, "fail", nil, "take a router down: `SITE@START+LENGTH`")
	f.StringSliceVar(
		&contenders,
		"compare",
		[]string{
			"default",
			"sharded",
			"parent",
			"cdn",
			"lce",
			"lcd",
			"probcache",
			"betweenness",
			"plabc",
			"sado",
			"lce+tinylfu",
			"lce+ers",
			"lce+onpath",
		},
		"the `contenders`",
	)
	out := newOutput(f, 3)
	cmd.RunE = func(*cobra.Command, []string) (err error) {
		if err := cmp.Or(out.check(), s.load()); err != nil {
			return err
		}
		if err := s.place(ingresses, egresses, failures); err != nil {
			return err
		}
		setups := make([]sim.Setup, len(contenders))
		for i, name := range contenders {
			setups[i], err = s.setup.With(name)
			if err != nil {
				return fmt.Errorf("--compare: %w", err)
			}
		}
		if len(setups) == 0 {
			return errors.New("--compare needs a contender")
		}
		results, err := out.batch().Run(setups...)
		if err != nil {
			return err
		}
		return out.write(
			&report.Report{
				Title:  "IECDN simulation",
				Notes:  s.notes,
				Tables: []report.Table{sim.Compare(s.setup.Graph.Name, contenders, results)},
			},
		)
	}
	cmd.AddCommand(paperCommand(), flowCommand())
	return cmd
}

// place puts gateways and failures on the graph.
func (s *scenario) place(ingresses, egresses, failures []string) (err error) {
	g := s.setup.Graph
	if len(ingresses) > 0 {
		g.Ingresses, err = sites(
			g,
			"ingresses",
			ingresses,
			func(n int) []int { in, _ := g.ByPaperRule(n, 0); return in },
		)
	}
	if len(egresses) > 0 && err == nil {
		g.Egresses, err = sites(
			g,
			"egresses",
			egresses,
			func(n int) []int { _, out := g.ByPaperRule(0, n); return out },
		)
	}
	g = g.WithGateways()
	s.setup.Graph = g
	s.notes = append(
		s.notes,
		fmt.Sprintf("ingresses with %s: %s", s.setup.EdgeCache, g.List(g.Ingresses)),
		fmt.Sprintf(
			"egresses with %s: %s; routers with %s",
			s.setup.EgressCache,
			g.List(g.Egresses),
			s.setup.RouterCache,
		),
	)
	for _, text := range failures {
		at := strings.LastIndexByte(text, '@')
		start, length, _ := strings.Cut(text[at+1:], "+")
		site, err1 := g.Find([]string{text[:max(0, at)]})
		from, err2 := units.ParseDuration(start)
		lasts, err3 := units.ParseDuration(length)
		if err := cmp.Or(err1, err2, err3); err != nil {
			return fmt.Errorf("--fail %q is not like Denver@60s+30s: %w", text, err)
		}
		s.setup.Failures = append(s.setup.Failures, sim.Failure{Site: site[0], At: from, For: lasts})
	}
	return err
}
