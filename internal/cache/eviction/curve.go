package eviction

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

// Factors are the multiples of a store's size that a curve has a point for.
func Factors() [Points]float64 { return [Points]float64{0.5, 1, 2, 4} }

const (
	// Points counts the factors, of which OwnSize is that of the store itself.
	Points  = 4
	OwnSize = 1
	// maxSampled bounds the entries of a curve's largest store.
	maxSampled = 8192
)

// Curve estimates what stores of other sizes would miss. It runs a miniature of each on a sample of the IDs, which
// it halves as they fill (Waldspurger and others, "Efficient MRC Construction with SHARDS" and "Cache Modeling
// and Optimization using Miniature Simulations"). It is safe for concurrent use.
type Curve struct {
	// One ID in two to the power of halvings is in the sample.
	halvings atomic.Uint32
	mu       sync.Mutex
	stores   [Points]*worthy[struct{}]
}

// NewCurve returns the curve of a store of that size.
func NewCurve(size int64) *Curve {
	c := new(Curve)
	for i, factor := range Factors() {
		c.stores[i] = newWorthy(int64(factor*float64(size)), func() time.Duration { return 0 },
			func(manifest.ID, struct{}) {})
	}
	return c
}

func (c *Curve) samples(id manifest.ID) bool {
	return bits.TrailingZeros32(binary.LittleEndian.Uint32(id[4:])) >= int(c.halvings.Load())
}

// Ask returns, for each size, how many missed requests one for an entry of so many bytes stands for.
func (c *Curve) Ask(id manifest.ID, bytes int64) (missed [Points]uint64) {
	if !c.samples(id) {
		return missed
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	claim := Claim{Saving: time.Second, Standing: AtHome}
	for i, store := range c.stores {
		if _, hit := store.Find(id, claim); !hit {
			store.Offer(id, struct{}{}, bytes, claim)
			missed[i] = 1 << c.halvings.Load()
		}
	}
	if len(c.stores[Points-1].copies) > maxSampled {
		c.halve()
	}
	return missed
}

func (c *Curve) halve() {
	c.halvings.Add(1)
	for _, store := range c.stores {
		for _, id := range store.IDs() {
			if !c.samples(id) {
				store.Remove(id)
			}
		}
		store.size /= 2
		store.makeRoom(0, always)
	}
}
