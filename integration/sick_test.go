package integration

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// names waits until the view from a node has a problem, and checks that this takes at most 10 s on an idle machine.
func names(t *testing.T, from *scene.Node, problem string) {
	t.Helper()
	began := time.Now()
	viewOf(t, from, problem, complains(problem))
	t.Logf("named after %.1f s: %s", time.Since(began).Seconds(), problem)
	if os.Getenv("IECDN_TEST_QUIET") != "" {
		atMost(t, "seconds until status names it", time.Since(began).Seconds(), 10)
	}
}

func isQuiet(t *testing.T, from *scene.Node) {
	t.Helper()
	viewOf(t, from, "no problem", func(v status.Network) bool { return len(v.Problems) == 0 })
}

// meshed returns the paths of routers that have links to the ingress, the egress and each other. Those of r0 can be shaped.
func meshed(routers int) string {
	paths := []string{"ingress ~ r0 ~ egress"}
	for i := 1; i < routers; i++ {
		paths = append(paths, fmt.Sprintf("ingress - r%d - egress, r%[1]d ~ r0", i))
		for j := 1; j < i; j++ {
			paths = append(paths, fmt.Sprintf("r%d - r%d", i, j))
		}
	}
	return strings.Join(paths, ",")
}

func TestStalledSiteLeavesTheOthersAlone(t *testing.T) {
	t.Parallel()
	slow(t)
	const downloads, size = 1300, 300 * KiB
	resume := make(gate)
	stalling := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scene.Set(w, "Cache-Control: max-age=600", `ETag: "a"`, fmt.Sprint("Content-Length: ", 8*MiB))
		scene.Send(w, make([]byte, 100*KiB))
		resume.wait(r)
	})
	healthy := scene.NewOrigin(t).Handle("*", scene.Version("any", size))
	net := scene.Simple(t, healthy.URL, onlyRouters(), fullChunks, func(c *config.Config) {
		a := site.Site{
			Hosts:   []site.Pattern{"a.test"},
			Origins: []site.Origin{{Scheme: "http", Host: stalling.Listener.Addr().String()}},
		}
		c.Sites = append(c.Sites, a)
	})
	ctx, leave := context.WithCancel(t.Context())
	scene.Together(downloads, func(i int) {
		_, _ = net.Try(ctx, "GET", fmt.Sprint("/", i), nil, "Host: a.test") //nolint:bodyclose // by leave
	})
	fetchSet(healthy, net.Client, 20, size)
	scene.Equal(t, "the share of the other site that is fetched again", fetchSet(healthy, net.Client, 20, size), 0)
	names(t, net.Nodes["ingress"], "of a.test stalls")
	names(t, net.Nodes["router"], "trouble with a site")
	atMost(t, "MiB charged", net.Nodes["ingress"].Metric("response_memory_bytes")/MiB, 256)
	leave()
	stalling.Stop()
	scene.Eventually(
		t,
		"all memory is back",
		func() bool { return net.Nodes["ingress"].Metric("response_memory_bytes") == 0 },
	)
}

func TestStalledDownloadsGoOnWholeWhenMemoryIsShort(t *testing.T) {
	t.Parallel()
	slow(t)
	const downloads = 24
	resume, body := make(gate), scene.Bytes("any", 3*MiB)
	origin := scene.NewOrigin(t).
		Handle("*", inTwoParts(body, 100*KiB, resume, "Cache-Control: max-age=600", `ETag: "a"`, fmt.Sprint("Content-Length: ", len(body))))
	net := scene.Simple(t, origin.URL, fullChunks, func(c *config.Config) { c.ResponseMemory = 16 * MiB })
	var responses []*scene.Response
	for i := range downloads {
		responses = append(responses, net.Open("GET", fmt.Sprint("/", i), nil).Is(200))
		scene.Eventually(t, "only what has arrived is charged", func() bool {
			return net.Nodes["ingress"].Metric("response_memory_bytes") <= 12*MiB
		})
	}
	resume.open()
	scene.Together(downloads, func(i int) { responses[i].Rest().HasBody(body) })
}

func TestSickOriginIsProbedWhileStaleCopiesGoOut(t *testing.T) {
	t.Parallel()
	slow(t)
	silent := func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
	for name, sick := range map[string]http.HandlerFunc{"silent": silent, "503": scene.Text(503, "down")} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const expired = "Cache-Control: max-age=0, stale-if-error=600"
			origin, net := simple(t, scene.Site(func(s *site.Site) { s.ResponseTimeout = time.Second }))
			origin.Handle("*", scene.Text(200, "old", expired, `ETag: "old"`))
			askAll := func() {
				for i := range 50 {
					net.Get(fmt.Sprint("/", i)).Is(200).HasText("old")
				}
			}
			askAll()
			origin.Handle("*", sick)
			askAll()
			atMost(t, "requests to the sick origin", float64(len(origin.Requests())-50), 8)
			names(t, net.Nodes["ingress"], "finds that the origin "+origin.URL)
			origin.Handle("*", scene.Text(200, "new", expired, `ETag: "new"`))
			scene.Eventually(t, "a probe finds it", func() bool { return string(net.Get("/1").Data) == "new" })
			net.Get("/2").HasText("new")
			isQuiet(t, net.Nodes["ingress"])
		})
	}
}

func TestOverloadedOriginIsNotAskedByEveryRequestAndStatusSeesTheJumps(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, net := simple(t)
	origin.File("/<b>", 1000).File("/well", 10).Handle("/down", scene.Text(503, "down"))
	for range 30 {
		net.Get("/<b>?secret=1").Is(200)
	}
	for range 50 {
		net.Get("/down").Is(503)
	}
	atMost(t, "requests for what it refuses", float64(requestsFor(origin, "/down")), 15)
	net.Get("/well").IsFile(10)
	names(t, net.Nodes["egress"], "with 5xx")
	isQuiet(t, net.Nodes["ingress"])
	for range 20 {
		net.Get("/missing").Is(404)
	}
	names(t, net.Nodes["ingress"], "with 4xx")
	view := net.Nodes["ingress"].Status(t.Context())
	scene.Equal(t, "the health", view.Origins[0].Health, "well")
	scene.Equal(
		t,
		"a URL without its query",
		slices.Contains(view.Costs, traffic.Cost{URL: "site.test/%3Cb%3E", Requests: 1, Bytes: 1000}),
		true,
	)
	scene.Equal(t, "errors in the plot", view.Minutes[59].Errors+view.Minutes[58].Errors, 50)
}

func TestSlowRouterLosesItsShareUntilItIsFastAgain(t *testing.T) {
	slow(t) // not parallel, since a busy machine makes every router slow
	const objects, size, clients = 60, 2 * MiB, 8
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", size))
	net := scene.NewNetwork(
		t,
		origin.URL,
		meshed(3),
		onlyRouters(),
		fullChunks,
		func(c *config.Config) { c.Cache *= 4 },
	)
	fetchSet(origin, net.Client, objects, size)
	shape := func(rate int64) {
		for _, ends := range [][2]string{{"ingress", "r0"}, {"r0", "egress"}, {"r1", "r0"}, {"r2", "r0"}} {
			net.Link(ends[0], ends[1]).Set(shaper.Shape{Rate: rate})
		}
	}
	shape(1e6)
	var late atomic.Int64
	want := scene.Bytes("any", size)
	scene.Together(clients, func(client int) {
		for i := range objects {
			began := time.Now()
			net.Get(fmt.Sprint("/", (i+7*client)%objects)).HasBody(want)
			if time.Since(began) > 2*time.Second {
				late.Add(1)
			}
		}
	})
	atMost(t, "the share of requests that take over 2 s", float64(late.Load())/(clients*objects), 0.02)
	names(t, net.Nodes["r1"], "finds the router r0 slow")
	scene.Equal(
		t,
		"times that it was found slow",
		strings.Count(net.Nodes["ingress"].Log.String(), "a router is slow"),
		1,
	)
	shape(0)
	isQuiet(t, net.Nodes["ingress"])
	before := net.Nodes["r0"].Metric("router_interests_total", "hit")
	fetchSet(origin, net.Client, objects, size)
	scene.Equal(
		t,
		"it has its share back",
		net.Nodes["r0"].Metric("router_interests_total", "hit") > before+objects/6,
		true,
	)
}

func TestRouterAnnouncesOnlyTheStorageThatWorks(t *testing.T) {
	t.Parallel()
	slow(t)
	const objects, size = 300, C
	origin, dirs := scene.NewOrigin(t).Handle("*", scene.Version("any", size)), t.TempDir()
	obstacle := scene.Write(t, dirs, "r0/router-cache", "a file in the place of its folder")
	net := scene.NewNetwork(t, origin.URL, meshed(3), onlyRouters(), func(c *config.Config) {
		if c.Role == config.Router {
			c.Cache, c.Disk, c.DataDir = MiB, 64*MiB, units.Path(filepath.Join(dirs, c.Name))
		}
	})
	names(t, net.Nodes["ingress"], "r0 can't write to the disk")
	offers := func(bytes int64) func() bool {
		return func() bool { return net.Nodes["ingress"].Mesh.Table().Routes["r0"].Storage == bytes }
	}
	scene.Eventually(t, "it offers its memory", offers(MiB))
	fetchSet(origin, net.Client, objects, size)
	atMost(t, "the origin's share of the second pass", fetchSet(origin, net.Client, objects, size), 0.02)
	scene.Must(t, errors.Join(os.Remove(obstacle), os.Mkdir(obstacle, 0o700)))
	scene.Eventually(t, "it offers its disk", offers(64*MiB))
	isQuiet(t, net.Nodes["ingress"])
}

func TestFourRoutersThatJoinAtOnceFillFromThePool(t *testing.T) {
	t.Parallel()
	slow(t)
	const objects, size = 150, 2 * C
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", size))
	net := scene.NewNetwork(t, origin.URL, meshed(2), onlyRouters())
	fetchSet(origin, net.Client, objects, size)
	for i := 2; i < 6; i++ {
		name := fmt.Sprint("r", i)
		net.Add(name, config.Router)
		net.Connect(name, "egress")
		net.Connect("ingress", name)
		for j := range i {
			net.Connect(name, fmt.Sprint("r", j))
		}
	}
	net.Settle()
	atMost(t, "the origin's share", fetchSet(origin, net.Client, objects, size), 0.02)
}

// stored returns the bytes that the running routers hold.
func stored(net *scene.Network) (sum int64) {
	for _, n := range net.Nodes {
		if n.Config.Role == config.Router && n.Ready() == nil {
			used, _ := n.Store.Usage()
			sum += used
		}
	}
	return sum
}

func TestSparesStandInForOneLostRouterAfterAnother(t *testing.T) {
	t.Parallel()
	slow(t)
	for _, size := range []int{20 * KiB, 3 * C} {
		for tier, where := range map[string]scene.Adjust{"memory": func(*config.Config) {}, "disk": onDisk(t)} {
			t.Run(fmt.Sprint(size, " in ", tier), func(t *testing.T) {
				t.Parallel()
				const objects = 100
				origin := scene.NewOrigin(t).Handle("*", scene.Version("any", int64(size)))
				net := scene.NewNetwork(t, origin.URL, meshed(4), onlyRouters(), where, func(c *config.Config) {
					if c.Role != config.Router {
						c.DataDir = ""
					}
				})
				fetchSet(origin, net.Client, objects, size)
				for _, lost := range []string{"r1", "r2"} {
					scene.Eventually(t, "there are spares", func() bool { return hasSpares(net, objects, size) })
					net.Nodes[lost].Close()
					atMost(t, "the origin's share", fetchSet(origin, net.Client, objects, size), 0.02)
				}
			})
		}
	}
}

// hasSpares reports whether two running routers hold each manifest, and their stores twice the bytes.
func hasSpares(net *scene.Network, objects, size int) bool {
	for i := range objects {
		holders := 0
		for _, n := range net.Nodes {
			if held, ok := n.Store.(store.Listed); ok && n.Ready() == nil &&
				held.Has(manifest.URLID(fmt.Sprint("http://site.test/", i))) {
				holders++
			}
		}
		if holders < 2 {
			return false
		}
	}
	return stored(net) >= int64(2*objects*size)
}

func TestSparesTakeNoOffloadFromAFullPool(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	const size, requests = 32 * KiB, 12000
	missed := func(paths string) (share, spared float64) {
		origin := scene.NewOrigin(t).Handle("*", scene.Version("any", size))
		net := scene.NewNetwork(t, origin.URL, paths, onlyRouters(), func(c *config.Config) { c.Cache /= 16 })
		zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 5, 3000)
		for range requests {
			net.Get(fmt.Sprint("/", zipf.Uint64())).Is(200)
		}
		return float64(len(origin.Requests())) / requests, summed(net, "router_spare_bytes_total")
	}
	with, spared := missed(meshed(3))
	without, none := missed("ingress - r0 - egress, ingress - r1 - egress, ingress - r2 - egress")
	scene.Equal(t, "only routers with links between them make spares", spared > 0 && none == 0, true)
	atMost(t, "points of offload that spares take", 100*(with-without), 0.5)
}
