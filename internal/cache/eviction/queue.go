package eviction

import (
	"cmp"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

// Cache holds values within a bound in bytes, as a Rule directs. It is a
// router's memory, live and simulated. It is not safe for concurrent use.
type Cache[V any] struct {
	rule       Rule
	now        func() time.Duration
	removed    func(manifest.ID, V)
	entries    map[manifest.ID]*entry[V]
	ring       entry[V] // ring.next is the front
	used, size int64
	residence  time.Duration
}

type entry[V any] struct {
	id         manifest.ID
	value      V
	bytes      int64
	added      time.Duration
	prev, next *entry[V]
}

// NewCache returns an empty cache, which calls removed for each entry that leaves.
func NewCache[V any](size int64, rule Rule, now func() time.Duration, removed func(manifest.ID, V)) *Cache[V] {
	c := &Cache[V]{rule: rule, now: now, removed: removed, entries: make(map[manifest.ID]*entry[V]), size: size}
	c.ring.prev, c.ring.next = &c.ring, &c.ring
	return c
}

func (c *Cache[V]) push(e *entry[V]) {
	e.prev, e.next = c.ring.prev, &c.ring
	e.prev.next, e.next.prev = e, e
}

func (e *entry[V]) cut() { e.prev.next, e.next.prev = e.next, e.prev }

// Get is a lookup that counts for eviction.
func (c *Cache[V]) Get(id manifest.ID) (value V, found bool) {
	e, refresh := c.entries[id], c.rule.Asked(id)
	if e == nil {
		return value, false
	}
	if refresh {
		e.cut()
		c.push(e)
	}
	return e.value, true
}

// Peek is a lookup that does not.
func (c *Cache[V]) Peek(id manifest.ID) (value V, found bool) {
	if e := c.entries[id]; e != nil {
		return e.value, true
	}
	return value, false
}

// Put replaces or offers an entry, and reports whether it was kept.
func (c *Cache[V]) Put(id manifest.ID, value V, bytes int64) bool {
	replaces := c.Remove(id)
	if bytes > c.size {
		return false
	}
	for e, free := c.ring.next, c.size-c.used; free < bytes && !replaces; e, free = e.next, free+e.bytes {
		if !c.rule.Admits(id, e.id) {
			return false
		}
	}
	now := c.now()
	for c.used+bytes > c.size {
		stayed := now - c.ring.next.added
		c.residence = cmp.Or(c.residence, stayed) + (stayed-cmp.Or(c.residence, stayed))/64
		c.Remove(c.ring.next.id)
	}
	e := &entry[V]{id: id, value: value, bytes: bytes, added: now}
	c.entries[id], c.used = e, c.used+bytes
	c.push(e)
	return true
}

// Remove reports whether there was an entry.
func (c *Cache[V]) Remove(id manifest.ID) bool {
	e := c.entries[id]
	if e != nil {
		delete(c.entries, id)
		e.cut()
		c.used -= e.bytes
		c.removed(id, e.value)
	}
	return e != nil
}

// IDs lists the entries, from the next victim on.
func (c *Cache[V]) IDs() []manifest.ID { return c.Victims(c.size) }

// Used returns the bytes in use.
func (c *Cache[V]) Used() int64 { return c.used }

// Capacity implements Store.
func (c *Cache[V]) Capacity() int64 { return c.size }

// Has implements Store.
func (c *Cache[V]) Has(id manifest.ID) bool { return c.entries[id] != nil }

// Residence implements Store.
func (c *Cache[V]) Residence() time.Duration { return c.residence }

// Victims implements Store.
func (c *Cache[V]) Victims(bytes int64) (ids []manifest.ID) {
	for e, free := c.ring.next, c.size-c.used; free < bytes && e != &c.ring; e, free = e.next, free+e.bytes {
		ids = append(ids, e.id)
	}
	return ids
}

// Find implements Shelf. A Rule goes by its own counts, not by claims.
func (c *Cache[V]) Find(id manifest.ID, _ Claim) (V, bool) { return c.Get(id) }

// Offer implements Shelf.
func (c *Cache[V]) Offer(id manifest.ID, value V, bytes int64, _ Claim) bool {
	return c.Put(id, value, bytes)
}

// Listed implements Shelf.
func (c *Cache[V]) Listed(id manifest.ID) bool { return c.Has(id) }

// Crowded implements Store.
func (c *Cache[V]) Crowded() bool { return c.residence > 0 }
