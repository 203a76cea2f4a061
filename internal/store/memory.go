package store

import (
	"maps"
	"slices"
	"sync"

	"github.com/iecdn/iecdn/internal/blob"
	"github.com/iecdn/iecdn/internal/strategy"
	"github.com/iecdn/iecdn/manifest"
)

// Memory is a store whose evictions a strategy decides.
type Memory struct {
	mu         sync.Mutex
	entries    map[manifest.ID]memoryEntry
	order      strategy.Eviction
	used, size int64
	changed    func(manifest.ID)
}

type memoryEntry struct {
	blob *blob.Blob
	meta blob.Meta
	cost int64
}

// NewMemory returns an empty store. With size 0 it keeps nothing.
func NewMemory(size int64, order strategy.Eviction) *Memory {
	return &Memory{entries: make(map[manifest.ID]memoryEntry), order: order, size: size, changed: func(manifest.ID) {}}
}

// Get implements Store.
func (m *Memory) Get(id manifest.ID) *blob.Blob {
	m.mu.Lock()
	defer m.mu.Unlock()
	e, ok := m.entries[id]
	if !ok || e.meta.Expired() {
		m.remove(id)
		return nil
	}
	m.order.Used(id)
	e.blob.Retain()
	return e.blob
}

// Put implements Store. It never replaces a blob with an older one.
func (m *Memory) Put(id manifest.ID, b *blob.Blob) {
	state := b.State()
	m.mu.Lock()
	defer m.mu.Unlock()
	if old, ok := m.entries[id]; state.Transient || ok && old.meta.Stamp > state.Stamp {
		return
	}
	m.remove(id)
	if state.Cost > m.size {
		return
	}
	for m.used+state.Cost > m.size {
		victim, _ := m.order.Victim()
		m.remove(victim)
	}
	b.Retain()
	m.entries[id] = memoryEntry{b, state.Meta, state.Cost}
	m.used += state.Cost
	m.order.Added(id)
	m.changed(id)
}

func (m *Memory) remove(id manifest.ID) {
	if e, ok := m.entries[id]; ok {
		delete(m.entries, id)
		m.used -= e.cost
		m.order.Removed(id)
		m.changed(id)
		e.blob.Release()
	}
}

// Delete implements Store.
func (m *Memory) Delete(id manifest.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.remove(id)
}

// Has implements Listed.
func (m *Memory) Has(id manifest.ID) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, ok := m.entries[id]
	return ok
}

// IDs implements Listed.
func (m *Memory) IDs() []manifest.ID {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.entries))
}

// Watch implements Listed.
func (m *Memory) Watch(changed func(manifest.ID)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.changed = changed
}

// Usage implements Store.
func (m *Memory) Usage() (used, size int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.used, m.size
}

// Close implements Store. Memory holds nothing that needs closing.
func (m *Memory) Close() {}
