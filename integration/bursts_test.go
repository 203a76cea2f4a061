package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"path"
	"strconv"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/lab/sim"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/manifest"
)

// storage is where a test's routers keep most.
type storage string

const (
	inMemory storage = "in memory"
	onDisks  storage = "on disk"
)

// anySize serves /NAME/SIZE.
func anySize(t *testing.T) *scene.Origin {
	content := scene.Bytes("any", 8*MiB)
	return scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(path.Base(r.URL.Path))
		scene.Set(w, "Cache-Control: max-age=3600", `ETag: "any"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content[:size]))
	})
}

// poolOfThree has so many bytes in all. The ingress has a tenth more.
func poolOfThree(t *testing.T, origin *scene.Origin, where storage, total int64) *scene.Network {
	return scene.NewNetwork(t, origin.URL, "paris - r1 - egress, paris - r2 - egress, paris - r3 - egress",
		func(c *config.Config) {
			share := units.Size(total / 3)
			switch {
			case c.Role == config.Ingress:
				c.Cache = units.Size(total / 10)
			case c.Role != config.Router:
				c.Cache = 0
			case where == inMemory:
				c.Cache = share
			default:
				c.Cache, c.Disk, c.DataDir = share/16, share, units.Path(t.TempDir())
			}
		})
}

func TestNewObjectLeavesTheOriginOnceWhenCachesAreFull(t *testing.T) {
	t.Parallel()
	const total = 24 * MiB
	for _, size := range []int{32 * KiB, 256 * KiB} {
		for _, where := range []storage{inMemory, onDisks} {
			t.Run(fmt.Sprint(units.Size(size), " ", where), func(t *testing.T) {
				if size == 32*KiB { // thousands of requests
					scene.Long(t)
				}
				origin := anySize(t)
				net := poolOfThree(t, origin, where, total)
				for i := range 5 * 3 * total / 2 / size {
					net.Get(fmt.Sprintf("/old%d/%d", i%(3*total/2/size), size)).Is(200)
				}
				before := origin.Sent()
				for i := range 4 * 20 {
					net.Get(fmt.Sprintf("/new%d/%d", i/4, size)).HasBody(scene.Bytes("any", size))
				}
				scene.Equal(t, "bytes from the origin", origin.Sent()-before, int64(20*size))
			})
		}
	}
}

func summed(net *scene.Network, metric string) (sum float64) {
	for _, n := range net.Nodes {
		sum += n.Metric(metric)
	}
	return sum
}

func TestWornDiskTakesANewWorkingSetAtOnce(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	const total, size = 48 * MiB, 100 * KiB
	origin := anySize(t)
	net := poolOfThree(t, origin, onDisks, total)
	for i := range 5 * total / size {
		net.Get(fmt.Sprintf("/old%d/%d", i, size))
		net.Get(fmt.Sprintf("/favourite%d/%d", i%200, size))
	}
	pass := func() float64 {
		before := origin.Sent()
		for i := range total / 2 / size {
			net.Get(fmt.Sprintf("/new%d/%d", i, size)).Is(200)
		}
		return float64(origin.Sent()-before) / (total / 2)
	}
	pass()
	atMost(t, "the origin's share of the second pass", pass(), 0.02)
	written := summed(net, "disk_written_bytes_total") / float64(origin.Sent())
	atMost(t, "bytes written for each one fetched", written, 1.5)
	atMost(t, "bytes fetched for each one written", 1/written, 1.05)
}

// scaledDown is the start of a workload, with objects of about 48 KiB.
type scaledDown struct {
	requests []workload.Request
	unique   int64
}

func scaleDown(w workload.Workload, requests int) (s scaledDown) {
	var asked int64
	for r := range w.Requests(1) {
		if len(s.requests) == requests {
			break
		}
		s.requests = append(s.requests, r)
		asked += r.Size
	}
	seen := make(map[uint64]bool)
	for i := range s.requests {
		r := &s.requests[i]
		r.Size = min(8*MiB, max(KiB, r.Size*48*KiB*int64(requests)/asked))
		if !seen[r.Object] {
			s.unique += r.Size
		}
		seen[r.Object] = true
	}
	return s
}

// replay returns the bytes that were asked for.
func (s scaledDown) replay(net *scene.Network) (asked int64) {
	for _, r := range s.requests {
		net.Get(fmt.Sprintf("/%d/%d", r.Object, r.Size)).Is(200)
		asked += r.Size
	}
	return asked
}

func (s scaledDown) missedByLRU(size int64) (missed int64) {
	lru := eviction.NewCache(
		size,
		eviction.LeastRecent(),
		func() time.Duration { return 0 },
		func(manifest.ID, bool) {},
	)
	for _, r := range s.requests {
		id := manifest.URLID(fmt.Sprint(r.Object))
		if _, hit := lru.Get(id); !hit {
			missed += r.Size
			lru.Put(id, true, r.Size)
		}
	}
	return missed
}

// A disk is to be no worse than LRU either.
// It falls short by what docs/strategies.md states, and must not fall further.
func TestBurstTracesCostTheOriginWhatOneLRUWould(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	limits := map[storage]float64{inMemory: 1, onDisks: 1.07}
	for _, name := range []string{"burst-video", "burst-downloads", "burst-web"} {
		for _, where := range []storage{inMemory, onDisks} {
			t.Run(fmt.Sprint(name, " ", where), func(t *testing.T) {
				log, _, err := workload.Logs{Paths: []string{scene.Shared(t, "traces/"+name+".csv.gz")}}.Read()
				scene.Must(t, err)
				trace, origin := scaleDown(log, 20_000), anySize(t)
				total := trace.unique / 20
				net := poolOfThree(t, origin, where, total)
				trace.replay(net)
				fetched := float64(origin.Sent())
				atMost(
					t,
					"the origin's bytes over those with LRU",
					fetched/float64(trace.missedByLRU(total)),
					limits[where],
				)
				atMost(t, "bytes written for each one fetched", summed(net, "disk_written_bytes_total")/fetched, 1.5)
			})
		}
	}
}

func TestStatusEstimatesTheOffloadOfTwiceTheStorage(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	bursts := sim.DefaultBursts(40_000, 10)
	trace := scaleDown(bursts, 6000)
	offloadWith := func(total int64) (*scene.Network, float64) {
		origin := anySize(t)
		net := poolOfThree(t, origin, inMemory, total)
		asked := trace.replay(net)
		return net, 100 * (1 - float64(origin.Sent())/float64(asked))
	}
	net, now := offloadWith(trace.unique / 20)
	_, twice := offloadWith(trace.unique / 10)
	admin := scene.NewClient(t, net.Nodes["paris"].Admin(t, "token"))
	var view status.Network
	scene.Eventually(t, "a curve through the present offload", func() bool {
		scene.Must(t, json.Unmarshal(admin.Get("/status.json", "Authorization: Bearer token").Is(200).Data, &view))
		return len(view.Curve) > 0 && math.Abs(view.Curve[eviction.OwnSize].Offload-now) < 0.5
	})
	t.Logf("%.1f now, %.1f with twice the storage, and the curve is %v", now, twice, view.Curve)
	atMost(t, "the estimate's error", math.Abs(view.Curve[eviction.OwnSize+1].Offload-twice), 3)
	atMost(t, "3 points over the gain", 3/(twice-now), 1)
}

func TestObjectOfAFewChunksTakesOneRoundTrip(t *testing.T) {
	t.Parallel()
	const size = 7 * MiB
	origin := scene.NewOrigin(t).File("/segment", size)
	net := scene.NewNetwork(t, origin.URL, "paris - relay - home - egress, lyon - relay", onlyRouters(),
		func(c *config.Config) {
			c.ChunkSize, c.AdaptsChunks = 2*units.MiB, true
			c.Cache *= 8 // as by default
			if c.Name == "relay" {
				c.Cache = 0
			}
		})
	net.Get("/segment").IsFile(size)
	net.Finished("/segment")
	before := net.Nodes["relay"].Metric("router_interests_total", "forwarded")
	net.At("lyon").Get("/segment").IsFile(size)
	scene.Equal(t, "interests", net.Nodes["relay"].Metric("router_interests_total", "forwarded")-before, 1)
	net.At("lyon").Get("/segment", "Range: bytes=5000000-").HasBody(scene.Bytes("/segment", size)[5000000:])
	origin.WasAsked(1)
}
