package integration

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// viewOf waits until the view from a node satisfies a condition.
func viewOf(t *testing.T, from *scene.Node, what string, holds func(status.Network) bool) (view status.Network) {
	t.Helper()
	scene.Eventually(t, what+", seen from "+from.Config.Name, func() bool {
		view = from.Status(t.Context())
		return holds(view)
	})
	return view
}

func complains(text string) func(status.Network) bool {
	return func(view status.Network) bool { return strings.Contains(strings.Join(view.Problems, " "), text) }
}

func TestEveryNodeShowsTheWholeNetworkButOnlyGatewaysItsHosts(t *testing.T) {
	t.Parallel()
	slow(t)
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", 1000))
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", func(c *config.Config) {
		c.Sites = site.List{
			{Hosts: []site.Pattern{scene.Host}, Origins: c.Sites[0].Origins},
			{Hosts: []site.Pattern{"*.secret.test"}, Origins: c.Sites[0].Origins},
		}
		if c.Role != config.Egress {
			c.Sites = nil
		}
		if c.Role != config.Egress && c.Role != config.Ingress {
			c.Secrets.ContentKeys = nil
		}
	})
	edge := net.Edge("edge", []string{"paris"})
	for _, name := range []string{"paris", "lyon"} {
		scene.Eventually(t, name+" has learnt the sites", func() bool {
			net.At(name).Do("HEAD", "/probe", "Host: a.secret.test")
			return net.Nodes[name].Metric("site_requests_total", "*.secret.test") > 0
		})
		net.At(name).Get("/a").Is(200)
	}
	for range 2 {
		edge.Get("/a").Is(200)
	}
	for name, from := range net.Nodes {
		view := viewOf(t, from, "all figures", func(v status.Network) bool {
			return v.Hour.Sent == 4000 && v.Hour.Fetched == uint64(origin.Sent()) && len(v.Nodes) == 6 &&
				len(v.Problems) == 0
		})
		scene.Equal(t, "hits at the edge", view.Hour.Hits.Edge, 1)
		scene.Equal(t, "links", len(view.Links), 3)
		text, err := json.Marshal(view)
		scene.Must(t, err)
		gateway := slices.Contains([]string{"paris", "lyon", "egress"}, name)
		scene.Equal(t, name+" shows a host", strings.Contains(string(text)+view.Text(), ".test"), gateway)
		if gateway {
			scene.Equal(
				t,
				"the busiest site",
				fmt.Sprintf("%s %d %.0f", view.Sites[0].Site, view.Sites[0].Requests, view.Sites[0].Offload),
				"site.test 3 67",
			)
		}
	}
	kept, err := net.Nodes["core"].NRS.Reports(t.Context())
	scene.Must(t, err)
	for _, report := range kept {
		decoded, err := status.Decode(report.Content, report.Node, 0)
		scene.Must(t, err)
		scene.Equal(
			t,
			"a host travels in the clear",
			strings.Contains(fmt.Sprintf("%s%s", report.Content, decoded.Sealed), ".test"),
			false,
		)
	}
	net.Get("/", "Host: made-up.test").Is(421)
	scene.Equal(t, "requests for no site", net.Nodes["paris"].Metric("site_requests_total", "made-up.test"), 0)

	net.Nodes["edge"].Close()
	viewOf(t, net.Nodes["core"], "the edge is gone", complains("The edge edge has stopped"))
	net.Nodes["nrs"].Close()
	viewOf(t, net.Nodes["lyon"], "reports without the NRS", complains("The ingress paris can't reach the NRS"))
}

func TestStatusNamesGatewaysThatDiffer(t *testing.T) {
	t.Parallel()
	slow(t)
	net := scene.NewNetwork(t, "http://unused.test", "paris - core - egress1, r - core - egress2")
	core := net.Nodes["core"]
	viewOf(t, core, "no problem", func(v status.Network) bool { return len(v.Problems) == 0 })
	net.Reload("egress2", func(c *config.Config) {
		c.Sites = site.List{{Hosts: []site.Pattern{"b.test"}, Origins: c.Sites[0].Origins}}
	})
	viewOf(t, core, "other sites", complains("The sites of egress1 and egress2 differ."))
	net.Reload("paris", func(c *config.Config) { c.Secrets.ContentKeys = []keyfile.Key{keyfile.New()} })
	viewOf(t, core, "another key", complains("The content keys of egress1 and paris differ"))
	net.Nodes["r"].Close()
	viewOf(t, net.Nodes["nrs"], "a router has left", complains("The router r has stopped"))
}

func TestStatusCommandAndAMapOfAHundredNodes(t *testing.T) { // not beside others, which it would starve
	scene.Long(t)
	up := startUp(t, "--topology", "graph:91", "--router-cache", "8MiB", "--cache", "8MiB", "--transport", "tls")
	for range 4 {
		up.Get("/clips/3.bin").Is(200)
	}
	watching := scene.Spawn(t, "", "iecdn", "status", "--admin", up.admin, "--watch", "--json")
	scene.Eventually(t, "two looks", func() bool { return strings.Count(watching.Log.String(), "\n") >= 2 })
	watching.Kill()
	var view status.Network
	scene.Must(t, json.Unmarshal([]byte(strings.Split(watching.Log.String(), "\n")[1]), &view))
	scene.Equal(t, "nodes", len(view.Nodes) >= 100, true)
	scene.Equal(t, "offload", math.Round(view.Hour.Offload), 75)
	b := openBrowser(t, "http://"+up.admin)
	b.sees(`document.querySelectorAll(".node").length >= 99`)
	const apart = `[...document.querySelectorAll("svg text, svg rect")].map(e => e.getBoundingClientRect()).filter(r => r.width).every((a, i, all) =>
		all.slice(0, i).every(b => a.right <= b.left || b.right <= a.left || a.bottom <= b.top || b.bottom <= a.top))`
	for _, width := range []int64{1201, 391} {
		b.look("light", width)
		b.sees(apart)
	}
}
