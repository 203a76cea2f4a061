package eviction

import (
	"encoding/binary"
	"math"

	"github.com/iecdn/iecdn/manifest"
)

// queue is LRU with refresh, and FIFO without.
type queue struct{ refresh bool }

func (q queue) Asked(manifest.ID) bool     { return q.refresh }
func (queue) Admits(_, _ manifest.ID) bool { return true }

// tinyLFU is LRU that admits only what is asked for more often than its victim
// (Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache Admission Policy").
type tinyLFU struct {
	// counters are a count-min sketch, which is halved after each period of lookups.
	counters        []uint8
	lookups, period int64
}

func newTinyLFU(entries int64) *tinyLFU {
	entries = min(max(entries, 16), 1<<20)
	return &tinyLFU{counters: make([]uint8, 32*entries), period: 16 * entries}
}

func (t *tinyLFU) cells(id manifest.ID) (cells [4]*uint8, least uint8) {
	least = math.MaxUint8
	for row := range cells {
		cells[row] = &t.counters[int(binary.LittleEndian.Uint32(id[4*row:]))%len(t.counters)]
		least = min(least, *cells[row])
	}
	return cells, least
}

func (t *tinyLFU) Asked(id manifest.ID) bool {
	cells, least := t.cells(id)
	for _, cell := range cells {
		if *cell == least && least < 15 {
			*cell++
		}
	}
	t.lookups++
	if t.lookups%t.period == 0 {
		for i := range t.counters {
			t.counters[i] /= 2
		}
	}
	return true
}

func (t *tinyLFU) Admits(candidate, victim manifest.ID) bool {
	_, ours := t.cells(candidate)
	_, theirs := t.cells(victim)
	return ours > theirs
}

// LeastRecent returns the eviction of a plain LRU cache.
func LeastRecent() Rule { return queue{refresh: true} }
