package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/lab/plan"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
)

// planningSeeds are the seeds after those that the prediction uses.
const planningSeeds = 2

func planCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan --budget SIZE",
		Short: "Propose sites for gateways, storage for each router, and strategies",
		Long: "Propose sites for gateways, storage for each router, and strategies, and predict what they save.\n" +
			"Clients are spread evenly over the sites, and each uses its nearest ingress.",
		Example: "  iecdn plan --budget 10GiB\n  iecdn plan --topology backbone.graphml --log access.log.gz " +
			"--budget 40TB --origin-site Paris --out configs",
	}
	q := plan.Question{Memory: 16 * units.GiB}
	f := cmd.Flags()
	f.Var(&q.Budget, "budget", "storage of all routers together")
	f.IntVar(&q.Ingresses, "ingresses", 4, "how many to place")
	f.IntVar(&q.Egresses, "egresses", 1, "how many to place")
	originSite := f.String("origin-site", "", "the `site` behind which the origin lies (default: the one farthest out)")
	goal := f.String("minimise", "delay", "delay, origin (its load) or bandwidth")
	s := newScenario(f)
	cmd.Args = s.moreLogs
	f.Var(&q.Memory, "memory", "the most that a node holds in memory; more goes on disk")
	dir := f.String("out", "", "write keys and a config for each node into this new `dir`")
	suffix := f.String("dns-suffix", "internal", "in those, each site's host is named after it under this `domain`")
	originURL := f.String("origin", "https://origin.example.com", "in those, the origin's `URL`")
	out := newOutput(f, 3)
	cmd.RunE = func(*cobra.Command, []string) error {
		q.Cost = map[string]sim.Figure{"delay": sim.Delay, "bandwidth": sim.Bandwidth,
			"origin": func(r *sim.Result) float64 { return 100 - r.Offload }}[*goal]
		var origin site.Origin
		_, sound := message.NormalHost("", *suffix)
		switch taken, _ := os.ReadDir(*dir); {
		case q.Budget < 16*units.MiB:
			return errors.New("--budget: give the storage of all routers together, at least 16MiB")
		case q.Memory < store.MinDisk: // A router with more than this gets a disk of its whole size.
			return errors.New("--memory must be at least 16MiB")
		case q.Ingresses < 1:
			return errors.New("--ingresses must be at least 1")
		case q.Egresses < 1:
			return errors.New("--egresses must be at least 1")
		case q.Cost == nil:
			return fmt.Errorf("--minimise: %q is not delay, origin or bandwidth", *goal)
		case len(taken) > 0:
			return fmt.Errorf("--out: %s is not empty", *dir)
		case !sound || strings.ContainsAny(*suffix, ":[]"):
			return fmt.Errorf("--dns-suffix: %q is not a domain", *suffix)
		}
		if err := cmp.Or(out.check(), origin.UnmarshalText([]byte(*originURL)), s.load()); err != nil {
			return err
		}
		_, at := s.setup.Graph.ByPaperRule(0, 1)
		if *originSite != "" {
			var err error
			at, err = s.setup.Graph.Find([]string{*originSite})
			if err != nil {
				return fmt.Errorf("--origin-site: %w", err)
			}
		}
		q.Setup = s.setup
		q.Origin = &at[0]
		s.notes = append(s.notes, "origin behind "+q.Graph.List(at))
		return propose(q, s.notes, out, func(p plan.Plan) error {
			if *dir == "" {
				return nil
			}
			return p.Write(*dir, *suffix, origin)
		})
	}
	return cmd
}

func propose(q plan.Question, notes []string, out *output, save func(plan.Plan) error) error {
	planning := out.batch()
	planning.FirstSeed = out.firstSeed + uint64(out.seeds)
	planning.Seeds = planningSeeds
	p, err := plan.Make(q, planning)
	if err != nil {
		return err
	}
	table, err := p.Predict(out.batch())
	if err != nil {
		return err
	}
	notes = append(append(notes, p.Describe()...), "the prediction uses other seeds than the planning did")
	return errors.Join(out.write(&report.Report{Title: "IECDN plan", Notes: notes, Tables: []report.Table{table}}),
		save(p))
}
