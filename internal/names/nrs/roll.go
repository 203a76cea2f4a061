package nrs

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/transport"
)

// Roll lists the followers of a log in memory. The zero value is ready, and safe for concurrent use.
type Roll struct {
	rollMu    sync.Mutex
	followers map[transport.NodeName]Follower
}

// Note takes a follower's word, unless a later one is known.
func (r *Roll) Note(f Follower) error {
	r.rollMu.Lock()
	defer r.rollMu.Unlock()
	if r.followers == nil {
		r.followers = make(map[transport.NodeName]Follower)
	}
	last, known := r.followers[f.Node]
	if !known {
		r.forget()
	}
	if !known && len(r.followers) >= nrswire.MaxFollowers {
		return errors.New("too many gateways and edges")
	}
	if !f.Seen.Before(last.Seen) {
		r.followers[f.Node] = f
	}
	return nil
}

func (r *Roll) forget() {
	maps.DeleteFunc(r.followers,
		func(_ transport.NodeName, f Follower) bool { return time.Since(f.Seen) > forgetAfter })
}

// Followers implements Log.
func (r *Roll) Followers(context.Context) ([]Follower, error) {
	r.rollMu.Lock()
	defer r.rollMu.Unlock()
	r.forget()
	return slices.Collect(maps.Values(r.followers)), nil
}
