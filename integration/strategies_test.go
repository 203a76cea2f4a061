package integration

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/manifest"
)

// line is three routers between gateways without caches, and an origin whose objects have one chunk.
type line struct {
	*scene.Network
	origin *scene.Origin
}

// newLine gives each router room for so many chunks, and their manifests.
func newLine(t *testing.T, paths string, chunks units.Size, choice strategy.Choice) line {
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", C))
	return line{scene.NewNetwork(t, origin.URL, cmp.Or(paths, "paris - a - b - c - egress"), func(c *config.Config) {
		c.Strategy, c.Cache = choice.Classic(), chunks*C+C/2
	}, scene.NoCache(config.Ingress, config.Egress)), origin}
}

func (l line) chunk(path string, index int64) manifest.ID {
	return l.Manifest("egress", path).ChunkID(index)
}

func (l line) holders(path string, index int64) (names string) {
	for _, name := range slices.Sorted(maps.Keys(l.Nodes)) {
		if held, ok := l.Nodes[name].Store.(store.Listed); ok && held.Has(l.chunk(path, index)) {
			names += name
		}
	}
	return names
}

// fetch returns who holds the object's first chunk, once every router is done.
func (l line) fetch(t *testing.T, path string) string {
	t.Helper()
	l.Get(path).Is(200)
	scene.Eventually(t, "the routers are idle", func() bool {
		return !slices.ContainsFunc(
			slices.Collect(maps.Values(l.Nodes)),
			func(n *scene.Node) bool { return n.Metric("interests_in_progress") > 0 },
		)
	})
	return cmp.Or(l.holders(path, 0), "-")
}

func TestLivePlacementsAndEvictions(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for name, c := range map[string]struct{ paths, requests, holders string }{
		"placement lce":         {"", "x y", "abc abc"},
		"placement lcd":         {"", "x x x", "c bc abc"},
		"placement betweenness": {"paris - a - b - c - egress, lyon - b", "x", "b"},
		"placement magic":       {"", "x x y z", "a a b c"},
		// One newer request outweighs an older one, but not three.
		"placement cac":    {"", "x x x y y", "abc abc abc bc bc"},
		"placement plabc":  {"", "x y z", "a b c"},
		"eviction lru":     {"paris - a - egress", "x y x z x y", "a a a a a a"},
		"eviction fifo":    {"paris - a - egress", "x y x z y x", "a a a a a a"},
		"eviction tinylfu": {"paris - a - egress", "x x y y z", "a a a a -"},
	} {
		t.Run(name, func(t *testing.T) {
			var choice strategy.Choice
			decision, value, _ := strings.Cut(name, " ")
			scene.Must(t, choice.Set(decision, value))
			l, got := newLine(
				t,
				c.paths,
				map[string]units.Size{"placement": 1, "eviction": 2}[decision],
				choice,
			), []string{}
			for path := range strings.FieldsSeq(c.requests) {
				got = append(got, l.fetch(t, "/"+path))
			}
			scene.Equal(t, "holders", strings.Join(got, " "), c.holders)
			if value == "lru" || value == "fifo" {
				l.origin.WasAsked(4) // the fifth request is a hit, and only the sixth finds its object gone
			}
		})
	}
}

func TestLiveProbCacheFavoursTheRouterNearTheIngress(t *testing.T) {
	t.Parallel()
	lengthy(t)
	l, all := newLine(t, "", 4, strategy.Choice{Placement: "probcache"}), ""
	for i := range 150 {
		all += l.fetch(t, fmt.Sprint("/", i))
	}
	if near, far := strings.Count(all, "a"), strings.Count(all, "c"); near <= far || near > 75 {
		t.Errorf("%d copies near the ingress, and %d near the egress", near, far)
	}
}

func TestLiveWaveMovesMoreChunksEachTime(t *testing.T) {
	t.Parallel()
	l := newLine(t, "", 8, strategy.Choice{Placement: "wave"})
	l.origin.File("/film", 4*C)
	for _, want := range []string{"c   ", "bc c c "} {
		l.fetch(t, "/film")
		scene.Equal(
			t,
			"holders",
			strings.Join(
				[]string{l.holders("/film", 0), l.holders("/film", 1), l.holders("/film", 2), l.holders("/film", 3)},
				" ",
			),
			want,
		)
	}
}

func TestLinkLoadIsMeasuredAgainstTheConfiguredCapacity(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).File("/film", 64*MiB)
	net := scene.NewNetwork(
		t,
		origin.URL,
		"paris - a ~ egress",
		overTLS,
		func(c *config.Config) { c.LinkCapacity = 8 * units.Mbit },
	)
	net.Link("a", "egress").Set(shaper.Shape{Rate: 1e6})
	scene.Equal(t, "idle", net.Nodes["a"].Mesh.Load("egress") < 0.1, true)
	defer net.Open("GET", "/film", nil).Body.Close()
	scene.Eventually(t, "the link is busy", func() bool { return net.Nodes["a"].Mesh.Load("egress") > 0.6 })
}

const fork = "paris - west - core - mid - egress, lyon - east - core"

func TestLiveSADOKeepsAnObjectTogetherAndRoutesToIt(t *testing.T) {
	t.Parallel()
	l := newLine(t, fork, 64, strategy.Choice{Placement: "sado", Discovery: "sado"})
	l.origin.Handle("*", scene.Version("any", 3*C))
	var aside []string
	for i := 0; len(aside) < 2; i++ {
		path := fmt.Sprint("/", i)
		keeper := l.fetch(t, path)
		scene.Equal(
			t,
			"one router has all of it",
			slices.Contains([]string{"west", "core", "mid"}, keeper) &&
				l.holders(path, 1)+l.holders(path, 2) == keeper+keeper,
			true,
		)
		if keeper == "west" {
			aside = append(aside, path)
		}
	}
	asked := len(l.origin.Requests())
	l.At("lyon").Get(aside[0]).HasBody(scene.Bytes("any", 3*C)).CameFrom("router")
	l.origin.WasAsked(asked)
	l.Evict(l.chunk(aside[1], 0))
	l.At("lyon").Get(aside[1]).HasBody(scene.Bytes("any", 3*C))
	scene.Equal(t, "dead ends", l.Nodes["core"].Metric("router_interests_total", "dead_end"), 1)
}

func TestOnlyTheNRSFindsACopyOffThePath(t *testing.T) {
	t.Parallel()
	for discovery, fetches := range map[strategy.DiscoveryName]int{"nrs": 1, "onpath": 2} {
		l := newLine(t, fork, 4, strategy.Choice{Discovery: discovery})
		l.fetch(t, "/x")
		l.Nodes["core"].Store.Delete(l.chunk("/x", 0))
		l.Nodes["mid"].Store.Delete(l.chunk("/x", 0))
		if discovery == "nrs" {
			l.Registered(l.chunk("/x", 0), "west")
		}
		l.At("lyon").Get("/x").Is(200)
		l.origin.WasAsked(fetches)
	}
}

func TestLiveProbesLearnOfOtherChunks(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for discovery, want := range map[strategy.DiscoveryName][2]string{
		"probe-fib": {"[a b c]"}, "probe-sequential": {"[a b c]"}, "probe-random": {"[a b c]"}, "probe-pit": {"[]", "[b]"}, "probe-none": {"[]", "[]"},
	} {
		l := newLine(t, "", 4, strategy.Choice{Discovery: discovery})
		l.fetch(t, "/x")
		x := l.chunk("/x", 0)
		known := func() string { return fmt.Sprint(l.Nodes["paris"].Strategies.Known(&strategy.Packet{ID: x})) }
		l.fetch(t, "/y")
		scene.Equal(t, string(discovery), known(), want[0])
		if want[1] == "" {
			continue
		}
		// Now x is pending at the origin, while a router gets a copy.
		saved, refill := l.Nodes["b"].Store.Get(x), make(gate)
		l.Evict(x)
		l.origin.Handle("/x", func(w http.ResponseWriter, r *http.Request) {
			refill.wait(r)
			scene.Version("any", C)(w, r)
		})
		var wg sync.WaitGroup
		wg.Go(func() { l.Get("/x").Is(200) })
		scene.Eventually(t, "the refill", func() bool { return len(l.origin.Requests()) == 3 })
		l.Nodes["b"].Store.Put(x, saved)
		l.Get("/z").Is(200)
		scene.Equal(t, string(discovery)+" while it is pending", known(), want[1])
		refill.open()
		wg.Wait()
	}
}

// nearAndFar is twoReplicas where east is 30 ms farther than west.
func nearAndFar(t *testing.T, size int, selection strategy.SelectionName) *scene.Network {
	_, net, _ := twoReplicas(t, size, overTLS, func(c *config.Config) { c.Strategy.Selection = selection })
	net.Link("paris", "east").Set(shaper.Shape{Delay: 15 * time.Millisecond})
	net.Nodes["paris"].Close()
	net.Start("paris")
	scene.Eventually(t, "both links are measured", func() bool {
		routes := net.Nodes["paris"].Mesh.Table().Routes
		return routes["west"].Hops == 1 && routes["east"].Delay > 25*time.Millisecond &&
			routes["east"].Delay > 2*routes["west"].Delay
	})
	net.Client = net.At("paris")
	return net
}

func TestLiveSelections(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for selection, usesFar := range map[strategy.SelectionName]bool{"nearest": false, "l2": true, "random": true} {
		net := nearAndFar(t, 40*C, selection)
		net.Get("/film").IsFile(40 * C)
		scene.Equal(t, string(selection)+" uses the far replica", net.Link("paris", "east").Returned() > C, usesFar)
	}
}

func TestERSBeatsNearestWhenTheNearReplicaIsSlowed(t *testing.T) {
	t.Parallel()
	slow(t)
	p95 := make(map[strategy.SelectionName]time.Duration)
	for _, selection := range []strategy.SelectionName{"nearest", "ers"} {
		net := nearAndFar(t, C, selection)
		net.Get("/film").IsFile(C)
		net.Link("paris", "west").Set(shaper.Shape{Rate: 512 * KiB})
		var times []time.Duration
		for range 40 {
			began := time.Now()
			net.Get("/film").IsFile(C)
			times = append(times, time.Since(began))
		}
		p95[selection] = slices.Sorted(slices.Values(times))[37]
	}
	t.Log("p95:", p95)
	if p95["ers"] >= p95["nearest"] {
		t.Error("ers is no faster")
	}
}

func TestRouterRebindsWhenItsCopyIsGone(t *testing.T) {
	t.Parallel()
	l := newLine(t, "paris - a - b - egress", 4, strategy.Choice{Selection: "ers"})
	l.fetch(t, "/x")
	l.Registered(l.chunk("/x", 0), "a", "b")
	held, _ := l.Nodes["a"].Store.(store.Listed)
	held.Watch(func(manifest.ID) {}) // so that the NRS goes on naming it
	held.Delete(l.chunk("/x", 0))
	l.Get("/x").CameFrom("router")
	scene.Equal(
		t,
		"detours and retries",
		fmt.Sprint(
			l.Nodes["a"].Metric("router_interests_total", "detour"),
			l.Nodes["paris"].Metric("pull_retries_total"),
		),
		"1 0",
	)
}

func TestDomainsAreBoundedByLatencyAndAskedFirst(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for _, atOnce := range []bool{false, true} {
		_, net, _ := twoReplicas(t, 2*C)
		far, err := shaper.Listen(net.Add("nrs-far", config.NRS).Addr, shaper.Shape{Delay: 150 * time.Millisecond})
		scene.Must(t, err)
		t.Cleanup(far.Close)
		near := net.Add("nrs-near", config.NRS).Addr
		for _, name := range []string{"west", "paris"} {
			net.Nodes[name].Close()
			c := net.Nodes[name].Config
			c.ResolveAtOnce, c.Domains = atOnce, []domain.Layer{
				{Within: 100 * time.Millisecond, Resolvers: []units.Address{units.Address(far.Addr())}},
				{
					Within:    200 * time.Millisecond,
					Resolvers: []units.Address{units.Address(near), units.Address(far.Addr())},
				},
			}
			net.Start(name)
			net.Nodes[name].Log.Says(t, `"resolver":"`+near)
			scene.Equal(t, "domains joined", strings.Count(net.Nodes[name].Log.String(), "domain has changed"), 1)
		}
		net.Settle()
		paris, resolved := net.At(
			"paris",
		), func(scope string) bool { return net.Nodes["paris"].Metric("resolved_total", scope) > 0 }
		paris.Get("/film").IsFile(2 * C) // only east, outside the domain, still holds it
		scene.Equal(t, "where it was found", fmt.Sprint(resolved("domain"), resolved("global")), "false true")
		m := net.Manifest("egress", "/film")
		net.Nodes["west"].Store.Put(m.ChunkID(0), net.Nodes["east"].Store.Get(m.ChunkID(0)))
		scene.Eventually(t, "the copy in the domain is used", func() bool {
			paris.Get("/film").IsFile(2 * C)
			return resolved("domain") && net.Nodes["west"].Metric("router_hit_bytes_total") > C
		})
	}
}
