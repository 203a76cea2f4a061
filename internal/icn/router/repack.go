package router

import (
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// lendForRepacking sends an ingress a copy, which that compresses, and keeps the result in its place.
func (r *Router) lendForRepacking(down transport.Stream, name []byte) error {
	if len(name) != len(manifest.ID{}) {
		return transport.NackMalformed
	}
	id := manifest.ID(name)
	loose := r.store.Get(id)
	if loose == nil {
		return transport.NackNotFound
	}
	defer loose.Release()
	r.mesh.Answer(new(transport.Interest), down, loose, transport.Head{}, asItCame)
	before, packed := loose.State(), blob.New()
	defer packed.Release()
	packed.Start(before.Meta)
	if err := fill(down, packed); err != nil {
		return err
	}
	packed.Finish()
	after := packed.State()
	if lengthOf(after) != lengthOf(before) {
		return transport.NackMalformed
	}
	if storedBytes(after) < storedBytes(before) && r.store.Has(id) {
		r.store.Put(id, packed) // unless a newer manifest has come meanwhile
		r.repacked.Add(float64(storedBytes(before) - storedBytes(after)))
	}
	return nil
}

func lengthOf(s blob.State) int64 { return s.Segments[len(s.Segments)-1].End() }

func storedBytes(s blob.State) (bytes int) {
	for _, segment := range s.Segments {
		bytes += len(segment.Data)
	}
	return bytes
}
