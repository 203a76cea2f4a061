package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/lab/mcf"
	"github.com/iecdn/iecdn/internal/lab/papers"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/topology"
)

// solverFlag picks the solver of the flow model.
func solverFlag(f *pflag.FlagSet) func() mcf.Solver {
	builtIn := f.Bool("heuristic", false, "use the built-in heuristic even if cbc is installed")
	return func() mcf.Solver {
		if *builtIn {
			return mcf.Solver{}
		}
		return mcf.Best()
	}
}

func paperCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:       "paper " + strings.Join(papers.Names(), "|"),
		Short:     "Run a paper's experiments, and put our figures beside its claims",
		ValidArgs: papers.Names(),
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		Example:   "  iecdn sim paper iecdn --quick\n  iecdn sim paper ers --topology tiscali-3257.cch --html ers.html",
	}
	var o papers.Options
	paths := cmd.Flags().
		StringArray("topology", nil, "`file` of the paper's public topology; plabc and iecdn take several")
	cmd.Flags().BoolVar(&o.Quick, "quick", false, "run a small version")
	solver := solverFlag(cmd.Flags())
	out := newOutput(cmd.Flags(), 3)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if err := out.check(); err != nil {
			return err
		}
		for _, path := range *paths {
			g, err := topology.Load(path)
			if err != nil {
				return err
			}
			o.Topologies = append(o.Topologies, g)
		}
		o.Batch, o.Solver = out.batch(), solver()
		r, err := papers.Run(args[0], o)
		if err != nil {
			return err
		}
		return out.write(r)
	}
	return cmd
}

func flowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "flow",
		Short: "Solve one batch of the multi-commodity flow model, with and without router caches",
		Args:  cobra.NoArgs,
		Example: "  iecdn sim flow --demands 20\n  iecdn sim flow --topology Geant2012.graphml --router-objects " +
			"500 --lp batch",
	}
	model, f := papers.DefaultFlows(nil), cmd.Flags()
	spec := f.String("topology", "abilene", "as for iecdn sim")
	prefix := f.String("lp", "", "write the two problems to `PREFIX`-iecdn.lp and PREFIX-cdn.lp")
	f.IntVar(&model.Demands, "demands", model.Demands, "users who ask at once")
	f.Var(&model.Rate, "rate", "of each flow")
	f.Int64Var(&model.EdgeCache, "edge-objects", model.EdgeCache, "cache of each edge server")
	f.Int64Var(&model.RouterCache, "router-objects", model.RouterCache, "cache of each router")
	seed := f.Uint64("seed", 1, "of the users and their requests")
	solver := solverFlag(f)
	cmd.RunE = func(*cobra.Command, []string) (err error) {
		switch {
		case model.Demands < 1 || model.Demands > papers.MaxDemands:
			return fmt.Errorf("--demands must be from 1 to %d", papers.MaxDemands)
		case model.EdgeCache < 0:
			return errors.New("--edge-objects must not be negative")
		case model.RouterCache < 0:
			return errors.New("--router-objects must not be negative")
		}
		model.Graph, err = topology.Load(*spec)
		if err != nil {
			return err
		}
		fmt.Println("solver:", solver())
		for i, name := range []string{"iecdn", "cdn"} {
			model.Design, model.Batches = []sim.Design{sim.ICN, sim.Plain}[i], 1
			routed, err := model.Route(solver(), *seed)
			if err == nil && *prefix != "" {
				err = os.WriteFile(*prefix+"-"+name+".lp", routed.Last.LP(), 0o644)
			}
			switch {
			case err != nil:
				return err
			case routed.Infeasible > 0:
				fmt.Printf("%-6s %s\n", name, mcf.ErrInfeasible)
			case routed.Unsolved > 0:
				fmt.Printf("%-6s %s\n", name, mcf.ErrNotFound)
			default:
				fmt.Printf("%-6s %.2f ms for each demand, %.1f Gbit/s, at most %.2f%% above the optimum\n",
					name, routed.Delay, routed.Bandwidth, routed.Gap)
			}
		}
		return nil
	}
	return cmd
}
