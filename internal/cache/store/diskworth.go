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

// extraPerByte bounds what a disk writes beyond its own misses, for each byte of those:
// records that are carried over from old slabs, and copies of what has another home.
const extraPerByte = 0.45

// entry is a record in the index, with its claim in little room.
type entry struct {
	place
	record   eviction.Record
	savingMS uint16
	standing eviction.Standing
	index    bool
	quota    manifest.Quota
}

func (e *entry) setClaim(claim eviction.Claim, record eviction.Record) {
	e.record = record
	e.index = e.index || claim.Index
	demotes := claim.Standing == eviction.Spare && e.savingMS > 0
	if claim.Saving > 0 && !demotes {
		e.savingMS = uint16(min(max(claim.Saving.Milliseconds(), 1), math.MaxUint16))
		e.standing = claim.Standing
	}
}

// claim makes one up for a record that nobody has asked for since the start.
func (e *entry) claim() eviction.Claim {
	saving := cmp.Or(time.Duration(e.savingMS)*time.Millisecond, unknownSaving)
	return eviction.Claim{Saving: saving, Standing: e.standing, Index: e.index, Quota: e.quota}
}

// KeepByClaims has the disk take only what a router's claims make a case for. Else all copies are its own.
func (d *Disk) KeepByClaims() { d.byClaims.Store(true) }

func (d *Disk) heeded(claim eviction.Claim) eviction.Claim {
	if !d.byClaims.Load() {
		claim.Saving, claim.Standing = unknownSaving, eviction.Own
	}
	return claim
}

// Find implements Listed.
func (d *Disk) Find(id manifest.ID, claim eviction.Claim) *blob.Blob {
	d.ready()
	d.count(id, claim)
	return d.peek(id)
}

func (d *Disk) count(id manifest.ID, claim eviction.Claim) {
	claim = d.heeded(claim)
	if claim.Saving == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	record := d.history.Add(id, claim.Standing, len(d.index))
	if e, stored := d.index[id]; stored {
		if claim.Standing == eviction.Away && e.standing == eviction.Spare { // it now needs a record
			d.changed(id)
		}
		e.setClaim(claim, record)
		d.index[id] = e
	}
}

// Listed implements Listed.
func (d *Disk) Listed(id manifest.ID) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if b := d.queued[id]; b != nil {
		return b.State().Claim.Standing.NeedsRecord()
	}
	e, stored := d.index[id]
	return stored && e.standing.NeedsRecord()
}

// Crowded implements Listed.
func (d *Disk) Crowded() bool { return d.crowded.Load() }

// worth is what a record is likely to save. The caller holds d.mu.
func (d *Disk) worth(e entry) float64 {
	if e.standing == eviction.Spare {
		return 0
	}
	return d.history.Worth(e.record, int64(e.length), e.claim())
}

// Spares implements Listed. Spare copies stay out of a disk's last eighth, so that they make it reclaim no slab.
func (d *Disk) Spares(bytes int64) bool {
	return !d.crowded.Load() && !d.isFailing() && d.used.Load()+bytes <= d.size/8*7
}

// quantile estimates the worth below which a share of the records lies. The caller holds d.mu.
func (d *Disk) quantile(share float64) float64 {
	sample := make([]float64, 0, 4*eviction.VictimSample)
	for _, e := range d.index { // from a random place
		sample = append(sample, d.worth(e))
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

// admits takes all that would else come from the origin again. A copy of what has another
// home must be worth enough, and is paid for like one that is carried over.
func (d *Disk) admits(id manifest.ID, claim eviction.Claim, bytes int64) bool {
	claim = d.heeded(claim)
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, replaces := d.index[id]; replaces || d.queued[id] != nil {
		d.wear.spend(bytes)
		return true
	}
	record := d.history.Of(id, claim.Standing)
	if !d.held.Fits(claim.Quota, bytes, d.size) || !d.wear.allows(bytes, record.First()) {
		return false
	}
	switch {
	case claim.Standing == eviction.Spare:
		if !d.Spares(d.waiting + bytes) {
			return false
		}
	case claim.Index:
	case claim.Pointless(record):
		return false
	case claim.Standing.AlwaysAdmitted():
		d.allowance = min(d.size/2, d.allowance+int64(extraPerByte*float64(bytes)))
	case bytes > d.allowance || !d.spares(bytes, d.history.Worth(record, bytes, claim)):
		return false
	default:
		d.allowance -= bytes
	}
	d.wear.spend(bytes)
	return true
}

// spares reports whether there is room for a copy of what has another home. Such copies
// must not be what fills a disk, which would then reclaim slabs of its own records. The caller holds d.mu.
func (d *Disk) spares(bytes int64, worth float64) bool {
	if d.crowded.Load() {
		return worth > d.bar()
	}
	return d.used.Load()+bytes <= d.size*3/4
}

// bar is what a record must be worth to be written again, or for another home. It rises
// from the lowest quarter to the very best as the allowance runs out, which so goes to the worthiest.
// The caller holds d.mu.
func (d *Disk) bar() float64 {
	saved := min(1, float64(d.allowance)/float64(d.size/ampleAllowance))
	return d.quantile(0.95 - 0.7*saved)
}

// An allowance of one part in so many of the disk is ample.
const ampleAllowance = 8

// worthCarrying returns the records of a slab that are to be written again, the worthiest first.
func (w *writer) worthCarrying(s slab, entries []byte) []manifest.ID {
	w.mu.Lock()
	defer w.mu.Unlock()
	bar := w.bar()
	worths := make(map[manifest.ID]float64)
	var ids []manifest.ID
	s.each(entries, func(id manifest.ID, at place) {
		e := w.index[id]
		if worth := w.worth(e); e.place == at && worth > bar {
			worths[id] = worth
			ids = append(ids, id)
		}
	})
	slices.SortFunc(ids, func(a, b manifest.ID) int { return cmp.Compare(worths[b], worths[a]) })
	return ids
}

// payFor reports whether a record of a slab may be written again, and where it is.
func (w *writer) payFor(id manifest.ID, s slab) (place, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	from := w.index[id].place
	length := int64(from.length)
	room := w.used.Load()+length+recordSlack <= w.size
	if from.slab != s.number || length == 0 || !room || length > w.allowance || !w.wear.allows(length, false) {
		return from, false
	}
	w.allowance -= length
	w.wear.spend(length)
	return from, true
}

// carryOver copies the worthy records of a slab to the end of the log, as they are.
func (w *writer) carryOver(s slab, entries []byte) error {
	file, err := os.Open(s.path())
	if err != nil {
		return nil //nolint:nilerr // its records are lost, but the disk may be sound
	}
	defer file.Close()
	for _, id := range w.worthCarrying(s, entries) {
		from, paid := w.payFor(id, s)
		if !paid {
			continue
		}
		w.carried = slices.Grow(w.carried[:0], int(from.length))[:from.length]
		if _, err := file.ReadAt(w.carried, int64(from.offset)); err != nil {
			continue
		}
		if err := w.move(id, from); err != nil {
			return err
		}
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
