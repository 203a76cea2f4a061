// Package recent is a map with a bound: it forgets the keys that were set longest ago.
package recent

import "sync"

// Map holds at least its limit of the latest keys, and at most twice that. It
// is safe for concurrent use.
type Map[K comparable, V any] struct {
	mu         sync.RWMutex
	limit      int
	young, old map[K]V
}

// New returns an empty map.
func New[K comparable, V any](limit int) *Map[K, V] {
	return &Map[K, V]{limit: limit, young: make(map[K]V)}
}

// Get returns the value of key, and whether there is one.
func (m *Map[K, V]) Get(key K) (V, bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.get(key)
}

func (m *Map[K, V]) get(key K) (V, bool) {
	v, ok := m.young[key]
	if !ok {
		v, ok = m.old[key]
	}
	return v, ok
}

// Set gives key a value.
func (m *Map[K, V]) Set(key K, value V) { m.Update(key, func(V) V { return value }) }

// Update replaces the value of key, or the zero value, with what change returns.
func (m *Map[K, V]) Update(key K, change func(V) V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	value, _ := m.get(key)
	if len(m.young) >= m.limit {
		m.old, m.young = m.young, make(map[K]V)
	}
	m.young[key] = change(value)
}

// Delete forgets key, and reports whether it was there.
func (m *Map[K, V]) Delete(key K) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, found := m.get(key)
	delete(m.young, key)
	delete(m.old, key)
	return found
}
