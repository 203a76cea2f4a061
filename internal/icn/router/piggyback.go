package router

import (
	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// firstChunk returns the interest that a manifest's interest stands for as well.
func (a *asked) firstChunk(id manifest.ID) *asked {
	chunk := *a
	chunk.Interest = &transport.Interest{
		Kind: transport.KindChunk, ID: id, Dest: a.Dest, HopLimit: a.HopLimit, RequestID: a.RequestID, Via: a.Via,
		Tenant: a.Tenant, Key: a.Key,
	}
	return &chunk
}

// expectChunk starts the fill of a chunk that may come behind its manifest,
// unless this router has that chunk or is getting it already.
func (r *Router) expectChunk(a *asked, id manifest.ID) *pending {
	if !a.WithChunk || id == (manifest.ID{}) {
		return nil
	}
	if r.chunks.isFullFor(a) {
		return r.chunks.Alone(route{})
	}
	if r.store.Has(id) {
		return nil
	}
	p, leader := r.chunks.Join(id, a.firstChunk(id).route(), func(p *pending) bool { return p.State().Started })
	if !leader {
		p.Leave()
		return nil
	}
	return p
}

// fillPiggyback reads the chunk that follows a manifest, unless that has failed with err.
func (r *Router) fillPiggyback(a *asked, up transport.Stream, ahead *blob.Blob, p *pending, err error) error {
	defer halt.After(p.Context, up.Abort)()
	defer r.chunks.leaders.Hold(fair.Tenant(a.Tenant))()
	var head transport.Head
	if err == nil {
		head, err = transport.ReceiveHead(up)
	}
	if err != nil {
		p.Done(err)
		return err
	}
	id := ahead.State().FirstChunk
	r.count(a, id)
	defer a.finishes(p)()
	p.Start(metaOf(head, a.claim))
	err = fill(up, p.Blob)
	if err == nil {
		r.keep(a, id, p.Blob)
		if !r.store.Has(a.ID) {
			r.keep(a, a.ID, ahead)
		}
	}
	p.Done(err)
	return err
}

// passPiggyback sends the chunk on, and reports false if none came.
func (r *Router) passPiggyback(a *asked, id manifest.ID, p *pending) bool {
	if _, err := p.Head(a.down.Context()); err != nil {
		return a.down.Context().Err() != nil
	}
	r.mesh.Answer(a.firstChunk(id).Interest, a.down, p.Blob, transport.Head{}, asItCame)
	return true
}

// sendFirstChunk sends an object's first chunk behind its manifest, if it is
// here or on its way. A home that lacks it has the egress fill it from the manifest.
func (r *Router) sendFirstChunk(a *asked, sent *blob.Blob) remainder {
	id := sent.State().FirstChunk
	if !a.WithChunk || id == (manifest.ID{}) || sent.Wait(a.down.Context()) != nil {
		return nil
	}
	chunk := a.firstChunk(id)
	if b := r.lookup(chunk, chunk.claim); b != nil {
		return r.hit(chunk, b)
	}
	sent.Retain()
	return func() {
		defer sent.Release()
		chunk.Sealed = a.Sealed
		if a.atHome && r.attachCopy(a, chunk.Interest, sent) {
			r.miss(chunk)
		} else if p := r.chunks.Follow(id); p != nil {
			r.follow(chunk, p)
		}
	}
}
