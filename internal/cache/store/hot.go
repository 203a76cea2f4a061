package store

import (
	"cmp"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
)

// unknownSaving stands for the delay that a copy saves, where nobody has said.
const unknownSaving = 25 * time.Millisecond

// Hot is a gateway's memory store, which keeps by worth. Parsed values of type
// T share its bound with the blobs.
type Hot[T any] struct {
	mu    sync.Mutex
	shelf eviction.Shelf[hotItem[T]]
}

type hotItem[T any] struct {
	blob   *blob.Blob
	parsed *T
}

// NewHot returns an empty store. With size 0 it keeps nothing.
func NewHot[T any](size int64) *Hot[T] {
	began := time.Now()
	now := func() time.Duration { return time.Since(began) }
	return &Hot[T]{shelf: eviction.NewShelf(size, eviction.ByWorth, now, func(_ manifest.ID, item hotItem[T]) {
		if item.blob != nil {
			item.blob.Release()
		}
	})}
}

// find counts a request, unless saving is zero.
func (h *Hot[T]) find(id manifest.ID, saving time.Duration) hotItem[T] {
	if h.shelf.Capacity() == 0 {
		return hotItem[T]{}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	item, _ := h.shelf.Find(id, eviction.Claim{Saving: saving})
	if item.blob != nil && item.blob.State().Expired() {
		h.shelf.Remove(id)
		return hotItem[T]{}
	}
	return item
}

func (h *Hot[T]) offer(id manifest.ID, item hotItem[T], cost int64, claim eviction.Claim) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	claim.Saving = cmp.Or(claim.Saving, unknownSaving)
	return h.shelf.Offer(id, item, cost, claim)
}

func retained(b *blob.Blob) *blob.Blob {
	if b == nil || !b.Retain() {
		return nil
	}
	return b
}

// Get implements Store.
func (h *Hot[T]) Get(id manifest.ID) *blob.Blob { return retained(h.find(id, unknownSaving).blob) }

// Peek is Get for a request that has been counted already.
func (h *Hot[T]) Peek(id manifest.ID) *blob.Blob { return retained(h.find(id, 0).blob) }

// Put implements Store.
func (h *Hot[T]) Put(id manifest.ID, b *blob.Blob) {
	state := b.State()
	if state.Transient || !b.Retain() {
		return
	}
	if !h.offer(id, hotItem[T]{blob: b}, state.Cost, state.Claim) {
		b.Release()
	}
}

// GetParsed returns the value of id, or nil.
func (h *Hot[T]) GetParsed(id manifest.ID) *T { return h.find(id, unknownSaving).parsed }

// PeekParsed is GetParsed without a request to count.
func (h *Hot[T]) PeekParsed(id manifest.ID) *T { return h.find(id, 0).parsed }

// PutParsed offers a value that takes cost bytes, and reports whether it was kept.
func (h *Hot[T]) PutParsed(id manifest.ID, value *T, cost int64, claim eviction.Claim) bool {
	return h.offer(id, hotItem[T]{parsed: value}, cost, claim)
}

// Delete implements Store.
func (h *Hot[T]) Delete(id manifest.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.shelf.Remove(id)
}

// Usage implements Store.
func (h *Hot[T]) Usage() (used, size int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.shelf.Used(), h.shelf.Capacity()
}

// Close implements Store. Memory holds nothing that needs closing.
func (h *Hot[T]) Close() {}
