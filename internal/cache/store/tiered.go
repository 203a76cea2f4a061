package store

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
)

// Tiered is a fast store over a large one. Writes go to both.
type Tiered[S Store] struct{ Fast, Large S }

// Get implements Store.
func (t Tiered[S]) Get(id manifest.ID) *blob.Blob {
	if b := t.Fast.Get(id); b != nil {
		Count(t.Large, id)
		return b
	}
	b := t.Large.Get(id)
	if b != nil {
		t.Fast.Put(id, b)
	}
	return b
}

// Count tells a disk tier of a request that memory has answered, so that it keeps what is popular.
func Count(large Store, id manifest.ID) {
	if disks, ok := large.(Disks); ok {
		disks.of(id).count(id, eviction.Claim{})
	}
}

// Put implements Store.
func (t Tiered[S]) Put(id manifest.ID, b *blob.Blob) {
	t.Fast.Put(id, b)
	t.Large.Put(id, b)
}

// Delete implements Store.
func (t Tiered[S]) Delete(id manifest.ID) {
	t.Large.Delete(id)
	t.Fast.Delete(id)
}

// Usage implements Store, with the figures of the large tier.
func (t Tiered[S]) Usage() (used, size int64) { return t.Large.Usage() }

// Close implements Store.
func (t Tiered[S]) Close() {
	t.Fast.Close()
	t.Large.Close()
}

// ListedTiers is a router's memory over its disk.
type ListedTiers struct {
	Tiered[Listed]
	disks Disks
}

// NewListedTiers returns a store that owns both.
func NewListedTiers(memory *Memory, disks Disks) ListedTiers {
	return ListedTiers{Tiered[Listed]{Fast: memory, Large: disks}, disks}
}

// Find implements Listed. A read from memory counts for the disk too.
func (t ListedTiers) Find(id manifest.ID, claim eviction.Claim) *blob.Blob {
	if b := t.Fast.Find(id, claim); b != nil {
		disk := t.disks.of(id)
		disk.count(id, claim)
		if !disk.Has(id) && disk.byClaims.Load() { // it may have earned a place since
			disk.offer(id, b, 0)
		}
		return b
	}
	b := t.Large.Find(id, claim)
	if b != nil {
		t.Fast.Put(id, b)
	}
	return b
}

// Listed implements Listed.
func (t ListedTiers) Listed(id manifest.ID) bool { return t.Fast.Listed(id) || t.Large.Listed(id) }

// Has implements Listed.
func (t ListedTiers) Has(id manifest.ID) bool { return t.Fast.Has(id) || t.Large.Has(id) }

// IDs implements Listed.
func (t ListedTiers) IDs() []manifest.ID {
	return append(t.Large.IDs(), slices.DeleteFunc(t.Fast.IDs(), t.Large.Has)...)
}

// Watch implements Listed.
func (t ListedTiers) Watch(changed func(manifest.ID)) {
	t.Fast.Watch(changed)
	t.Large.Watch(changed)
}

// Capacity implements eviction.Store.
func (t ListedTiers) Capacity() int64 {
	_, size := t.Usage()
	return size
}

// Victims implements eviction.Store. A disk evicts whole slabs, so it names none.
func (ListedTiers) Victims(int64) []manifest.ID { return nil }

// Residence implements eviction.Store.
func (ListedTiers) Residence() time.Duration { return 0 }

// Crowded implements Listed.
func (t ListedTiers) Crowded() bool { return t.Large.Crowded() }

// Spares implements Listed.
func (t ListedTiers) Spares(bytes int64) bool { return t.Large.Spares(bytes) }
