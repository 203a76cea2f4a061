package integration

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// onlyRouters leaves the caching to the pool.
func onlyRouters() scene.Adjust { return scene.NoCache(config.Ingress, config.Egress) }

// fetchSet gets /0 and so on, and returns the share of their bytes that came from the origin.
func fetchSet(origin *scene.Origin, client *scene.Client, objects, size int) float64 {
	before, want := origin.Sent(), scene.Bytes("any", size)
	for i := range objects {
		client.Get(fmt.Sprint("/", i)).Is(200).HasBody(want)
	}
	return float64(origin.Sent()-before) / float64(objects*size)
}

func atMost(t *testing.T, what string, got, limit float64) {
	t.Helper()
	t.Logf("%s: %.3f", what, got)
	if got > limit {
		t.Errorf("%s is %.3f, more than %.3f", what, got, limit)
	}
}

func TestFourRoutersHoldWhatNoneCouldAlone(t *testing.T) {
	t.Parallel()
	for _, size := range []int{4 * MiB, 32 * KiB} {
		for _, tier := range []string{"memory", "disk"} {
			t.Run(fmt.Sprint(units.Size(size), " in ", tier), func(t *testing.T) {
				if size < MiB { // thousands of requests
					scene.Long(t)
				}
				origin := scene.NewOrigin(t).Handle("*", scene.Version("any", int64(size)))
				flags := []string{"--origin", origin.URL, "--routers", "4", "--cache", "0", "--egress-cache", "0"}
				if tier == "memory" {
					flags = append(flags, "--router-cache", "32MiB")
				} else {
					flags = append(flags, "--router-cache", "1MiB", "--disk", "32MiB", "--data-dir", t.TempDir())
				}
				up, objects := startUp(t, flags...), 80*MiB/size
				fetchSet(origin, up.Client, objects, size)
				fetchSet(origin, up.Client, objects, size)
				atMost(t, "the origin's share of the third pass", fetchSet(origin, up.Client, objects, size), 0.1)
				if tier == "disk" {
					up.Stop()
					up = startUp(t, flags...)
					atMost(t, "its share after a restart", fetchSet(origin, up.Client, objects, size), 0.1)
				}
			})
		}
	}
}

func TestFirstChunkComesWithItsManifest(t *testing.T) {
	t.Parallel()
	const size = C - 1
	origin := scene.NewOrigin(t).File("/f", size)
	net := scene.NewNetwork(t, origin.URL, "paris - relay - home - egress, lyon - relay, nice - relay", onlyRouters(),
		func(c *config.Config) {
			if c.Name == "relay" {
				c.Cache = 0
			}
		})
	interestsOf := func(ingress string) float64 {
		before := net.Nodes["relay"].Metric("router_interests_total", "forwarded")
		net.At(ingress).Get("/f").IsFile(size)
		net.Finished("/f")
		return net.Nodes["relay"].Metric("router_interests_total", "forwarded") - before
	}
	atMost(t, "interests when cold, with one for the finished manifest if the body is late", interestsOf("paris"), 2)
	scene.Equal(t, "interests when the home has both", interestsOf("lyon"), 1)
	scene.Equal(t, "requests to the origin", len(origin.Requests()), 1)
	net.Evict(net.Manifest("egress", "/f").ChunkID(0))
	scene.Equal(t, "interests when the home has only the manifest", interestsOf("nice"), 1)
	scene.Equal(t, "the refill", origin.Last().Header.Get("Range"), fmt.Sprint("bytes=0-", size-1))
}

func TestEightIngressesCostOneFetchAndThenOneRevalidation(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for _, size := range []int{100, 3 * C} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			origin := scene.NewOrigin(t)
			file := scene.Version("v1", int64(size), "Cache-Control: max-age=3")
			origin.Handle("/f", func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("If-None-Match") != "" { // so that the others find it fresh
					w.Header().Set("Cache-Control", "max-age=3600")
					w.WriteHeader(http.StatusNotModified)
					return
				}
				file(w, r)
			})
			paths := []string{"in0 - r0 - core - egress", "r1 - core", "r2 - core"}
			for i := 1; i < 8; i++ {
				paths = append(paths, fmt.Sprintf("in%d - r%d", i, i%3))
			}
			net := scene.NewNetwork(t, origin.URL, strings.Join(paths, ","), onlyRouters())
			askAll := func() {
				scene.Together(
					8,
					func(i int) { net.At(fmt.Sprint("in", i)).Get("/f").HasBody(scene.Bytes("v1", size)) },
				)
			}
			askAll()
			scene.Equal(t, "requests to the origin", len(origin.Requests()), 1)

			id := manifest.URLID("http://" + scene.Host + "/f")
			home := net.Nodes["in0"].Home("http://"+scene.Host+"/f", 0)
			scene.Eventually(t, "the home's manifest has expired", func() bool {
				stored := net.Nodes[string(home)].Store.Get(id)
				defer stored.Release()
				return time.Now().After(stored.State().StaleAt)
			})
			forgetManifest(net, id, home)
			askAll()
			scene.Equal(t, "requests to the origin", len(origin.Requests()), 2)
			scene.Equal(t, "bytes from the origin", origin.Sent(), int64(size))
		})
	}
}

// forgetManifest drops a manifest from every node but one.
func forgetManifest(net *scene.Network, id manifest.ID, but transport.NodeName) {
	for _, n := range net.Nodes {
		if n.Catalog != nil {
			if o := n.Catalog.Get(id); o != nil {
				n.Catalog.Drop(id, o.Version)
			}
		} else if n.Store != nil && n.Name() != but {
			n.Store.Delete(id)
		}
	}
}

func TestHomesExpiredCopyStandsInForAFailingOrigin(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).
		Handle("/f", scene.Text(200, "old", "Cache-Control: max-age=0, stale-if-error=60", `ETag: "a"`))
	net := scene.NewNetwork(t, origin.URL, "paris - home - egress, lyon - home", onlyRouters())
	net.Get("/f").HasText("old")
	origin.Handle("/f", scene.Text(503, "down"))
	net.At("lyon").Get("/f").Is(200).HasText("old")
	scene.Equal(t, "requests to the origin", len(origin.Requests()), 2)
}

func warmFive(t *testing.T, objects, size int) (*scene.Origin, *scene.Network) {
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", int64(size)))
	var paths []string
	for i := range 5 {
		paths = append(paths, fmt.Sprintf("ingress - r%d - egress", i))
	}
	net := scene.NewNetwork(t, origin.URL, strings.Join(paths, ","), onlyRouters())
	fetchSet(origin, net.Client, objects, size)
	return origin, net
}

func TestNewRouterFillsFromTheFormerHomes(t *testing.T) {
	t.Parallel()
	slow(t)
	const objects, size = 150, 2 * C
	origin, net := warmFive(t, objects, size)
	scene.Equal(t, "the origin's share when warm", fetchSet(origin, net.Client, objects, size), 0)

	net.Add("r5", config.Router)
	net.Connect("r5", "egress")
	net.Connect("ingress", "r5")
	for i := range 5 {
		net.Connect(fmt.Sprint("r", i), "r5")
	}
	net.Settle()
	atMost(t, "the origin's share after one has joined", fetchSet(origin, net.Client, objects, size), 0.05)
	if used, _ := net.Nodes["r5"].Store.Usage(); used < objects*size/12 {
		t.Errorf("the new router holds only %d bytes", used)
	}
}

func TestLosingARouterCostsOnlyItsShare(t *testing.T) {
	t.Parallel()
	slow(t)
	const objects, size = 150, 2 * C
	origin, net := warmFive(t, objects, size)
	net.Nodes["r2"].Close()
	atMost(t, "the origin's share after one has died", fetchSet(origin, net.Client, objects, size), 0.25)
	atMost(t, "its share once they have new homes", fetchSet(origin, net.Client, objects, size), 0.02)
}

func TestFarRoutersAndOtherPoolsAreNoHomes(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t)
	named := func(c *config.Config) {
		if c.Name == "lyon" || c.Name == "rlocal" {
			c.Pool = "lyon"
		}
	}
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core, rlocal - core, rfar ~ core", named)
	homes := func(ingress string) map[transport.NodeName]bool {
		found := map[transport.NodeName]bool{}
		for index := range int64(200) {
			found[net.Nodes[ingress].Home("http://a/", index)] = true
		}
		return found
	}
	scene.Equal(t, "homes of an ingress without a pool's name", len(homes("paris")), 3)
	scene.Equal(t, "homes of one with a name", fmt.Sprint(homes("lyon")), "map[rlocal:true]")
	net.Nodes["rfar"].Close()
	net.Link("rfar", "core").Set(shaper.Shape{Delay: 50 * time.Millisecond})
	net.Start("rfar")
	scene.Eventually(t, "the far router is back, and no home", func() bool {
		return net.Nodes["paris"].Mesh.Table().Routes["rfar"].Delay > 90*time.Millisecond && !homes("paris")["rfar"]
	})
}

func TestOnlyCopiesAwayFromHomeAreRegistered(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).File("/f", 8*C)
	net := scene.NewNetwork(t, origin.URL, "paris - near - far - egress", onlyRouters())
	net.Get("/f").IsFile(8 * C)
	net.Get("/f").IsFile(8 * C)
	m := net.Manifest("egress", "/f")
	for index := range m.Chunks() {
		if net.Nodes["paris"].Home(m.URL, index) == "far" {
			net.Registered(m.ChunkID(index), "near")
		} else {
			net.Registered(m.ChunkID(index))
		}
	}
	origin.WasAsked(1)
}

func TestPoolServesWhileNoEgressIsUp(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).File("/f", 8*C)
	net := scene.NewNetwork(t, origin.URL, "paris - a - b - egress, lyon - a", onlyRouters())
	net.Get("/f").IsFile(8 * C)
	net.Finished("/f")
	net.Nodes["egress"].Close()
	scene.Eventually(t, "the egress is missed", func() bool { return net.Nodes["lyon"].Ready() != nil })
	net.At("lyon").Get("/f").IsFile(8 * C).CameFrom("router")
}
