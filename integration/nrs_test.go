package integration

import (
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestRestartWithoutTheNRSCostsNoBodyAndLosesNoPurge(t *testing.T) {
	t.Parallel()
	slow(t)
	for name, restarted := range map[string][]string{"power cut": {"egress", "router", "ingress"}, "ingress": {"ingress"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const objects, size = 10, 2 * C
			origin := scene.NewOrigin(t).
				Handle("*", scene.Version("any", size)).
				Handle("/purged", scene.Version("old", 10, `ETag: "same"`))
			net := scene.Simple(t, origin.URL, onDisk(t))
			fetchSet(origin, net.Client, objects, size)
			net.Get("/purged").Is(200)
			net.Purge(purge.Hard, purge.URL, scene.Host+"/purged")
			origin.Handle("/purged", scene.Version("new", 10, `ETag: "same"`))
			for _, name := range append([]string{"nrs"}, restarted...) {
				net.Nodes[name].Close()
			}
			for _, name := range restarted {
				net.Start(name)
			}
			names(t, net.Nodes["ingress"], "can't reach the NRS")
			before := len(origin.Requests())
			scene.Equal(t, "bodies while the NRS is away", fetchSet(origin, net.Client, objects, size), 0)
			net.Get("/purged").HasBody(scene.Bytes("new", 10))
			net.Start("nrs")
			net.Settle()
			scene.Equal(t, "bodies after its return", fetchSet(origin, net.Client, objects, size), 0)
			atMost(t, "requests for each object", float64(len(origin.Requests())-before-1)/objects, 1)
			isQuiet(t, net.Nodes["ingress"])
		})
	}
}

// listing gives nodes a list of NRS.
func (e *editions) listing(nodes []string, servers ...string) {
	for _, name := range nodes {
		e.net.Reload(name, func(c *config.Config) {
			c.NRS = nil
			for _, server := range servers {
				c.NRS = append(c.NRS, units.Address(e.net.Nodes[server].Addr))
			}
		})
	}
}

func TestSeparateNRSHealOrAreNamed(t *testing.T) {
	t.Parallel()
	e := newEditions(t)
	e.net.Add("nrs2", config.NRS)
	e.net.Add("nrs3", config.NRS)
	e.listing([]string{"paris", "lyon", "core", "egress"}, "nrs", "nrs2", "nrs3")
	e.works()
	e.net.Nodes["nrs"].Close()
	e.works()
	names(t, e.net.Nodes["paris"], "can't reach the NRS at "+e.net.Nodes["nrs"].Addr)
	e.net.Start("nrs")
	e.net.Nodes["lyon"].Close()
	e.net.Start("lyon")
	e.net.Settle()
	e.works()
	isQuiet(t, e.net.Nodes["paris"])

	e.listing([]string{"lyon"}, "nrs3", "nrs")
	names(t, e.net.Nodes["paris"], "follow different purge logs")
	scene.Equal(t, "a purge that reaches one half succeeds", e.purge("paris", "/a"), false)
}

func TestPurgeTriesTheNextNRSAndStatusShowsAll(t *testing.T) {
	t.Parallel()
	slow(t)
	e := newEditions(t, onRedis(scene.StartRedis(t).Addr))
	e.net.Add("nrs2", config.NRS)
	e.listing([]string{"paris", "lyon", "core", "egress"}, "nrs", "nrs2")
	e.works()
	viewOf(t, e.net.Nodes["paris"], "both", well(6))
	e.net.Nodes["nrs"].Close()
	scene.Equal(t, "the next purge succeeds", e.purge("paris", "/a"), true)
	names(t, e.net.Nodes["paris"], "The nrs nrs has stopped")
	e.net.Start("nrs")
	isQuiet(t, e.net.Nodes["paris"])
}

func TestStatusNamesALinkThatIsCutOneWay(t *testing.T) {
	t.Parallel()
	slow(t)
	origin := scene.NewOrigin(t)
	net := scene.NewNetwork(t, origin.URL, meshed(2), func(c *config.Config) { c.DeadAfter = 2 * time.Second })
	net.Link("ingress", "r0").Set(shaper.Shape{Mute: true})
	names(t, net.Nodes["r1"], "ingress can't reach its neighbour")
	net.Link("ingress", "r0").Set(shaper.Shape{})
	isQuiet(t, net.Nodes["r1"])
}
