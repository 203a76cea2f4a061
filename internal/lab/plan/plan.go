// Package plan proposes where to put gateways and storage, and which
// strategies to run, by trying candidates in the simulator.
package plan

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/stats"
	"github.com/iecdn/iecdn/internal/lab/topology"
)

// Question is what an operator has.
type Question struct {
	// Setup gives the topology, the workload, the gateways' caches and the origin's site.
	sim.Setup
	// Budget is the storage of all routers together. Memory is the most that one holds without a disk.
	Budget, Memory      units.Size
	Ingresses, Egresses int
	// Cost is the figure to make least.
	Cost sim.Figure
}

// Plan is the setup that did best, beside the one that the paper's rule gives.
type Plan struct {
	Proposed, Baseline sim.Setup
	// peer has the plan's sites, with the whole budget at the routers.
	peer   sim.Setup
	memory units.Size
}

// candidate is one answer to each question.
type candidate struct {
	ingresses, egresses []int
	spread              spread
	// atIngresses is the share of the budget that goes to the ingresses' own caches.
	atIngresses float64
	strategy    strategy.Choice
}

// spread weighs a site for its share of the storage.
type spread func(c *candidate, site int) float64

func equally(*candidate, int) float64 { return 1 }

func (q *Question) setup(c candidate) sim.Setup {
	s, g := q.Setup, *q.Graph
	g.Sites = slices.Clone(g.Sites)
	g.Ingresses = c.ingresses
	g.Egresses = c.egresses
	weights := make([]float64, len(g.Sites))
	for site := range weights {
		weights[site] = c.spread(&c, site)
	}
	total := stats.Sum(weights)
	each := units.Size(c.atIngresses*float64(q.Budget/units.MiB)/float64(len(c.ingresses))) * units.MiB
	s.EdgeCache += each
	rest := q.Budget - each*units.Size(len(c.ingresses))
	for site, weight := range weights {
		g.Sites[site].Storage = new(units.Size(float64(rest/units.MiB)*weight/total) * units.MiB)
	}
	s.Graph, s.Strategy = &g, c.strategy
	return s
}

func onDisk(s sim.Setup, memory units.Size) bool {
	return slices.ContainsFunc(s.Graph.Sites, func(site topology.Site) bool { return *site.Storage > memory })
}

// worthwhile is the share by which a change must do better, on every seed.
const worthwhile = 0.005

// Make starts from the paper's rule, and changes one thing at a time while that helps.
func Make(q Question, batch sim.Batch) (Plan, error) {
	best := candidate{spread: equally}
	best.ingresses, best.egresses = q.Graph.ByPaperRule(q.Ingresses, q.Egresses)
	plan := Plan{Proposed: q.setup(best), Baseline: q.setup(best), memory: q.Memory}
	plan.Baseline.Strategy = plan.Baseline.Strategy.Classic()
	results, err := batch.Run(plan.Proposed)
	if err != nil {
		return plan, err
	}
	record, moves := results[0], q.moves()
	for _, options := range append(moves, moves[1], moves[2], moves[3]) { // sites again, for what has changed since
		from := best
		for _, change := range options {
			c := from
			change(&c)
			s := q.setup(c)
			// A disk neither names its victims nor takes an eviction strategy.
			if onDisk(s, q.Memory) && (c.strategy.Eviction != "" || c.strategy.Placement == "plabc") ||
				c.strategy.Validate() != nil {
				continue
			}
			if results, err := batch.Run(s); err == nil && q.beats(results[0], record) { // else it overloads a link
				best = c
				record = results[0]
				plan.Proposed = s
			}
		}
	}
	best.atIngresses = 0
	plan.peer = q.setup(best)
	return plan, nil
}

func (q *Question) beats(runs, record sim.Runs) bool {
	for seed := range runs {
		if q.Cost(&runs[seed]) >= (1-worthwhile)*q.Cost(&record[seed]) {
			return false
		}
	}
	return true
}

// moves lists the options for ingresses, egresses, storage at routers and at ingresses, placement, eviction
// and discovery.
func (q *Question) moves() [][]func(*candidate) {
	routes := q.Graph.Routes()
	nearest := func(to int) []int {
		sites, _ := q.Graph.ByPaperRule(len(q.Graph.Sites), 0)
		slices.SortStableFunc(sites,
			func(a, b int) int { return cmp.Compare(routes.Toward(to)[a].Delay, routes.Toward(to)[b].Delay) })
		return sites[:min(len(sites), q.Egresses)]
	}
	where := func(chosen func(c *candidate, site int) bool) func(*candidate) {
		return func(c *candidate) {
			c.spread = func(c *candidate, site int) float64 { return map[bool]float64{true: 1}[chosen(c, site)] }
		}
	}
	// crossing counts the paths from an ingress to an egress that pass a site.
	crossing := func(c *candidate, site int) (paths float64) {
		for _, egress := range c.egresses {
			for _, at := range c.ingresses {
				for ; at != site && at != egress; at = int(routes.Toward(egress)[at].Next) {
				}
				paths += map[bool]float64{true: 1}[at == site]
			}
		}
		return paths
	}
	place := func(name strategy.PlacementName) func(*candidate) {
		return func(c *candidate) { c.strategy.Placement = name }
	}
	// Routers at one site are one pool without detours, which leaves the ingresses' caches to be near.
	atIngresses := func(share float64) func(*candidate) {
		return func(c *candidate) {
			where(func(c *candidate, site int) bool { return site == routes.Centre(c.ingresses) })(c)
			c.atIngresses = share
		}
	}
	return [][]func(*candidate){
		{func(c *candidate) { c.ingresses = medians(routes, len(q.Graph.Sites), q.Ingresses) }},
		{
			func(c *candidate) { c.egresses = nearest(*q.Origin) },
			func(c *candidate) { c.egresses = nearest(routes.Centre(c.ingresses)) },
		},
		{
			func(c *candidate) { c.spread = crossing },
			where(func(c *candidate, site int) bool { return slices.Contains(c.ingresses, site) }),
			where(func(c *candidate, site int) bool { return slices.Contains(c.egresses, site) }),
			where(func(c *candidate, site int) bool { return site == routes.Centre(c.ingresses) }),
		},
		{atIngresses(0.1), atIngresses(0.25), atIngresses(0.4), atIngresses(0.6)},
		{place("lce"), place("lcd"), place("probcache"), place("betweenness"), place("plabc")},
		{func(c *candidate) { c.strategy.Eviction = "tinylfu" }},
		{func(c *candidate) { c.strategy.Discovery = "onpath" }},
	}
}

// medians adds, one at a time, the site that brings all others nearest to a chosen one.
func medians(routes *topology.Routes, sites, n int) (chosen []int) {
	nearest := slices.Repeat([]time.Duration{time.Hour}, sites)
	for len(chosen) < min(n, sites) {
		best, least := 0, time.Duration(math.MaxInt64)
		for site := range sites {
			var total time.Duration
			for other, step := range routes.Toward(site) {
				total += min(nearest[other], step.Delay)
			}
			if total < least && !slices.Contains(chosen, site) {
				best, least = site, total
			}
		}
		for other, step := range routes.Toward(best) {
			nearest[other] = min(nearest[other], step.Delay)
		}
		chosen = append(chosen, best)
	}
	return chosen
}

// Predict compares the plan with the paper's rule and, on the plan's own sites, with a plain CDN and a parent tier.
func (p Plan) Predict(batch sim.Batch) (report.Table, error) {
	plain, parent := p.peer, p.peer
	plain.Strategy, parent.Strategy = strategy.Choice{}, strategy.Choice{}
	plain.Design, parent.Design = sim.Plain, sim.Parent
	results, err := batch.Run(p.Proposed, p.Baseline, plain, parent)
	return sim.Compare(p.Proposed.Graph.Name, []string{"the plan", "the paper's rule", "plain CDN", "parent tier"},
		results), err
}

// Describe says what to build.
func (p Plan) Describe() []string {
	g := p.Proposed.Graph
	c := p.Proposed.Strategy.OrDefaults()
	var storage []string
	for _, site := range g.Sites {
		if *site.Storage > 0 {
			storage = append(storage, fmt.Sprint(site.Name, " ", *site.Storage))
		}
	}
	if len(storage) > 16 {
		storage = append(storage[:16], fmt.Sprint("and ", len(storage)-16, " more"))
	}
	return []string{
		fmt.Sprintf("plan: ingresses at %s, with %s each", g.List(g.Ingresses), p.Proposed.EdgeCache),
		"plan: egresses at " + g.List(g.Egresses), "plan: storage at " + strings.Join(storage, "; "),
		"plan: " + strings.ReplaceAll(c.String(), ":", ""),
	}
}
