package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/topology"
)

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
			"router, by a hash), s3fifo or belady (that one cache alone, under a better and the best rule),\n" +
			"or the papers' ccn, mf-nearest, ndn-pure and o2cemf.",
		Example: "  iecdn sim\n  iecdn sim --topology backbone.graphml --log access.log.gz --router-cache 2TB " +
			"--html report.html\n  iecdn sim --compare parent,lce,lcd+tinylfu,plabc+ers --fail Denver@120s+30s",
	}
	s, f := newScenario(cmd.Flags()), cmd.Flags()
	cmd.Args = s.moreLogs
	var contenders, ingresses, egresses, failures []string
	f.Var(&s.setup.RouterCache, "router-cache", "cache at each router for which the topology gives none")
	f.StringSliceVar(&ingresses, "ingresses", nil,
		"their `sites`, or how many to put where most links meet (default: the topology's, or 8)")
	f.StringSliceVar(&egresses, "egresses", nil,
		"their `sites`, or how many to put farthest out (default: the topology's, or 1)")
	f.DurationVar(&s.setup.Domain, "domain", 0, "resolve first in domains of this round trip")
	f.StringArrayVar(&failures, "fail", nil, "take a router down: `SITE@START+LENGTH`")
	f.StringSliceVar(&contenders, "compare", []string{
		"default", "sharded", "parent", "s3fifo", "belady", "cdn",
		"lce", "lcd", "probcache", "betweenness", "plabc", "sado", "lce+tinylfu", "lce+ers", "lce+onpath",
	}, "the `contenders`")
	out := newOutput(f, 3)
	cmd.RunE = func(*cobra.Command, []string) (err error) {
		if err := cmp.Or(out.check(), s.load()); err != nil {
			return err
		}
		if err := s.place(ingresses, egresses, failures); err != nil {
			return err
		}
		tables, err := s.compare(contenders, out.batch())
		if err != nil {
			return err
		}
		return out.write(&report.Report{Title: "IECDN simulation", Notes: s.notes, Tables: tables})
	}
	cmd.AddCommand(paperCommand(), flowCommand())
	return cmd
}

// place puts gateways and failures on the graph.
func (s *scenario) place(ingresses, egresses, failures []string) (err error) {
	g := s.setup.Graph
	if len(ingresses) > 0 {
		g.Ingresses, err = sites(g, "ingresses", ingresses,
			func(n int) []int { in, _ := g.ByPaperRule(n, 0); return in })
	}
	if len(egresses) > 0 && err == nil {
		g.Egresses, err = sites(g, "egresses", egresses,
			func(n int) []int { _, out := g.ByPaperRule(0, n); return out })
	}
	g = g.WithGateways()
	s.setup.Graph = g
	s.notes = append(s.notes, fmt.Sprintf("ingresses with %s: %s", s.setup.EdgeCache, g.List(g.Ingresses)),
		fmt.Sprintf("egresses with %s: %s; routers with %s",
			s.setup.EgressCache, g.List(g.Egresses), s.setup.RouterCache))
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
