package store

import (
	"cmp"
	"math"
	"os"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// carriedPerByte bounds what is carried over from old slabs, for each new byte.
	carriedPerByte = 3
)

// entry is a record in the index, with its claim in little room.
type entry struct {
	place
	seen     eviction.Tick
	savingMS uint16
	standing eviction.Standing
	index    bool
	quota    manifest.Quota
}

func (e *entry) setClaim(claim eviction.Claim, now eviction.Tick) {
	e.seen = now
	e.index = e.index || claim.Index
	if claim.Saving > 0 {
		e.savingMS = uint16(min(max(claim.Saving.Milliseconds(), 1), math.MaxUint16))
		e.standing = claim.Standing
	}
}

// claim makes one up for a record that nobody has asked for since the start.
func (e *entry) claim() eviction.Claim {
	saving := cmp.Or(time.Duration(e.savingMS)*time.Millisecond, unknownSaving)
	return eviction.Claim{Saving: saving, Standing: e.standing, Index: e.index, Quota: e.quota}
}

// KeepByWorth has worth decide what is admitted, and what is carried over when a slab is reclaimed.
func (d *Disk) KeepByWorth() { d.byWorth.Store(true) }

// Find implements Listed.
func (d *Disk) Find(id manifest.ID, claim eviction.Claim) *blob.Blob {
	d.ready()
	d.count(id, claim)
	return d.Get(id)
}

func (d *Disk) count(id manifest.ID, claim eviction.Claim) {
	if claim.Saving == 0 || !d.byWorth.Load() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.counts.Add(id, len(d.index))
	if e, stored := d.index[id]; stored {
		e.setClaim(claim, d.counts.Now())
		d.index[id] = e
	}
}

// Listed implements Listed.
func (d *Disk) Listed(id manifest.ID) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if b := d.queued[id]; b != nil {
		return b.State().Claim.Standing != eviction.AtHome
	}
	e, stored := d.index[id]
	return stored && e.standing != eviction.AtHome
}

// Crowded implements Listed.
func (d *Disk) Crowded() bool { return d.crowded.Load() }

// worth needs the lock.
func (d *Disk) worth(id manifest.ID, e entry) float64 {
	return d.counts.Worth(id, int64(e.length), e.claim(), e.seen)
}

// quantile estimates the worth below which a share of the records lies. It needs the lock.
func (d *Disk) quantile(share float64) float64 {
	sample := make([]float64, 0, eviction.VictimSample)
	for id, e := range d.index { // from a random place
		sample = append(sample, d.worth(id, e))
		if len(sample) == cap(sample) {
			break
		}
	}
	if len(sample) == 0 {
		return 0
	}
	slices.Sort(sample)
	return sample[int(share*float64(len(sample)))]
}

// admits lets a newcomer onto a full disk only if a quarter of the records are
// worth less. Each round of reclaiming then frees that much.
func (d *Disk) admits(id manifest.ID, claim eviction.Claim, bytes int64) bool {
	if d.Has(id) {
		return true
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	if !d.held.Fits(claim.Quota, bytes, d.size) {
		return false
	}
	if !d.byWorth.Load() || claim.Index {
		return true
	}
	worth := d.counts.Worth(id, bytes, claim, d.counts.Now())
	if worth == 0 && (claim.Standing == eviction.Away || claim.Saving == 0) {
		return false
	}
	full := d.live+d.waiting > d.size*3/4
	return !full || worth > d.quantile(0.25)
}

// worthCarrying returns the records of a slab that are worth as much as the
// newcomer or as most others, the worthiest first.
func (w *writer) worthCarrying(s slab, entries []byte, newcomer float64) []manifest.ID {
	w.mu.RLock()
	defer w.mu.RUnlock()
	bar := min(newcomer, w.quantile(0.5))
	worths := make(map[manifest.ID]float64)
	var ids []manifest.ID
	s.each(entries, func(id manifest.ID, at place) {
		e := w.index[id]
		worth := w.worth(id, e)
		if e.place == at && worth > 0 && worth >= bar {
			worths[id] = worth
			ids = append(ids, id)
		}
	})
	slices.SortFunc(ids, func(a, b manifest.ID) int { return cmp.Compare(worths[b], worths[a]) })
	return ids
}

// carryOver copies the worthy records of a slab to the end of the log, as they are.
func (w *writer) carryOver(s slab, entries []byte, newcomer float64) error {
	file, err := os.Open(s.path())
	if err != nil {
		return nil //nolint:nilerr // its records are lost, but the disk may be sound
	}
	defer file.Close()
	for _, id := range w.worthCarrying(s, entries, newcomer) {
		w.mu.RLock()
		from := w.index[id].place
		w.mu.RUnlock()
		length := int64(from.length)
		if from.slab != s.number || length == 0 {
			continue
		}
		if length > w.allowance || w.used.Load()+length+recordSlack > w.size {
			continue
		}
		w.carried = slices.Grow(w.carried[:0], int(length))[:length]
		if _, err := file.ReadAt(w.carried, int64(from.offset)); err != nil {
			continue
		}
		if err := w.move(id, from); err != nil {
			return err
		}
		w.allowance -= length
	}
	return nil
}

// move writes the carried record. If its ID was deleted or replaced meanwhile,
// the record that says so is still in the queue, and will follow it.
func (w *writer) move(id manifest.ID, from place) error {
	to, err := w.write(id, w.carried)
	if err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if e := w.index[id]; e.place == from {
		e.place = to
		w.index[id] = e
	}
	return nil
}
