package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestSimulatorPredictsLiveOffload(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	const chunk, size, cache = 64 * KiB, 128 * KiB, 3 * MiB
	links := "links:\n"
	for site := 2; site < 8; site++ {
		links += fmt.Sprintf("  - {from: s%d, to: s%d, delay: 0s}\n", site/2, site)
	}
	path := scene.Write(t, t.TempDir(), "tree.yaml", links+"ingresses: [s4, s5, s6, s7]\negresses: s1")
	g, err := topology.Load(path)
	scene.Must(t, err)
	trace := workload.Trace(
		slices.Collect(workload.Zipf{Objects: 300, Count: 2000, Skew: 0.7, Rate: 200, Size: size}.Requests(1)),
	)
	for _, contender := range []string{"pool", "lce", "plabc", "sado"} {
		setup, err := sim.Setup{
			Graph:       g,
			Workload:    trace,
			RouterCache: cache,
			ChunkSize:   chunk,
			Window:      8,
			Capacity:    10 * units.Gbit,
		}.With(
			contender,
		)
		scene.Must(t, err)
		predicted, err := sim.Run(setup, 1, nil)
		scene.Must(t, err)

		origin := scene.NewOrigin(t).Handle("*", scene.Version("any", size))
		up := startUp(
			t,
			"--topology",
			path,
			"--origin",
			origin.URL,
			"--listen",
			"127.0.0.1:0",
			"--transport",
			"tls",
			"--cache",
			"0",
			"--egress-cache",
			"0",
			"--router-cache",
			"3MiB",
			"--placement",
			contender,
			"--discovery",
			string(setup.Strategy.OrDefaults().Discovery),
			"--config",
			scene.Write(t, t.TempDir(), "up.yaml", "chunk_size: 64KiB\nlog: {access: off}"),
		)
		var clients []*scene.Client
		for _, found := range regexp.MustCompile(`ingress  http://(\S+)`).FindAllStringSubmatch(up.Log.String(), -1) {
			clients = append(clients, scene.NewClient(t, found[1]))
		}
		for r := range trace.Requests(1) {
			clients[r.Client%4].Get(fmt.Sprint("/", r.Object)).Is(200)
		}
		up.Stop()
		live := 100 - 100*float64(origin.Sent())/float64(size*len(trace))
		t.Logf("%s: %.1f%% live, %.1f%% simulated", contender, live, predicted.Offload)
		if math.Abs(live-predicted.Offload) > 2 {
			t.Error("they differ by more than 2 points")
		}
	}
}

func TestSimCommandWritesEveryForm(t *testing.T) {
	t.Parallel()
	slow(t)
	dir := t.TempDir()
	scene.Contains(
		t,
		scene.Run(
			t,
			dir,
			"iecdn",
			"sim",
			"--requests",
			"2000",
			"--compare",
			"cdn,lcd+fifo",
			"--fail",
			"denver@2s+1s",
			"--ingresses",
			"2",
			"--csv",
			"r.csv",
			"--json",
			"r.json",
			"--html",
			"r.html",
		),
		"lcd+fifo",
		"±",
		"Atlanta; Houston",
	)
	for name, want := range map[string]string{"r.csv": "Abilene,cdn,p95 (ms),", "r.json": `"margin"`, "r.html": "<svg"} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		scene.Must(t, err)
		scene.Contains(t, string(text), want)
	}
	for args, want := range map[string]string{
		"--compare lcx": `"lcx" is no strategy`, "--zipf NaN": "--zipf", "--fail Denver": "--fail", "--topology tree:2": "FANOUT", "--ingresses Rome": "Rome", "--html no/r.html": "no/r.html",
	} {
		scene.Contains(t, scene.Fails(t, dir, "iecdn", append([]string{"sim"}, strings.Fields(args)...)...), want)
	}
}

func TestEveryPaperRunsQuickly(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	for paper, want := range map[string]string{"iecdn": "-46%", "ers": "about 60%", "plabc": "against CAC", "sado": "0.57 and 0.68", "probe": "-7.2%"} {
		text := scene.Run(t, "", "iecdn", "sim", "paper", paper, "--quick")
		scene.Contains(t, text, want, "is generated")
		scene.Equal(t, paper+" has a figure that is none", strings.Contains(text, "NaN"), false)
	}
	dir := t.TempDir()
	scene.Contains(
		t,
		scene.Run(t, dir, "iecdn", "sim", "flow", "--heuristic", "--demands", "20", "--lp", "batch"),
		"heuristic",
		"above the optimum",
	)
	scene.Contains(
		t,
		scene.Run(t, dir, "iecdn", "sim", "flow", "--topology", "path:5", "--demands", "20", "--rate", "100Gbit"),
		"infeasible",
	)
	scene.Contains(t, scene.Run(t, dir, "cbc", "batch-cdn.lp", "solve"), "Optimal solution found")
}

func TestPlanIsNoWorseThanThePapersRuleAndItsConfigsLoad(t *testing.T) {
	t.Parallel()
	slow(t)
	for _, name := range []string{"", "Abilene.graphml", "Geant2012.graphml", "tiscali-3257.intra"} {
		t.Run(name, func(t *testing.T) {
			dir, spec := t.TempDir(), "abilene"
			if name != "" {
				scene.Long(t)
				spec = scene.Shared(t, "topologies/"+name)
			}
			scene.Run(
				t,
				dir,
				"iecdn",
				"plan",
				"--topology",
				spec,
				"--budget",
				"1GiB",
				"--objects",
				"2000",
				"--requests",
				"6000",
				"--edge-cache",
				"40MiB",
				"--out",
				"nodes",
				"--json",
				"r.json",
			)
			var r report.Report
			text, err := os.ReadFile(filepath.Join(dir, "r.json"))
			scene.Must(t, errors.Join(err, json.Unmarshal(text, &r)))
			if plan, rule := r.Tables[0].Rows[0].Cells[0], r.Tables[0].Rows[1].Cells[0]; plan.Mean > rule.Mean ||
				plan.Mean <= 0 {
				t.Errorf("%s ms, against %s", plan, rule)
			}
			configs, _ := filepath.Glob(filepath.Join(dir, "nodes", "*.yaml"))
			scene.Contains(
				t,
				scene.Run(t, dir, "iecdn", append([]string{"check"}, configs...)...),
				"ok: ingress",
				"ok: egress",
				"ok: router",
				"ok: nrs",
			)
		})
	}
}
