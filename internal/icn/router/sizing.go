package router

import (
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env/traffic"
	"github.com/iecdn/iecdn/manifest"
)

// outcome is whether the store had what it was asked for.
type outcome bool

const (
	found  outcome = true
	missed outcome = false
)

// sample lets the curve see what this router has answered as a home.
func (r *Router) sample(id manifest.ID, b *blob.Blob, was outcome) {
	state := b.State()
	if state.Claim.Index || state.Transient || len(state.Segments) == 0 {
		return
	}
	bytes := uint64(lengthOf(state))
	var misses traffic.Misses
	if was == missed {
		misses.Bytes = bytes
	}
	for point, requests := range r.curve.Ask(id, state.Cost) {
		misses.Sampled[point] = requests * bytes
	}
	if misses != (traffic.Misses{}) {
		r.node.Traffic.Of("").Missed(misses)
	}
}

func lengthOf(s blob.State) int64 { return s.Segments[len(s.Segments)-1].End() }
