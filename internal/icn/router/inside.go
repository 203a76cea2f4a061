package router

import (
	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// The ingress of a combined node calls its router in its own goroutine, for a plain hit or a plain miss.
// Whatever needs more goes the way of any interest.

// Hit returns the stored answer to an interest, or nil.
func (r *Router) Hit(in transport.Interest) transport.Stream {
	if in.Suspect || !r.store.Has(in.ID) {
		return nil
	}
	a := r.admit(&in, nil)
	b := r.lookup(a, a.claim)
	if b == nil {
		return nil
	}
	defer b.Release()
	r.spares.noteWork()
	return r.mesh.Replay(func(down transport.Stream) {
		a.down = down
		r.sendStored(a, b)
		id := b.State().FirstChunk
		if !a.WithChunk || id == (manifest.ID{}) || !r.store.Has(id) {
			return
		}
		chunk := a.firstChunk(id)
		if first := r.lookup(chunk, chunk.claim); first != nil {
			defer first.Release()
			r.sendStored(chunk, first)
		}
	})
}

// Lead lets the caller fetch a manifest that the router lacks as its home, and has other interests wait for that.
// Fetch returns the sealed manifest and first chunk, and either may be nil. Lead reports whether it has called fetch.
func (r *Router) Lead(in transport.Interest, fetch func() (sealed, first *blob.Blob)) bool {
	a := r.admit(&in, nil)
	plainMiss := a.atHome && !a.Suspect && !r.store.Has(a.ID) && len(r.formersOf(a)) == 0
	if !plainMiss || r.manifests.isFullFor(a) {
		return false
	}
	p, leader := r.manifests.join(a)
	defer p.Leave()
	if !leader {
		return false
	}
	if r.store.Has(a.ID) { // the fill before this one has just ended
		p.Done(errUnshared)
		return false
	}
	defer r.manifests.leaders.Hold(fair.Tenant(a.Tenant))()
	r.spares.noteWork()
	r.forwarded.Inc()
	r.count(a, a.ID)
	sealed, first := fetch()
	if sealed == nil {
		p.Done(errUnshared)
		return true
	}
	if first != nil {
		id, chunk := sealed.State().FirstChunk, blob.New()
		defer chunk.Release()
		r.count(a, id)
		r.keepLike(a, id, first, chunk)
		chunk.Finish()
	}
	r.keepLike(a, a.ID, sealed, p.Blob)
	p.Done(nil)
	return true
}

// keepLike fills a blob with the segments of another, and offers it to the store with this router's claim.
func (r *Router) keepLike(a *asked, id manifest.ID, from, into *blob.Blob) {
	state := from.State()
	into.Start(claimed(state.Meta, a.claim))
	into.Share(state.Segments)
	r.keep(a, id, into)
}
