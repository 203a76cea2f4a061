package integration

import (
	"fmt"
	"net/http"
	"path/filepath"
	"sync"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

func onDisk(t *testing.T) scene.Adjust {
	dir := t.TempDir()
	return func(c *config.Config) { c.DataDir, c.Disk = units.Path(filepath.Join(dir, c.Name)), 64*MiB }
}

// edition serves other bytes for each seed, always under the same ETag.
func edition(seed string, size int) http.HandlerFunc {
	return scene.Version(seed, int64(size), `ETag: "same"`, "Surrogate-Key: red blue", "Vary: Colour")
}

func TestPurgedObjectIsGoneEverywhere(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t)
		net, warm := on.places(t, origin.URL, trustLoopback)
		cold := net.Client
		if on.is(roles) {
			net.Add("nice", config.Ingress)
			net.Connect("nice", "core")
			net.Settle()
			cold = net.At("nice")
		}
		origin.File("/kept", 10)
		net.Get("/kept")
		for i, c := range []struct {
			kind  purge.Kind
			value string
		}{{purge.URL, "site.test/dir/0"}, {purge.Prefix, "site.test/dir/"}, {purge.Tag, "blue"}} {
			path, size := fmt.Sprint("/dir/", i), []int{100, 3 * C, 2 * C}[i]
			check := func(seed string, clients ...*scene.Client) {
				t.Helper()
				for _, client := range clients {
					for _, variant := range []string{"Colour: a", "Colour: b", "X-Forwarded-Proto: https"} {
						client.Get(path, variant).HasBody(scene.Bytes(seed, size))
					}
				}
			}
			origin.Handle(path, edition("old", size))
			check("old", warm...)
			origin.Handle(path, edition("new", size))
			check("old", warm...)
			net.Purge(purge.Hard, c.kind, c.value)
			check("new", cold) // it has no copy, and the router offers the old one
			check("new", warm[2], warm[1], warm[0])
		}
		net.Get("/kept").IsHit()
	})
}

func TestSoftPurgeRevalidates(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.File("/film", 3*C)
		net.Get("/film").IsFile(3 * C)
		net.Purge(purge.Soft, purge.URL, "site.test/film")
		net.Get("/film").IsFile(3*C).Says("Cache-Status", "fwd-status=304")
		net.Get("/film").IsHit()
		origin.SentAtMost(3 * C)
	})
}

func TestPurgeCatchesAFillInFlight(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for name, sent := range map[string]int{"before its head": -1, "in its body": C + 5} {
			t.Run(name, func(t *testing.T) {
				origin := scene.NewOrigin(t)
				net, clients := on.places(t, origin.URL)
				far := clients[2]
				busy := map[string]string{roles.name: "edge", oneNode.name: "n0", threeNodes.name: "n2"}[on.name]
				old := scene.Bytes("old", 3*C)
				rest := make(gate)
				origin.Handle("/film", func(w http.ResponseWriter, r *http.Request) {
					if sent < 0 {
						rest.wait(r)
					}
					inTwoParts(old, max(sent, 0), rest)(w, r)
				})
				var wg sync.WaitGroup
				wg.Go(func() { far.Get("/film").HasBody(old) })
				scene.Eventually(
					t,
					"the fill has begun",
					func() bool { return len(origin.Requests()) == 1 && origin.Sent() >= int64(sent) },
				)
				origin.Handle("/film", scene.Version("new", 3*C, `ETag: "1"`))
				net.Purge(purge.Hard, purge.URL, "site.test/film")
				for _, client := range []*scene.Client{far, net.Client} {
					wg.Go(func() { client.Get("/film").HasBody(scene.Bytes("new", 3*C)) })
				}
				scene.Eventually(
					t,
					"both have asked",
					func() bool { return net.Nodes[busy].Metric("http_connections") >= 2 },
				)
				rest.open()
				wg.Wait()
				far.Get("/film").HasBody(scene.Bytes("new", 3*C))
				net.Get("/film").HasBody(scene.Bytes("new", 3*C))
			})
		}
	})
}

func TestPurgeOutlivesRestartsAndReachesThoseWhoWereAway(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).Handle("/film", edition("old", 3*C)).File("/kept", 3*C)
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", onDisk(t))
	net.Edge("edge", []string{"paris"})
	fronts := []string{"edge", "lyon", "paris"}
	for _, name := range fronts {
		net.At(name).Get("/film").HasBody(scene.Bytes("old", 3*C))
		net.At(name).Get("/kept").IsFile(3 * C)
	}
	net.Nodes["lyon"].Close()
	origin.Handle("/film", edition("new", 3*C))
	result, err := net.Nodes["paris"].Purge(
		t.Context(),
		[]purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: "red"}},
	)
	scene.Must(t, err)
	scene.Equal(t, "result", fmt.Sprint(result), "{[edge egress paris] [lyon] []}")

	all := []string{"nrs", "egress", "core", "paris", "lyon", "edge"}
	for _, name := range all {
		net.Nodes[name].Close()
	}
	for _, name := range all {
		net.Start(name)
	}
	for _, name := range fronts {
		net.At(name).Get("/film").HasBody(scene.Bytes("new", 3*C))
		net.At(name).Get("/kept").IsFile(3*C).Says("Cache-Status", "hit")
	}
	origin.WasAsked(3)
}

func TestBusyAPIDoesNotFloodTheLog(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("*", scene.Text(200, "done")).File("/cached", 10)
		for i := range 300 {
			net.Do("POST", fmt.Sprint("/orders/", i)).Is(200)
		}
		net.Get("/cached")
		net.Do("POST", "/cached")
		position := func() float64 { return net.Front().Metric("purge_log_position") }
		scene.Eventually(t, "the cached URL is logged", func() bool { return position() > 0 })
		scene.Equal(t, "few entries", position() <= 3, true)
	})
}
