package store

import (
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
)

// Memory is a store whose evictions a strategy decides.
type Memory struct {
	mu      sync.Mutex
	cache   eviction.Shelf[*blob.Blob]
	changed func(manifest.ID)
}

// NewMemory returns an empty store. With size 0 it keeps nothing.
func NewMemory(size int64, rule eviction.Name) *Memory {
	m := &Memory{changed: func(manifest.ID) {}}
	began := time.Now()
	now := func() time.Duration { return time.Since(began) }
	m.cache = eviction.NewShelf(size, rule, now, func(id manifest.ID, b *blob.Blob) {
		m.changed(id)
		b.Release()
	})
	return m
}

func (m *Memory) lock() (unlock func()) {
	m.mu.Lock()
	return m.mu.Unlock
}

// Get implements Store.
func (m *Memory) Get(id manifest.ID) *blob.Blob { return m.Find(id, eviction.Claim{}) }

// Find implements Listed.
func (m *Memory) Find(id manifest.ID, claim eviction.Claim) *blob.Blob {
	m.mu.Lock()
	defer m.mu.Unlock()
	b, found := m.cache.Find(id, claim)
	if !found || b.State().Expired() {
		m.cache.Remove(id)
		return nil
	}
	if claim.Standing == eviction.Away && b.State().Claim.Standing == eviction.Spare { // it now needs a record
		m.changed(id)
	}
	b.Retain()
	return b
}

// Put implements Store. It never replaces a blob with an older one.
func (m *Memory) Put(id manifest.ID, b *blob.Blob) {
	state := b.State()
	defer m.lock()()
	old, found := m.cache.Peek(id)
	if state.Transient || found && old.State().Stamp > state.Stamp {
		return
	}
	b.Retain()
	if !m.cache.Offer(id, b, state.Cost, state.Claim) {
		b.Release()
		return
	}
	if m.cache.Listed(id) {
		m.changed(id)
	}
}

// Delete implements Store.
func (m *Memory) Delete(id manifest.ID) {
	defer m.lock()()
	m.cache.Remove(id)
}

// Has implements Listed.
func (m *Memory) Has(id manifest.ID) bool {
	defer m.lock()()
	return m.cache.Has(id)
}

// IDs implements Listed.
func (m *Memory) IDs() []manifest.ID {
	defer m.lock()()
	return m.cache.IDs()
}

// Watch implements Listed.
func (m *Memory) Watch(changed func(manifest.ID)) {
	defer m.lock()()
	m.changed = changed
}

// Usage implements Store.
func (m *Memory) Usage() (used, size int64) {
	defer m.lock()()
	return m.cache.Used(), m.cache.Capacity()
}

// Victims implements eviction.Store.
func (m *Memory) Victims(bytes int64) []manifest.ID {
	defer m.lock()()
	return m.cache.Victims(bytes)
}

// Residence implements eviction.Store.
func (m *Memory) Residence() time.Duration {
	defer m.lock()()
	return m.cache.Residence()
}

// Capacity implements eviction.Store.
func (m *Memory) Capacity() int64 { return m.cache.Capacity() }

// Close implements Store. Memory holds nothing that needs closing.
func (m *Memory) Close() {}

// Crowded implements Listed.
func (m *Memory) Crowded() bool {
	defer m.lock()()
	return m.cache.Crowded()
}

// Listed implements Listed.
func (m *Memory) Listed(id manifest.ID) bool {
	defer m.lock()()
	return m.cache.Listed(id)
}

// Spares implements Listed. A full store may have a little room now and then, which is not worth a copy.
func (m *Memory) Spares(bytes int64) bool {
	defer m.lock()()
	used, size := m.cache.Used(), m.cache.Capacity()
	return used+bytes <= size && (!m.cache.Crowded() || used <= size/2)
}
