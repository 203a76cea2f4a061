package ahead

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// What was fetched ahead is safe for so long: chunks of a run, and segments.
	holdRange   = 10 * time.Second
	holdSegment = 30 * time.Second
	// After that it stays for as long as nothing needs its room, up to holdAtMost.
	holdAtMost = time.Minute
	// holdUsed leaves time for more ranges of a chunk that the cache has not admitted.
	holdUsed    = 2 * time.Second
	maxReserved = 4096
)

// reserved is a chunk or a manifest that a guess has fetched, or is fetching.
type reserved struct {
	*Guess
	chunk  *blob.Blob
	object *catalog.Object
	// cost is its memory, and bytes its content, once that has arrived.
	cost, bytes   int64
	arrived, used bool
	safeUntil     time.Time
	timer         *time.Timer
}

// Reserve holds what was fetched ahead until its reader has had time to come. Only then is it offered to the
// cache, whose rules would not keep what nobody has asked for. It takes at most 3/8 of the memory for responses.
type Reserve struct {
	node          env.Node
	options       Options
	fetched, used prometheus.Counter
	// some spares the lock while nothing is held.
	some atomic.Bool

	mu      sync.Mutex
	entries map[manifest.ID]*reserved
	cost    int64
}

// guesses is the tenant that pays for what was fetched ahead.
const guesses fair.Tenant = 0

func newReserve(node env.Node, options Options) *Reserve {
	return &Reserve{
		node: node, options: options,
		entries: make(map[manifest.ID]*reserved),
		fetched: node.Counter("prefetch_bytes_total", "Bytes fetched ahead of clients.").WithLabelValues(),
		used: node.Counter("prefetch_used_bytes_total", "Bytes fetched ahead that a client then asked for.").
			WithLabelValues(),
	}
}

// fits reports whether so many more bytes could be held as it is. The caller holds r.mu.
func (r *Reserve) fits(cost int64) bool {
	budget := r.options.Budget
	return len(r.entries) < maxReserved && r.cost+cost <= budget*3/8 && r.options.Held.Total()+cost <= budget/2
}

func (r *Reserve) makeRoom(cost int64) bool {
	if r.fits(cost) {
		return true
	}
	now := time.Now()
	for id, e := range r.entries {
		if e.arrived && (e.used || now.After(e.safeUntil)) {
			r.remove(id)
		}
		if r.fits(cost) {
			return true
		}
	}
	return false
}

// HasRoom reports whether so many more bytes could be held.
func (r *Reserve) HasRoom(cost int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.makeRoom(cost)
}

// expect makes room for what a guess is about to fetch. Either arrive or Drop must follow.
func (r *Reserve) expect(id manifest.ID, cost int64, by *Guess) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.remove(id)
	if !r.makeRoom(cost) {
		return false
	}
	r.entries[id] = &reserved{Guess: by, cost: cost}
	r.cost += cost
	r.some.Store(true)
	return true
}

// HoldChunk takes a chunk whose segments have all come, and reports whether that was expected.
func (r *Reserve) HoldChunk(id manifest.ID, b *blob.Blob) bool {
	if !r.some.Load() {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[id]
	if e == nil || e.arrived || !b.Retain() {
		return false
	}
	e.chunk = b
	if segments := b.State().Segments; len(segments) > 0 {
		e.bytes = segments[len(segments)-1].End()
	}
	r.arrive(id, e)
	return true
}

// holdObject takes a manifest, and reports whether there was room.
func (r *Reserve) holdObject(id manifest.ID, o *catalog.Object, by *Guess) bool {
	if !r.expect(id, o.Cost(), by) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[id]
	if e == nil || e.arrived {
		return false
	}
	e.object, e.bytes = o, int64(len(o.Inline))
	r.arrive(id, e)
	return true
}

func (r *Reserve) arrive(id manifest.ID, e *reserved) {
	e.arrived = true
	e.safeUntil = time.Now().Add(e.holdFor())
	e.timer = time.AfterFunc(holdAtMost, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.entries[id] == e {
			r.remove(id)
		}
	})
	r.options.Held.Add(guesses, e.cost)
	r.fetched.Add(float64(e.bytes))
	r.node.Traffic.Of(e.Host).FetchedAhead(e.bytes, 0)
	if e.bytes > 0 {
		e.credit.Spend()
	}
	if e.used {
		r.pass(id, e)
	}
}

// pass counts an entry as used, and offers a chunk to the cache. A manifest's reader does that itself.
func (r *Reserve) pass(id manifest.ID, e *reserved) {
	r.used.Add(float64(e.bytes))
	r.node.Traffic.Of(e.Host).FetchedAhead(0, e.bytes)
	if e.bytes > 0 {
		e.credit.Earn()
	}
	if e.chunk != nil {
		r.options.Catalog.Chunks.Put(id, e.chunk)
	}
	if !e.live {
		e.timer.Reset(holdUsed)
	}
}

// Find returns what has arrived under an ID. The caller must release a chunk. A client's request counts as its use.
func (r *Reserve) Find(id manifest.ID, purpose message.Purpose) (*blob.Blob, *catalog.Object) {
	if !r.some.Load() {
		return nil, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[id]
	if e == nil {
		return nil, nil
	}
	if purpose == message.ForClient && !e.used {
		e.used = true
		if e.arrived {
			r.pass(id, e)
		}
	}
	if e.chunk != nil {
		e.chunk.Retain()
	}
	return e.chunk, e.object
}

// has reports whether an ID is held or expected.
func (r *Reserve) has(id manifest.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.entries[id] != nil
}

// Drop forgets a chunk that was expected, but has not arrived.
func (r *Reserve) Drop(id manifest.ID) {
	if !r.some.Load() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e := r.entries[id]; e != nil && !e.arrived {
		r.remove(id)
	}
}

// remove leaves an unused chunk to the cache, in case its reader is only slow.
func (r *Reserve) remove(id manifest.ID) {
	e := r.entries[id]
	if e == nil {
		return
	}
	delete(r.entries, id)
	r.some.Store(len(r.entries) > 0)
	r.cost -= e.cost
	if e.arrived {
		e.timer.Stop()
		r.options.Held.Add(guesses, -e.cost)
	}
	if e.chunk == nil {
		return
	}
	if !e.used {
		r.options.Catalog.Chunks.Put(id, e.chunk)
	}
	e.chunk.Release()
}

func (r *Reserve) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, e := range r.entries {
		e.used = true // so that the cache is offered nothing
		r.remove(id)
	}
}
