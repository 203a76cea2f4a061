package ingress_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestPullsComeFromHomesReplicasOrTheEgress(t *testing.T) {
	const size = 6 * scene.C
	for _, placement := range []strategy.PlacementName{strategy.Pooled, "lce"} {
		origin := scene.NewOrigin(t).File("/f", size).Handle("/own", scene.Text(200, "own", "Cache-Control: private"))
		net := scene.NewNetwork(t, origin.URL, "paris - near - egress, lyon - near, lyon - other - egress",
			scene.NoCache(config.Ingress), func(c *config.Config) { c.Strategy.Placement = placement })
		net.Do("HEAD", "/f").Is(200)
		for _, ingress := range []string{"paris", "paris", "lyon", "lyon"} {
			net.At(ingress).Get("/f").IsFile(size)
		}
		net.Nodes["near"].Close()
		net.At("lyon").Get("/f").IsFile(size)
		origin.WasAsked(2)
		net.At("lyon").Get("/own").HasText("own")
		net.At("lyon").Open("POST", "/own", strings.NewReader("body")).Rest().HasText("own")
	}
}

func TestDamagedCopyIsDroppedAndFetchedAgain(t *testing.T) {
	for _, placement := range []strategy.PlacementName{strategy.Pooled, "lce"} {
		origin := scene.NewOrigin(t).File("/f", 2*scene.C)
		net := scene.Simple(
			t,
			origin.URL,
			scene.NoCache(config.Ingress),
			func(c *config.Config) { c.Strategy.Placement = placement },
		)
		net.Get("/f").IsFile(2 * scene.C)
		id := net.Finished("/f").ChunkID(1)
		if placement != strategy.Pooled {
			net.Registered(id, "router")
		}
		stored := net.Nodes["router"].Store.Get(id)
		damaged := bytes.Clone(stored.State().Segments[0].Data)
		stored.Release()
		damaged[100]++
		net.Nodes["router"].Store.Put(id, blob.Of(blob.Meta{}, damaged))
		net.Get("/f").IsFile(2 * scene.C)
		scene.Equal(t, "bad segments", net.Nodes["ingress"].Metric("pull_retries_total", "bad_segment"), 1)
	}
}
