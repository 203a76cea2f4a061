package topology_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/scene"
)

func load(t *testing.T, spec string) *topology.Graph {
	t.Helper()
	g, err := topology.Load(spec)
	scene.Must(t, err)
	return g
}

func TestPublicFilesLoad(t *testing.T) {
	for name, sites := range map[string]int{
		"Abilene.graphml": 11, "Geant2012.graphml": 40, "telstra-1221.intra": 104, "sprint-1239.intra": 315,
		"tiscali-3257.intra": 161, "abovenet-6461.intra": 138, "tiscali-3257.cch": 240,
	} {
		g := load(t, scene.Shared(t, "topologies/"+name)).WithGateways()
		scene.Equal(t, name, len(g.Sites), sites)
		again := load(t, scene.Write(t, t.TempDir(), "again.yaml", g.YAML()))
		scene.Equal(t, name+" through our own format", len(again.Links)+len(again.Ingresses), len(g.Links)+8)
	}
}

func TestOddGraphIsMendedAndSaysHow(t *testing.T) {
	g := load(t, scene.Write(t, t.TempDir(), "odd.graphml", topology.Sample))
	scene.Equal(t, "links", fmt.Sprint(g.Links), "[{0 1 555.974µs 2Gbit} {1 2 555.974µs 0Mbit}]")
	scene.Contains(t, strings.Join(g.Notes, "\n"), "1 parallel", "1 site(s) without coordinates", "1 site(s) left out")
}

func TestBrokenFilesNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"a b 1\na c 1,5": ":2: expected", "1 @x -> <2>\n2 @y -> <z>": `:2: "<z>"`, "": ":1: found 0 sites",
		"<graphml>\n<edge source='a' target='b'/></graphml>": ":2: the edge", "<graphml>\n\n<node></graphml>": ":3: XML",
		"links:\n - {from: a, to: b, delay: 5}": ":2: links.0.delay", "links: [{from: a, to: b}]\ningresses: c": `:2: t has no site "c"`,
		"version: 2\nlinks: []": ":1: version 2",
	} {
		_, err := topology.Load(scene.Write(t, t.TempDir(), "t", text))
		scene.Contains(t, fmt.Sprint(err), "/t"+want)
	}
}

func TestExampleInTheDocs(t *testing.T) {
	g := load(t, scene.Write(t, t.TempDir(), "t.yaml", scene.Examples(t, "docs/simulator.md", "yaml")[0]))
	scene.Equal(t, "gateways", g.List(g.Ingresses)+" / "+g.List(g.Egresses), "Paris; Lyon / Frankfurt")
}

func TestPathsAndCentralities(t *testing.T) {
	g := load(t, "abilene")
	in, out := g.ByPaperRule(1, 1)
	scene.Equal(t, "the paper's sites", g.List(append(in, out...)), "Atlanta; Seattle")
	step := g.Routes().Toward(out[0])[in[0]]
	scene.Equal(t, "round trip", step.Delay, 2*(591+903+745+1573)*5*time.Microsecond)
	for site, resolver := range g.Routes().Domains(12 * time.Millisecond) {
		scene.Equal(t, "within the bound", g.Routes().Toward(resolver)[site].Delay <= 12*time.Millisecond, true)
	}
	// A square with a tail at 0: each corner shares the paths between its two neighbours.
	n := topology.Neighbours{{1, 3, 4}, {0, 2}, {1, 3}, {2, 0}, {0}}
	scene.Equal(t, "betweenness", fmt.Sprint(n.Betweenness()), "[3.5 1 0.5 1 0]")
	scene.Equal(t, "ego betweenness", n.EgoBetweenness(0), 3)
	scene.Equal(t, "leaves", len(load(t, "tree:3x3").Ingresses), 9)
}

func TestDeepGraphMLIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "deep.graphml")
	if err := os.WriteFile(path, []byte("<graphml>"+strings.Repeat("<a>", 200_000)), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := topology.Load(path); err == nil || !strings.Contains(err.Error(), "nested more than 64 deep") {
		t.Fatalf("got %v", err)
	}
}
