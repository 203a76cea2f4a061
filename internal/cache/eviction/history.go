package eviction

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/iecdn/iecdn/manifest"
)

const (
	// A history remembers so many IDs for each entry of its store, within these bounds.
	cellsPerEntry = 8
	leastCells    = 1 << 11
	mostCells     = 1 << 23
	// An ID has its cell among so many neighbours.
	ways = 4
)

// tick is a store's time, in lookups. It may wrap around.
type tick uint32

// Record is what a history has made of the requests for one ID.
type Record struct {
	seen  tick
	class class
}

// First reports whether the ID has not been asked for more than once.
func (r Record) First() bool { return r.class.count() == 0 }

type cell struct {
	tag      uint32
	seen     tick
	class    class
	requests uint8
	// gap is a moving mean of the buckets of the waits between requests, in gapUnits.
	gap uint8
}

func (c *cell) addGap(wait tick) {
	gap := bucketOf(wait) * gapUnit
	if c.requests > 1 {
		gap = (3*int(c.gap) + gap + 2) / 4
	}
	c.gap = uint8(gap)
}

// History is the recent requests for IDs, stored or not. From them it learns how
// likely another is. The zero value is ready. It is not safe for concurrent use.
type History struct {
	cells   []cell
	now     tick
	entries int
	// swept is the next cell whose wait is counted.
	swept   int
	hazards *hazards
}

func tagOf(id *manifest.ID) uint32 { return binary.LittleEndian.Uint32(id[:]) }

func (h *History) neighbours(tag uint32) []cell {
	first := int(tag) * ways & (len(h.cells) - 1)
	return h.cells[first : first+ways]
}

func (h *History) find(tag uint32) *cell {
	if h.cells == nil {
		return nil
	}
	cells := h.neighbours(tag)
	for i := range cells {
		if cells[i].tag == tag && cells[i].requests > 0 {
			return &cells[i]
		}
	}
	return nil
}

// place returns an empty cell, for which it may forget the least promising of the neighbours.
func (h *History) place(tag uint32) *cell {
	cells := h.neighbours(tag)
	least, leastRate := &cells[0], math.Inf(1)
	for i := range cells {
		if cells[i].requests == 0 {
			return &cells[i]
		}
		if rate := float64(cells[i].requests) / float64(h.now-cells[i].seen+1); rate < leastRate {
			least, leastRate = &cells[i], rate
		}
	}
	h.hazards.lost(least.class, h.now-least.seen)
	*least = cell{}
	return least
}

func (h *History) grow() {
	wanted := min(mostCells, max(leastCells, cellsPerEntry*h.entries))
	if len(h.cells) >= wanted {
		return
	}
	if h.hazards == nil {
		h.hazards = newHazards()
	}
	old := h.cells
	h.cells = make([]cell, 1<<bits.Len(uint(wanted-1)))
	h.swept *= len(h.cells) / max(1, len(old))
	for _, c := range old {
		if c.requests > 0 {
			*h.place(c.tag) = c
		}
	}
}

// Add counts a request at a store of so many entries.
func (h *History) Add(id manifest.ID, standing Standing, entries int) Record {
	h.entries = entries
	h.grow()
	h.now++
	h.sweep()
	tag := tagOf(&id)
	c := h.find(tag)
	if c == nil {
		c = h.place(tag)
		c.tag = tag
	} else {
		h.hazards.hit(c.class, h.now-c.seen)
		c.addGap(h.now - c.seen)
	}
	c.requests += min(1, math.MaxUint8-c.requests)
	c.seen, c.class = h.now, classOf(standing, c.requests, c.gap)
	return Record{c.seen, c.class}
}

// sweep counts a few of the waits that have not ended. After each round, the hazards are learnt anew.
func (h *History) sweep() {
	for _, c := range h.cells[h.swept : h.swept+ways] {
		if c.requests > 0 {
			h.hazards.stillWaits(c.class, h.now-c.seen)
		}
	}
	h.swept += ways
	if h.swept == len(h.cells) {
		h.swept = 0
		h.hazards.endRound(h.entries, len(h.cells)/ways)
	}
}

// Of returns the record of an ID. One that is unknown counts as just asked for, once.
func (h *History) Of(id manifest.ID, standing Standing) Record {
	if c := h.find(tagOf(&id)); c != nil {
		return Record{c.seen, c.class}
	}
	return Record{seen: h.now, class: classOf(standing, 1, 0)}
}

// Forget drops an ID whose further requests the history won't see.
func (h *History) Forget(id manifest.ID) {
	if c := h.find(tagOf(&id)); c != nil {
		*c = cell{}
	}
}

// Worth is, for each of a copy's bytes, the hits that it is likely to get times the delay that each saves.
func (h *History) Worth(r Record, bytes int64, claim Claim) float64 {
	h.grow()
	rate := h.hazards.rate(r.class, h.now-r.seen)
	if claim.Index {
		return indexBoost * rate * claim.Saving.Seconds()
	}
	return rate * claim.Saving.Seconds() * favour(bytes)
}

const (
	// indexBoost has the manifest of a chunked object outlive its chunks.
	indexBoost = 32
	// Smaller copies are favoured no further, or a crowd of tiny one-time objects would push out popular chunks.
	leastFavoured = 256 << 10
)

// favour prefers small copies. A hit spares the origin all of its bytes, but its client only one
// wait, however large it is. The fourth root leans to the first of those aims.
func favour(bytes int64) float64 {
	return math.Sqrt(math.Sqrt(leastFavoured / float64(max(bytes, leastFavoured))))
}
