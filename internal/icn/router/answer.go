package router

import (
	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// asked is an interest on its way through this router.
type asked struct {
	*transport.Interest
	down  transport.Stream
	claim eviction.Claim
	// atHome says that this router is its home, and has made the egress its destination.
	atHome bool
	// egress is nil unless the asker can call the interest's egress itself.
	egress EgressCall
}

// EgressCall fetches a manifest within this process, for the asker. It returns the sealed manifest and first
// chunk for the router to keep, and either may be nil.
type EgressCall func() (sealed, firstChunk *blob.Blob)

// remainder is the part of an answer that has to wait for other nodes. It is nil if there is none.
type remainder func()

func (rest remainder) run() {
	if rest != nil {
		rest()
	}
}

// answer is the router's one way to answer an interest. It sends what is at hand, and returns the remainder.
func (r *Router) answer(a *asked) remainder {
	r.spares.noteWork()
	if a.Suspect {
		r.distrust(a.Interest)
	}
	r.admit(a)
	if b := r.lookup(a, a.claim); b != nil {
		return r.hit(a, b)
	}
	if a.egress != nil && r.leadByCall(a) {
		return nil
	}
	return func() { r.miss(a) }
}

// serve answers an interest that has come over a face.
func (r *Router) serve(in *transport.Interest, down transport.Stream) {
	if in.Kind == transport.KindExchange && in.Dest == r.node.Name {
		r.converse(down)
		return
	}
	r.answer(&asked{Interest: in, down: down}).run()
}

// Ask answers the ingress of the same node, as far as it can in the caller's goroutine. It calls seal, for the
// interest's sealed part, only if the interest has to travel on. If it calls egress, which may be nil, the stream
// is empty.
func (r *Router) Ask(in transport.Interest, seal func() [][]byte, egress EgressCall) transport.Stream {
	return r.mesh.Call(func(down transport.Stream) func() {
		rest := r.answer(&asked{Interest: &in, down: down, egress: egress})
		if rest != nil {
			in.Sealed = seal()
		}
		return rest
	})
}

// lookup returns the stored answer to an interest, or nil.
func (r *Router) lookup(a *asked, claim eviction.Claim) *blob.Blob {
	if a.Kind == transport.KindExchange || a.Refresh && a.Newer == 0 && !a.atHome {
		return nil
	}
	b := r.store.Find(a.ID, claim)
	if b == nil || a.Kind == transport.KindChunk || r.answers(a, b) {
		return b
	}
	b.Release()
	return nil
}

// hit sends a stored blob, and releases it.
func (r *Router) hit(a *asked, b *blob.Blob) remainder {
	defer b.Release()
	r.hits.Inc()
	if a.claim.Standing == eviction.AtHome {
		r.sample(a.ID, b, found)
		r.spares.noteHit(a)
	}
	r.mesh.SetWarm()
	sent := r.mesh.Answer(a.Interest, a.down, b, r.served(a.Interest, transport.FromRouter), asItCame)
	r.hitBytes.Add(float64(sent))
	return r.sendFirstChunk(a, b)
}

func (r *Router) miss(a *asked) {
	table := r.tableOf(a)
	partial := a.First > 0 || a.Limit > 0
	mayDetour := a.Kind == transport.KindChunk && !a.Suspect && !partial
	switch {
	case a.Dest == r.node.Name && (!mayDetour || a.HopLimit <= 1):
		r.mesh.Refuse(a.down, transport.NackNotFound)
	case a.Dest == r.node.Name: // a strategy may know of another copy
		r.lead(a, table.Alone(route{}))
	case a.HopLimit <= 1:
		r.mesh.Refuse(a.down, transport.NackHopLimit)
	case a.Kind == transport.KindExchange || partial || table.isFullFor(a):
		r.relay(a.Interest, a.down)
	default:
		r.fetch(a, table)
	}
}

// leadByCall fills a manifest that its home lacks from the asker's own call to the egress, and has other interests
// wait for that. It reports false if the router has more to add, such as a stale copy or a former home.
func (r *Router) leadByCall(a *asked) bool {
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
	r.forwarded.Inc()
	sealed, first := a.egress()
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
