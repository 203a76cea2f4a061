package strategy

import "github.com/iecdn/iecdn/manifest"

// LRU evicts the entry that was used longest ago.
type LRU struct {
	links map[manifest.ID]*link
	ring  link // ring.next is the oldest
}

type link struct {
	id         manifest.ID
	prev, next *link
}

// NewLRU returns an empty order.
func NewLRU() *LRU {
	l := &LRU{links: make(map[manifest.ID]*link)}
	l.ring.prev, l.ring.next = &l.ring, &l.ring
	return l
}

func (l *LRU) push(k *link) {
	k.prev, k.next = l.ring.prev, &l.ring
	k.prev.next, k.next.prev = k, k
}

func (k *link) cut() { k.prev.next, k.next.prev = k.next, k.prev }

// Added implements Eviction.
func (l *LRU) Added(id manifest.ID) {
	k := &link{id: id}
	l.links[id] = k
	l.push(k)
}

// Used implements Eviction.
func (l *LRU) Used(id manifest.ID) {
	if k := l.links[id]; k != nil {
		k.cut()
		l.push(k)
	}
}

// Removed implements Eviction.
func (l *LRU) Removed(id manifest.ID) {
	if k := l.links[id]; k != nil {
		k.cut()
		delete(l.links, id)
	}
}

// Victim implements Eviction.
func (l *LRU) Victim() (manifest.ID, bool) { return l.ring.next.id, len(l.links) > 0 }
