package eviction

import (
	"math/rand/v2"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

const (
	// VictimSample is how many entries are looked at to find the least worthy.
	VictimSample = 32
	// Manifests of chunked objects take up to one part in so many of a store.
	indexShare = 64
	// The latest admissions, one entry in so many, leave last. A new object then outlasts
	// its first burst, even where the store has learnt that new objects seldom come again soon.
	windowShare = 32
	// A live segment leaves last for so long, in which its viewers come.
	liveFor = 10 * time.Second
)

// Shelf holds values within a bound in bytes. It is not safe for concurrent use.
type Shelf[V any] interface {
	Store
	// Find is a lookup that counts for eviction, and Peek one that does not.
	Find(id manifest.ID, claim Claim) (V, bool)
	Peek(id manifest.ID) (V, bool)
	// Offer replaces or offers an entry, and reports whether it was kept.
	Offer(id manifest.ID, value V, bytes int64, claim Claim) bool
	Remove(id manifest.ID) bool
	// Listed reports whether an entry is there, and can only be found through the NRS.
	Listed(id manifest.ID) bool
	IDs() []manifest.ID
	Used() int64
}

// NewShelf returns the store that a name stands for. It calls removed for each entry that leaves.
func NewShelf[V any](size int64, name Name, now func() time.Duration, removed func(manifest.ID, V)) Shelf[V] {
	if name != ByWorth {
		return NewCache(size, name.New(size/manifest.MaxInline), now, removed)
	}
	return newWorthy(size, now, removed)
}

func newWorthy[V any](size int64, now func() time.Duration, removed func(manifest.ID, V)) *worthy[V] {
	return &worthy[V]{
		size: size, now: now, removed: removed, places: make(map[manifest.ID]int), random: rand.New(rand.NewPCG(0, 0)),
		index: NewCache(size/indexShare, LeastRecent(), now, removed),
	}
}

// worthy keeps the copies that are worth most.
type worthy[V any] struct {
	history History
	copies  []keptCopy[V]
	places  map[manifest.ID]int
	index   *Cache[V]
	random  *rand.Rand
	now     func() time.Duration
	// admitted counts the copies that were ever kept.
	admitted int
	removed  func(manifest.ID, V)
	// used is the bytes of the copies, without those of the index.
	used, size int64
	crowded    bool
	held       Held
}

type keptCopy[V any] struct {
	id    manifest.ID
	value V
	keptCase
}

// keptCase is all that the worth of a copy follows from.
type keptCase struct {
	bytes  int64
	claim  Claim
	record Record
	// number is its place among all that were admitted.
	number    int
	liveUntil time.Duration
}

func (w *worthy[V]) Find(id manifest.ID, claim Claim) (V, bool) {
	if claim.Saving == 0 || w.size == 0 {
		return w.Peek(id)
	}
	if value, found := w.index.Get(id); found {
		return value, true
	}
	record := w.history.Add(id, claim.Standing, len(w.copies))
	at, found := w.places[id]
	if !found {
		var none V
		return none, false
	}
	kept := &w.copies[at]
	kept.record = record
	if claim.Standing != Own { // homes move, and so do routes
		kept.claim.Saving, kept.claim.Standing = claim.Saving, claim.Standing
	}
	return kept.value, true
}

func (w *worthy[V]) Peek(id manifest.ID) (V, bool) {
	if at, found := w.places[id]; found {
		return w.copies[at].value, true
	}
	return w.index.Peek(id)
}

func (w *worthy[V]) Offer(id manifest.ID, value V, bytes int64, claim Claim) bool {
	if at, found := w.places[id]; found && (claim.Saving == 0 || claim.Standing == Spare) {
		claim.Saving, claim.Standing = w.copies[at].claim.Saving, w.copies[at].claim.Standing
	}
	if claim.Standing == Spare && !w.Has(id) && !w.Spares(bytes, claim) {
		return false
	}
	replaces := w.Remove(id)
	limited := claim.Quota.Percent > 0
	if claim.Index && !limited && bytes <= w.index.Capacity() {
		w.history.Forget(id)
		w.index.Put(id, value, bytes)
		w.makeRoom(0, always)
		return true
	}
	record := w.history.Of(id, claim.Standing)
	worth := w.history.Worth(record, bytes, claim)
	switch {
	case replaces || claim.Index && !limited || claim.Standing == Spare:
		worth = always
	case claim.Pointless(record):
		return false
	case claim.Standing.AlwaysAdmitted():
		worth = always
	}
	if !w.keepQuota(claim.Quota, bytes, worth) || !w.makeRoom(bytes, worth) {
		return false
	}
	w.places[id] = len(w.copies)
	w.admitted++
	kept := keptCopy[V]{id, value, keptCase{bytes: bytes, claim: claim, record: record, number: w.admitted}}
	if claim.Live {
		kept.liveUntil = w.now() + liveFor
	}
	w.copies = append(w.copies, kept)
	w.used += bytes
	w.held.Add(claim.Quota, bytes)
	return true
}

// Spares reports whether a spare copy would displace nothing.
func (w *worthy[V]) Spares(bytes int64, claim Claim) bool {
	fitsIndex := !claim.Index || w.index.Used()+bytes <= w.index.Capacity()
	return w.Used()+bytes <= w.size && fitsIndex && w.held.Fits(claim.Quota, bytes, w.size)
}

// always is more than any copy is worth.
const always = 1e30

// makeRoom evicts for so many more bytes, if those are worth more than the victims' are on average.
func (w *worthy[V]) makeRoom(bytes int64, worth float64) bool {
	if bytes > w.size-w.index.Used() {
		return false
	}
	lacking := w.Used() + bytes - w.size
	if lacking <= 0 {
		return true
	}

	// Victims gather at the end of the slice.
	spared := len(w.copies)
	var freed int64
	var lost float64
	for freed < lacking {
		victim, its := w.leastWorthy(spared)
		spared--
		w.swap(victim, spared)
		w.crowded = w.crowded || w.copies[spared].claim.Standing != Spare
		freed += w.copies[spared].bytes
		lost += its * float64(w.copies[spared].bytes)
		if lost >= worth*float64(max(freed, lacking)) {
			return false
		}
	}
	for len(w.copies) > spared {
		w.Remove(w.copies[len(w.copies)-1].id)
	}
	return true
}

// leastWorthy samples the first so many copies.
func (w *worthy[V]) leastWorthy(among int) (victim int, least float64) {
	var places [VictimSample]int
	sample := places[:min(among, VictimSample)]
	for i := range sample {
		sample[i] = i
		if among > VictimSample {
			sample[i] = w.random.IntN(among)
		}
	}
	// A loop that only reads lets the processor wait for all of that memory at once.
	var cases [VictimSample]keptCase
	for i, at := range sample {
		cases[i] = w.copies[at].keptCase
	}
	for i, at := range sample {
		if worth := w.worthOf(&cases[i]); i == 0 || worth < least {
			victim, least = at, worth
		}
	}
	return victim, least
}

func (w *worthy[V]) worthOf(kept *keptCase) float64 {
	if kept.claim.Standing == Spare {
		return 0
	}
	later := w.admitted - kept.number
	inWindow := later < len(w.copies)/windowShare && kept.claim.Standing.AlwaysAdmitted()
	if inWindow || kept.claim.Live && w.now() < kept.liveUntil {
		return always / float64(2+later)
	}
	return w.history.Worth(kept.record, kept.bytes, kept.claim)
}

func (w *worthy[V]) swap(a, b int) {
	if a == b {
		return
	}
	w.copies[a], w.copies[b] = w.copies[b], w.copies[a]
	w.places[w.copies[a].id] = a
	w.places[w.copies[b].id] = b
}

func (w *worthy[V]) Remove(id manifest.ID) bool {
	at, found := w.places[id]
	if !found {
		return w.index.Remove(id)
	}
	last := len(w.copies) - 1
	w.swap(at, last)
	gone := w.copies[last]
	w.copies[last] = keptCopy[V]{}
	w.copies = w.copies[:last]
	delete(w.places, id)
	w.used -= gone.bytes
	w.held.Add(gone.claim.Quota, -gone.bytes)
	w.removed(id, gone.value)
	return true
}

func (w *worthy[V]) Has(id manifest.ID) bool {
	_, found := w.Peek(id)
	return found
}

func (w *worthy[V]) Listed(id manifest.ID) bool {
	at, found := w.places[id]
	return found && w.copies[at].claim.Standing.NeedsRecord()
}

func (w *worthy[V]) IDs() []manifest.ID {
	ids := w.index.IDs()
	for i := range w.copies {
		ids = append(ids, w.copies[i].id)
	}
	return ids
}

func (w *worthy[V]) Used() int64               { return w.used + w.index.Used() }
func (w *worthy[V]) Capacity() int64           { return w.size }
func (w *worthy[V]) Crowded() bool             { return w.crowded }
func (*worthy[V]) Victims(int64) []manifest.ID { return nil }
func (*worthy[V]) Residence() time.Duration    { return 0 }
