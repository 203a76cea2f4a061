package store

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
)

// tally is a counter that can be read once its writer has stopped.
type tally struct {
	prometheus.Counter
	sum float64
}

func (t *tally) Add(n float64) { t.sum += n }

// BenchmarkZipf asks a router's memory and disk for lasting favourites. The disk holds 5% of the objects.
func BenchmarkZipf(b *testing.B) {
	const objects, each, requests = 20_000, 16 << 10, 100_000
	const diskSize = objects * each / 20 * 33 / 32
	claim := eviction.Claim{Saving: 100 * time.Millisecond, Standing: eviction.AtHome}
	for _, exponent := range []float64{0.8, 1} {
		cumulative := make([]float64, objects)
		var total float64
		for i := range cumulative {
			total += math.Pow(float64(i+1), -exponent)
			cumulative[i] = total
		}
		b.Run(fmt.Sprint(exponent), func(b *testing.B) {
			for b.Loop() {
				disk := oneDisk(b.TempDir(), diskSize)
				written := new(tally)
				disk.written = written
				disk.KeepByClaims()
				tiers := NewListedTiers(NewMemory(diskSize/16, eviction.ByWorth), Disks{disk})
				random, content := rand.New(rand.NewPCG(1, 0)), make([]byte, each)
				var missed float64
				for range requests {
					i, _ := slices.BinarySearch(cumulative, total*random.Float64())
					if found := tiers.Find(name(i), claim); found != nil {
						found.Release()
					} else {
						missed++
						put(tiers, i, blob.Meta{Claim: claim}, content)
					}
					awaitWriter(b.Context(), disk)
				}
				tiers.Close()
				b.ReportMetric(missed/requests, "fetched/asked")
				b.ReportMetric(written.sum/(missed*each), "written/fetched")
			}
		})
	}
}
