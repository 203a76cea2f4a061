package integration

import (
	"encoding/pem"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// These tests hold the paths that exist for speed to the same results as any other.

func TestPooledBodiesNeverShowInAnotherResponse(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t)
		sizes := []int{2000, 2001, 20_000, 20_001, 65_000, 64 * KiB, 64*KiB + 1, 100_000, 100_001}
		lifetimes := []string{"max-age=600", "no-cache", "max-age=0, stale-while-revalidate=600"}
		const objects = 54
		for i := range objects {
			origin.File(fmt.Sprint("/", i), int64(sizes[i%len(sizes)]), "Cache-Control: "+lifetimes[i/len(sizes)%3])
		}
		net := on.start(t, origin.URL, func(c *config.Config) { c.Cache = 1 * MiB })
		scene.Together(8, func(client int) {
			random := rand.New(rand.NewPCG(uint64(client/2), 0)) // pairs of clients collapse
			for range 150 {
				i := random.IntN(objects)
				net.Get(fmt.Sprint("/", i)).IsFile(sizes[i%len(sizes)])
			}
		})
	})
}

func TestSmallBodyThatPausesArrivesWhole(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for _, origin := range []*scene.Origin{scene.NewOrigin(t), scene.NewSecureOrigin(t)} {
			net := on.start(t, origin.URL, scene.Site(func(s *site.Site) {
				if origin.TLS != nil {
					certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: origin.Certificate().Raw})
					s.CA = units.Path(scene.Write(t, t.TempDir(), "ca.pem", string(certificate)))
				}
			}))
			for _, size := range []int{40 * KiB, 300 * KiB} {
				path, resume := fmt.Sprint("/", size), make(chan struct{})
				body := scene.Bytes(path, size)
				origin.Handle(path, func(w http.ResponseWriter, _ *http.Request) {
					scene.Set(w, "Cache-Control: max-age=600", `ETag: "1"`, "Content-Length: "+strconv.Itoa(size))
					scene.Send(w, body[:20_000])
					<-resume
					scene.Send(w, body[20_000:])
				})
				response := net.Open("GET", path, nil).Take(20_000)
				close(resume)
				response.Rest().HasBody(body)
				net.Get(path).HasBody(body)
			}
			origin.WasAsked(2)
		}
	})
}

func TestNodeFetchesEachObjectOnceForAllWhoAskAtOnce(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t)
	net := scene.OneNode(t, origin.URL)
	sizes := []int{0, 1, 30 * KiB, 64 * KiB, 200 * KiB, 512 * KiB, 512*KiB + 1, 3 * MiB}
	for _, size := range sizes {
		path := fmt.Sprint("/", size)
		origin.File(path, int64(size))
		scene.Together(8, func(int) { net.Get(path).IsFile(size) })
	}
	origin.WasAsked(len(sizes))
}

func TestRefillWithOtherBytesUnderTheSameETagIsNoticed(t *testing.T) {
	t.Parallel()
	for _, size := range []int{200 * KiB, 2 * C} {
		origin, net := simple(t, scene.NoCache(config.Ingress))
		origin.Handle("/", scene.Version("old", int64(size), `ETag: "same"`))
		net.Get("/").HasBody(scene.Bytes("old", size))
		old := net.Finished("/")
		scene.Equal(t, "the digests are keyed", old.KeyedDigests, true)
		net.Evict(old.ChunkID(0))
		net.Get("/").HasBody(scene.Bytes("old", size))
		scene.Equal(t, "the version after a refill", net.Finished("/").Version, old.Version)

		origin.Handle("/", scene.Version("new", int64(size), `ETag: "same"`))
		net.Evict(old.ChunkID(0))
		net.Get("/").HasBody(scene.Bytes("new", size))
		if net.Finished("/").Version == old.Version {
			t.Error("the new bytes have taken the place of a chunk of the old version")
		}
	}
}
