// Package prefetch predicts what a reader will ask for next: from runs of ranges, from playlists, and from a player's
// hints. It fetches nothing and has no clock. The gateway owns the fetcher and its budgets.
package prefetch

import (
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/manifest"
)

// Key names a request: the ID of its URL in the cache, and where its range starts.
type Key struct {
	ID    manifest.ID
	Start int64
}

// Guess is a request that is likely to come.
type Guess struct {
	playlist.Link
	// ID is that of its URL in the cache.
	ID manifest.ID
}

// Key returns the name of the request.
func (g *Guess) Key() Key { return Key{g.ID, g.Range.Start} }

// Pace says whether a reader finds what it asks for at hand.
type Pace int

// The paces.
const (
	Served Pace = iota
	Waiting
)
