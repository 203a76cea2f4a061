package store

import (
	"encoding/binary"
	"sync"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/iecdn/iecdn/manifest"
)

// Popular is ristretto, keyed by ID, with writes that are visible on return.
// Reads share no exclusive lock, and what is asked for often outlasts a scan.
type Popular[V any] struct {
	mu    sync.RWMutex // ristretto must not be used during or after its Close
	cache *ristretto.Cache[[]byte, V]
	size  int64
}

// NewPopular returns a cache of size bytes for values of about typical bytes.
// It calls exit with each value that it lets go of. With size 0 it keeps nothing.
func NewPopular[V any](size, typical int64, exit func(V)) (*Popular[V], error) {
	p := &Popular[V]{size: size}
	if size == 0 {
		return p, nil
	}
	var err error
	p.cache, err = ristretto.NewCache(&ristretto.Config[[]byte, V]{
		NumCounters: min(max(10*size/typical, 1<<12), 1<<25), MaxCost: size, BufferItems: 64, OnExit: exit,
		KeyToHash: func(id []byte) (uint64, uint64) {
			return binary.LittleEndian.Uint64(id), binary.LittleEndian.Uint64(id[8:]) | 1
		},
	})
	return p, err
}

// Get returns the value of id, and whether there is one.
func (p *Popular[V]) Get(id manifest.ID) (V, bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.cache.Get(id[:])
}

// Set offers a value. If it reports true, exit will be called for the value.
func (p *Popular[V]) Set(id manifest.ID, value V, cost int64) bool {
	p.mu.RLock()
	defer p.mu.RUnlock()
	taken := p.cache.Set(id[:], value, cost)
	p.cache.Wait()
	return taken
}

// Delete forgets id.
func (p *Popular[V]) Delete(id manifest.ID) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	p.cache.Del(id[:])
}

// Usage returns the bytes in use and their bound.
func (p *Popular[V]) Usage() (used, size int64) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.cache == nil {
		return 0, p.size
	}
	return p.size - p.cache.RemainingCost(), p.size
}

// Close stops the cache's goroutines.
func (p *Popular[V]) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cache.Close()
	p.cache = nil // ristretto treats a nil cache as an empty one
}
