package blob

import (
	"sync"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/manifest"
)

// Table is a pending interest table: it lets all who want one ID share one
// fill. Note is what the leader tells later arrivals about its fill.
type Table[Note comparable] struct {
	mu      sync.Mutex
	entries map[manifest.ID]*Pending[Note]
}

// Pending is a blob being filled.
type Pending[Note comparable] struct {
	*Blob
	Note Note
	// Context ends when the last reader has left.
	Context *halt.Context

	table   *Table[Note]
	id      manifest.ID
	readers int
}

// Join makes the caller a reader of the fill of id, and it must call Leave. If
// there is no fill that shares accepts, the caller leads a new one and must
// also call Done. A nil shares accepts any.
func (t *Table[Note]) Join(
	id manifest.ID, note Note, shares func(*Pending[Note]) bool,
) (p *Pending[Note], leader bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	existing := t.entries[id]
	if existing != nil && (shares == nil || shares(existing)) {
		existing.readers++
		existing.Retain()
		return existing, false
	}
	p = t.Alone(note)
	if existing == nil {
		if t.entries == nil {
			t.entries = make(map[manifest.ID]*Pending[Note])
		}
		p.id, t.entries[id] = id, p
	}
	return p, true
}

// Follow is Join for a caller that can't lead. Without a fill, it returns nil.
func (t *Table[Note]) Follow(id manifest.ID) *Pending[Note] {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.entries[id]
	if p != nil {
		p.readers++
		p.Retain()
	}
	return p
}

// Alone starts a fill that nobody can join. The caller is its leader.
func (t *Table[Note]) Alone(note Note) *Pending[Note] {
	p := &Pending[Note]{Blob: New(), Note: note, Context: new(halt.Context), table: t, readers: 1}
	p.Retain() // one reference for the reader, one for the fill
	return p
}

// Readers returns how many wait for the fill of an ID.
func (t *Table[Note]) Readers(id manifest.ID) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.entries[id]; p != nil {
		return p.readers
	}
	return 0
}

// Len returns the number of fills that can be joined.
func (t *Table[Note]) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.entries)
}

// Stay adds a reader on behalf of the fill itself, which must call Leave. The
// fill then stays in the table even if all others leave.
func (p *Pending[Note]) Stay() {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	p.readers++
	p.Retain()
}

// Leave ends one reader's use. The last to leave cancels the fill.
func (p *Pending[Note]) Leave() {
	p.table.mu.Lock()
	p.readers--
	abandoned := p.readers == 0
	if abandoned {
		p.unlist()
	}
	p.table.mu.Unlock()
	if abandoned {
		p.Context.Cancel()
	}
	p.Release()
}

// Done ends the fill: as complete if err is nil. The fill leaves the table
// first, so that a reader who retries after an error starts a new one.
func (p *Pending[Note]) Done(err error) {
	p.table.mu.Lock()
	p.unlist()
	p.table.mu.Unlock()
	if err == nil {
		p.Finish()
	} else {
		p.Fail(err)
	}
	p.Release()
}

func (p *Pending[Note]) unlist() {
	if p.table.entries[p.id] == p {
		delete(p.table.entries, p.id)
	}
}
