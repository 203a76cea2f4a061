package eviction

import (
	"encoding/binary"
	"math"

	"github.com/iecdn/iecdn/manifest"
)

const (
	// One request adds this much, which leaves room for fractions as counts halve.
	oneRequest = 16
	// Counts halve after so many lookups for each entry of the store.
	lookupsPerEntry = 48
	cellsPerEntry   = 64
	leastCells      = 1 << 14
	mostCells       = 1 << 25
	// indexBoost has the manifest of a chunked object outlive its chunks.
	indexBoost   = 32
	leastEntries = 16
	// A copy may miss so many of the requests that its count foretells before the count is doubted.
	patience = 1.0
	// Smaller copies are favoured no further, or a crowd of tiny one-time objects would push out popular chunks.
	leastFavoured = 256 << 10
)

// Tick is a store's time, in lookups. It may wrap around.
type Tick uint32

// Counts is the recent requests for IDs, stored or not, in a count-min sketch
// that grows with its store. The zero value is ready. It is not safe for concurrent use.
type Counts struct {
	cells   []uint16
	lookups int
	now     Tick
	// window is the lookups that the counts stand for. It halves with them.
	window float64
}

func (c *Counts) cell(id *manifest.ID, row int) *uint16 {
	return &c.cells[int(binary.LittleEndian.Uint32(id[4*row:]))&(len(c.cells)-1)]
}

func (c *Counts) least(id *manifest.ID) uint16 {
	if len(c.cells) == 0 {
		return 0
	}
	return min(*c.cell(id, 0), *c.cell(id, 1), *c.cell(id, 2), *c.cell(id, 3))
}

// Add counts a request at a store of so many entries.
func (c *Counts) Add(id manifest.ID, entries int) {
	if c.cells == nil {
		c.cells = make([]uint16, leastCells)
	}
	for len(c.cells) < min(mostCells, cellsPerEntry*entries) {
		c.cells = append(c.cells, c.cells...) // each ID finds its count in either half
	}
	raised := min(c.least(&id), math.MaxUint16-oneRequest) + oneRequest
	for row := range 4 {
		cell := c.cell(&id, row)
		*cell = max(*cell, raised)
	}
	c.lookups++
	c.now++
	c.window++
	if c.lookups >= lookupsPerEntry*max(entries, leastEntries) {
		c.lookups = 0
		c.window /= 2
		for i := range c.cells {
			c.cells[i] /= 2
		}
	}
}

// Now returns the tick of the latest request.
func (c *Counts) Now() Tick { return c.now }

// Worth is, for each of a copy's bytes, its recent requests times the delay that
// it saves. If it has been silent since seen for longer than its count makes likely,
// its worth falls with that likelihood. So counts can age slowly, and still follow fashion.
func (c *Counts) Worth(id manifest.ID, bytes int64, claim Claim, seen Tick) float64 {
	return c.worthOf(c.least(&id), bytes, claim, seen)
}

// favour prefers small copies. A hit spares the origin all of its bytes, but its client only one
// wait, however large it is. The square root lies halfway between those two aims.
func favour(bytes int64) float64 {
	return math.Sqrt(leastFavoured / float64(max(bytes, leastFavoured)))
}

func (c *Counts) worthOf(count uint16, bytes int64, claim Claim, seen Tick) float64 {
	requests := float64(count) / oneRequest
	missed := requests * float64(c.now-seen) / max(1, c.window)
	if claim.Index {
		return indexBoost * requests * claim.Saving.Seconds()
	}
	repeats := max(0, requests-1)
	if claim.Standing == Away {
		requests = repeats
	}
	// What was asked for only once has earned no patience, so the latest of those win.
	if overdue := missed - min(patience, repeats); overdue > 0 {
		requests *= math.Exp(-overdue)
	}
	return requests * claim.Saving.Seconds() * favour(bytes)
}
