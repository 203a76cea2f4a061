package purge

import (
	"hash/crc32"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/iecdn/iecdn/manifest"
)

// Effect is what the log means for one manifest.
type Effect byte

// The effects, from the mildest.
const (
	None Effect = iota
	// Stale manifests must be revalidated.
	Stale
	// Doubtful manifests may have been purged unseen. They must be revalidated, and never stand in for an error.
	Doubtful
	// Gone manifests must not be used at all.
	Gone
)

type key struct {
	kind  Kind
	value string
}

// marks are the numbers of the latest entries for one key.
type marks struct{ hard, soft uint64 }

// epoch is the index of one log.
type epoch struct {
	position manifest.Position
	floor    Floor
	marks    map[key]marks
	order    []logged    // the entries after floor.Dropped
	lengths  map[int]int // how many prefixes have each length
	sorted   []int
	// forgotten is the last entry that has left the log and may have concerned any object. Of those that
	// only a write has made, written keeps the last for each hash of a URL. Else a busy API would have all
	// objects revalidated each time that it has filled the log.
	forgotten uint64
	written   []uint64
}

type logged struct {
	key
	mode Mode
}

// writtenSlots is the size of epoch.written.
const writtenSlots = 1 << 19

func slotOf(url string) uint32 { return crc32.ChecksumIEEE([]byte(url)) % writtenSlots }

// Index matches manifests against the log. The zero value is an empty index.
type Index struct {
	position atomic.Pointer[manifest.Position]
	mu       sync.RWMutex
	current  epoch
	// If the log is ever lost, its purges still count for its own manifests.
	lost []epoch
}

// maxLost is how many lost logs are remembered.
const maxLost = 4

// Left reports whether the index has followed an epoch, and moved on from it.
func (x *Index) Left(number uint64) bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return slices.ContainsFunc(x.lost, func(e epoch) bool { return e.position.Epoch == number })
}

// Position returns how far the log has been applied.
func (x *Index) Position() manifest.Position {
	if p := x.position.Load(); p != nil {
		return *p
	}
	return manifest.Position{}
}

// Apply adds a batch that was read after Position.
func (x *Index) Apply(b Batch) {
	x.mu.Lock()
	defer x.mu.Unlock()
	e := &x.current
	if e.position.Epoch != b.Head.Epoch && e.position.Epoch != 0 {
		x.lost = append([]epoch{*e}, x.lost[:min(len(x.lost), maxLost-1)]...)
	}
	if e.position.Epoch != b.Head.Epoch || e.position.Seq != b.After {
		*e = epoch{
			position: manifest.Position{Epoch: b.Head.Epoch, Seq: b.After}, floor: Floor{Dropped: b.After},
			marks: make(map[key]marks), lengths: make(map[int]int), forgotten: b.After,
		}
	}
	lengths := len(e.lengths)
	for _, entry := range b.Entries {
		e.add(entry)
	}
	if len(e.lengths) != lengths {
		e.sorted = slices.Sorted(maps.Keys(e.lengths))
	}
	for e.floor.Dropped < b.Floor.Dropped && len(e.order) > 0 {
		e.dropOldest()
	}
	e.floor.Hard = b.Floor.Hard
	x.position.Store(new(e.position))
}

func (e *epoch) add(entry Entry) {
	e.position.Seq++
	k := key{entry.Kind, entry.Value}
	if k.kind == Tag {
		k.value = digestOf(k.value)
	}
	m, known := e.marks[k]
	if entry.Mode == Soft {
		m.soft = e.position.Seq
	} else {
		m.hard = e.position.Seq
	}
	if !known && k.kind == Prefix {
		e.lengths[len(k.value)]++
	}
	e.marks[k], e.order = m, append(e.order, logged{k, entry.Mode})
}

func (e *epoch) dropOldest() {
	k, mode := e.order[0].key, e.order[0].mode
	e.order[0], e.order = logged{}, e.order[1:]
	e.floor.Dropped++
	if mode == Changed && k.kind == URL {
		if e.written == nil {
			e.written = make([]uint64, writtenSlots)
		}
		e.written[slotOf(k.value)] = e.floor.Dropped
	} else {
		e.forgotten = e.floor.Dropped
	}
	if m := e.marks[k]; max(m.hard, m.soft) > e.floor.Dropped {
		return
	}
	delete(e.marks, k)
	if k.kind == Prefix {
		e.lengths[len(k.value)]--
		if e.lengths[len(k.value)] == 0 {
			delete(e.lengths, len(k.value))
			e.sorted = slices.Sorted(maps.Keys(e.lengths))
		}
	}
}

// Check matches m against the entries after since, which is m.Purge or a
// position at which an earlier Check found None. It returns the position up
// to which its answer holds.
func (x *Index) Check(m *manifest.Manifest, since manifest.Position) (Effect, manifest.Position) {
	if at := x.Position(); at.Epoch == since.Epoch && at.Seq <= since.Seq {
		return None, since
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if since.Epoch == x.current.position.Epoch {
		return x.current.check(m, since.Seq), x.current.position
	}
	return max(Stale, x.checkOtherEpoch(m, since)), since
}

// Matches is Check for a manifest that no log has been lost under: another epoch alone does not make it stale.
func (x *Index) Matches(m *manifest.Manifest, since manifest.Position) Effect {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if since.Epoch == x.current.position.Epoch {
		return x.current.check(m, since.Seq)
	}
	return x.checkOtherEpoch(m, since)
}

func (x *Index) checkOtherEpoch(m *manifest.Manifest, since manifest.Position) Effect {
	effect := x.current.check(m, 0)
	for i := range x.lost { // from the latest back to the manifest's own
		if x.lost[i].position.Epoch == since.Epoch {
			return max(effect, x.lost[i].check(m, since.Seq))
		}
		effect = max(effect, x.lost[i].check(m, 0))
	}
	return effect
}

func (e *epoch) check(m *manifest.Manifest, since uint64) Effect {
	latest := marks{e.floor.Hard, e.forgotten}
	match := func(kind Kind, value string) {
		found := e.marks[key{kind, value}]
		latest = marks{max(latest.hard, found.hard), max(latest.soft, found.soft)}
	}
	url := WithoutScheme(m.URL)
	match(URL, url)
	if e.written != nil {
		latest.soft = max(latest.soft, e.written[slotOf(url)])
	}
	for _, length := range e.sorted {
		if length > len(url) {
			break
		}
		match(Prefix, url[:length])
	}
	for digest := range TagDigests(m.Header) {
		match(Tag, digest)
	}
	switch {
	case latest.hard > since:
		return Gone
	case latest.soft > since:
		return Stale
	}
	return None
}
