package integration

import (
	"slices"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// twoReplicas gives paris two routers that each hold all of /film, on links that can be shaped.
func twoReplicas(t *testing.T, size int, adjust ...scene.Adjust) (*scene.Origin, *scene.Network, *manifest.Manifest) {
	t.Helper()
	origin := scene.NewOrigin(t).File("/film", int64(size))
	net := scene.NewNetwork(
		t,
		origin.URL,
		"paris ~ west - egress, paris ~ east - egress, a - west, b - east",
		append(adjust, everywhere, scene.NoCache(config.Ingress))...)
	net.At("a").Get("/film").IsFile(size)
	net.At("b").Get("/film").IsFile(size)
	m := net.Manifest("egress", "/film")
	for i := range m.Chunks() {
		net.Registered(m.ChunkID(i), "east", "west")
	}
	return origin, net, m
}

func TestSecondIngressIsServedByTheRouter(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).File("/film", 5*C).File("/logo", 100)
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core")
	for path, size := range map[string]int{"/film": 5 * C, "/logo": 100} {
		net.Get(path).IsFile(size).Says("Cache-Status", "fwd=uri-miss", "stored")
		net.At("lyon").Get(path).IsFile(size).CameFrom("router")
	}
	origin.WasAsked(2)
}

func TestChunksComeFromTwoRoutersAtOnce(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin, net, m := twoReplicas(t, 2*MiB*4, fullChunks, overTLS)
	for i := range m.Chunks() {
		net.Nodes[[]string{"west", "east"}[i%2]].Store.Delete(m.ChunkID(i))
		net.Registered(m.ChunkID(i), []transport.NodeName{"east", "west"}[i%2])
	}
	// The first chunk trickles in, and meanwhile the other router delivers its two.
	east, west := net.Link("paris", "east"), net.Link("paris", "west")
	east.Set(shaper.Shape{Rate: 256 * KiB})
	got := net.Open("GET", "/film", nil)
	scene.Eventually(t, "west has delivered", func() bool { return west.Returned() > 4*MiB })
	scene.Equal(t, "east is still on its first chunk", east.Returned() < 4*MiB, true)
	east.Set(shaper.Shape{})
	got.Rest().IsFile(8 * MiB).CameFrom("router")
	origin.WasAsked(1)
}

func TestDownloadSurvivesARouterStoppedInMidChunk(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for _, protocol := range []config.Transport{"quic", "tls"} {
		t.Run(string(protocol), func(t *testing.T) {
			origin, net, _ := twoReplicas(t, 2*MiB, fullChunks, func(c *config.Config) { c.Transport = protocol })
			for _, router := range []string{"west", "east"} {
				net.Link("paris", router).Set(shaper.Shape{Rate: 512 * KiB})
			}
			got := net.Open("GET", "/film", nil).Take(256 * KiB)
			busy, idle := "west", "east"
			if net.Link("paris", "east").Returned() > net.Link("paris", "west").Returned() {
				busy, idle = idle, busy
			}
			net.Link("paris", idle).Set(shaper.Shape{})
			net.Nodes[busy].Close()
			got.Rest().IsFile(2 * MiB)
			scene.Equal(t, "bytes pulled", net.Nodes["paris"].Metric("pulled_bytes_total"), 2*MiB)
			scene.Equal(t, "it resumed elsewhere", net.Nodes["paris"].Metric("pull_retries_total") > 0, true)
			origin.WasAsked(1)
		})
	}
}

// flipBit replaces a stored blob with one that differs in one bit.
func flipBit(t *testing.T, node *scene.Node, id manifest.ID, offset int) {
	t.Helper()
	old, damaged := node.Store.Get(id), blob.New()
	state := old.State()
	damaged.Start(state.Meta)
	for i, s := range state.Segments {
		data := slices.Clone(s.Data)
		if i == len(state.Segments)/2 {
			data[offset%len(data)] ^= 1
		}
		damaged.Append(blob.Segment{Span: s.Span, Data: data})
	}
	damaged.Finish()
	node.Store.Put(id, damaged)
	old.Release()
	damaged.Release()
}

func TestFlippedBitNeverReachesTheClient(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, scene.NoCache(config.Ingress))
	origin.File("/film", 3*C).File("/logo", 1000)
	net.Get("/film").IsFile(3 * C)
	net.Get("/logo").IsFile(1000)
	for _, offset := range []int{0, 1, 9, 13, 15, 20, 34, 500} { // each field of a segment's header, and its content
		flipBit(t, net.Nodes["router"], net.Manifest("egress", "/film").ChunkID(1), offset)
		flipBit(t, net.Nodes["router"], manifest.URLID("http://site.test/logo"), offset)
		for range 2 { // the second time, the router gets a whole copy again
			net.Get("/film").IsFile(3 * C)
			net.Get("/logo").IsFile(1000)
		}
	}
	retries := net.Nodes["ingress"].Metric("pull_retries_total", "bad_segment")
	scene.Equal(t, "damage was seen", retries >= 16, true)
	net.Get("/film").IsFile(3 * C)
	scene.Equal(t, "damage after the repair", net.Nodes["ingress"].Metric("pull_retries_total", "bad_segment"), retries)
	origin.WasAsked(2)
}

func TestChunkThatWaitedAtTheEgressDoesNotExpireAtRouters(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).File("/film", 2*C)
	net := scene.NewNetwork(t, origin.URL, "paris ~ core - egress")
	net.Link("paris", "core").
		Set(shaper.Shape{Delay: 50 * time.Millisecond})
		// the first chunk is cut before its interest comes
	net.Get("/film").IsFile(2 * C)
	first := net.Nodes["core"].Store.Get(net.Manifest("egress", "/film").ChunkID(0))
	defer first.Release()
	scene.Equal(t, "expiry", first.State().Expires, time.Time{})
}

func TestRouterCannotPassOneChunkOffAsAnother(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, scene.NoCache(config.Ingress))
	origin.File("/film", 3*C)
	net.Get("/film").IsFile(3 * C)
	m, held := net.Manifest("egress", "/film"), net.Nodes["router"].Store
	first := held.Get(m.ChunkID(0))
	defer first.Release()
	held.Put(m.ChunkID(1), first)
	net.Get("/film").IsFile(3 * C)
}

func TestSilentReplicaCostsOneRetry(t *testing.T) {
	t.Parallel()
	lengthy(t)
	_, net, m := twoReplicas(t, 4*C, overTLS)
	net.Get("/film").IsFile(4 * C)
	// Of the two equal paths to the egress, the one through east is in use.
	net.Nodes["east"].Store.Delete(m.ChunkID(2))
	net.Registered(m.ChunkID(2), "west")
	net.Link("paris", "west").Set(shaper.Shape{Cut: true})
	net.Get("/film").IsFile(4 * C)
	scene.Equal(t, "lagging replicas", net.Nodes["paris"].Metric("pull_retries_total", "lagging") > 0, true)
}

func TestEvictedChunksAreWithdrawn(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, everywhere, func(c *config.Config) { c.Cache = 1 * MiB })
	origin.File("/old", 2*C).File("/new", 16*C)
	net.Get("/old").IsFile(2 * C)
	id := net.Manifest("egress", "/old").ChunkID(0)
	net.Registered(id, "router")
	net.Get("/new").IsFile(16 * C)
	net.Registered(id)
}

func TestCachesOnTheWayWorkWithoutTheNRSAndRegisterAgain(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, everywhere, scene.NoCache(config.Ingress, config.Egress))
	origin.File("/film", 3*C).File("/other", 3*C)
	net.Get("/film").IsFile(3 * C)
	net.Nodes["nrs"].Close()
	net.Get("/film").IsFile(3 * C).CameFrom("router")
	net.Get("/other").IsFile(3 * C)
	net.Start("nrs")
	net.Registered(net.Manifest("egress", "/film").ChunkID(2), "router")
	net.Registered(net.Manifest("egress", "/other").ChunkID(2), "router")
}

func TestDrainingRouterWithdraws(t *testing.T) {
	t.Parallel()
	_, net, m := twoReplicas(t, 2*C)
	net.Nodes["west"].Drain(t.Context())
	scene.Equal(t, "ready", net.Nodes["west"].Ready() == nil, false)
	net.Registered(m.ChunkID(0), "east")
}
