package router

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// maxCopy bounds the manifest that rides along in an interest, so that the two fit into a frame.
const maxCopy = transport.MaxFrame / 4

// admit works out what an interest is to this router. At its home, it turns toward the egress.
func (r *Router) admit(a *asked) {
	in := a.Interest
	switch {
	case in.Kind == transport.KindExchange:
		return
	case r.strategies.Pools():
		a.claim = r.strategies.Claim(in.Dest, in.Via)
		if in.Live {
			a.claim = a.claim.ForLive()
		}
	default: // other placements decide on each chunk's own interest
		in.WithChunk = false
	}
	if in.ToHome() && in.Dest == r.node.Name {
		a.atHome = true
		in.Dest = in.Via.Egress
	}
}

// answers reports whether a stored manifest will do. An expired one rides
// along instead, so that the egress can revalidate it and its chunks stay valid.
func (r *Router) answers(a *asked, stored *blob.Blob) bool {
	meta := stored.State().Meta
	if a.Refresh && a.Newer == 0 { // no copy will do, but the asker may have none to revalidate
		r.attachCopy(a, a.Interest, stored)
		return false
	}
	if a.Refresh && meta.Stamp|1 <= a.Newer|1 { // the last bit only marks a finished manifest
		return false
	}
	expired := a.Fresh && !meta.StaleAt.IsZero() && time.Now().After(meta.StaleAt)
	if expired && a.Dest != r.node.Name && r.attachCopy(a, a.Interest, stored) {
		return false
	}
	// The home can send both at once.
	lacksChunk := a.WithChunk && meta.Claim.Index && !r.store.Has(meta.FirstChunk)
	return !lacksChunk || a.claim.Standing != eviction.Away || a.Dest == r.node.Name
}

// attachCopy puts a's manifest into an interest, if that can reach the egress.
func (r *Router) attachCopy(a *asked, in *transport.Interest, stored *blob.Blob) bool {
	state := stored.State()
	size := 0
	for _, s := range state.Segments {
		size += len(s.Data)
	}
	egress := r.mesh.Table().Routes[cmp.Or(a.Via.Egress, a.Dest)]
	if !egress.Current || size > maxCopy {
		return false
	}
	in.Copy, in.CopyID = nil, a.ID
	for _, s := range state.Segments {
		in.Copy = append(in.Copy, bytes.Clone(s.Data))
	}
	return true
}

// keep offers data to the store. Away from home, the manifest of a chunked
// object is of use only beside its first chunk, or in place of an older one.
func (r *Router) keep(a *asked, id manifest.ID, b *blob.Blob) {
	meta := b.State().Meta
	passing := r.strategies.Pools() && (meta.Claim.Standing == eviction.Away || meta.Claim.Saving == 0)
	if meta.Claim.Index && passing && !r.store.Has(id) && !r.store.Has(meta.FirstChunk) {
		return
	}
	if meta.Claim.Standing == eviction.AtHome && !r.store.Has(id) {
		r.sample(id, b, missed)
	}
	r.store.Put(id, b)
	if meta.Claim.Standing == eviction.AtHome {
		r.spares.noteKept(a, id)
	}
	r.mesh.SetWarm()
}

// askFormer has a new home try the routers that were the home before it.
func (r *Router) askFormer(ctx context.Context, a *asked) *way {
	revalidates := a.Refresh || a.Kind == transport.KindManifest && len(a.Copy) > 0
	if !a.atHome || revalidates || a.Suspect {
		return nil
	}
	formers := r.formersOf(a)
	if len(formers) == 0 || !r.strategies.AsksFormer() {
		return nil
	}
	for _, former := range formers {
		// It joins no other interest, since that might be waiting for this one.
		w, err := r.try(ctx, transport.Interest{
			Kind: a.Kind, ID: a.ID, Dest: former, HopLimit: a.HopLimit, RequestID: a.RequestID,
			Alone: true, WithChunk: a.WithChunk, Via: transport.Via{Home: r.node.Name},
		}, a.down, strategy.Hop{})
		if err == nil {
			r.detours.Inc()
			r.strategies.FormerAnswered()
			return w
		}
		r.deadEnds.Inc()
	}
	return nil
}

// formersOf returns the second choice and, since that may be new as well, the homes before it.
func (r *Router) formersOf(a *asked) []transport.NodeName {
	if a.Via.Former == "" || !r.mesh.AnyWarmBeforeJoin() || r.store.Crowded() {
		return nil
	}
	formers := []transport.NodeName{a.Via.Former}
	if a.Key != 0 {
		formers = append(formers, r.spares.pool().FormerHomes(strategy.Key(a.Key), a.Via.Former)...)
	}
	return slices.DeleteFunc(formers, func(former transport.NodeName) bool { return !r.mesh.WasWarmBeforeJoin(former) })
}
