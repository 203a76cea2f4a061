// Package store keeps complete blobs by ID, within a bound in bytes. It never
// looks inside them.
package store

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/manifest"
)

// Store is a cache of blobs. It is safe for concurrent use.
type Store interface {
	// Get returns the blob with a reference for the caller, or nil.
	Get(id manifest.ID) *blob.Blob
	// Put offers a blob whose segments have all arrived. The store takes a
	// reference of its own. If it keeps the blob, the next Get finds it.
	Put(id manifest.ID, b *blob.Blob)
	Delete(id manifest.ID)
	// Usage returns the bytes in use and their bound.
	Usage() (used, size int64)
	Close()
}

// Listed is a store that can say what it holds, as a router must.
type Listed interface {
	Store
	// Find is Get, with the case for keeping what is asked for.
	Find(id manifest.ID, claim eviction.Claim) *blob.Blob
	Has(id manifest.ID) bool
	// Listed reports whether an ID is here, and needs a record at the NRS.
	Listed(id manifest.ID) bool
	// Crowded reports whether the store has ever lacked room.
	Crowded() bool
	// Spares reports whether there is free room for a spare copy.
	Spares(bytes int64) bool
	// IDs returns a snapshot.
	IDs() []manifest.ID
	// Watch sets a function to call when an ID comes or goes. It may run under
	// the store's lock, so it must not call the store.
	Watch(changed func(manifest.ID))
}

// Report publishes the usage of one tier of a node's cache.
func Report(node env.Node, tier string, usage func() (used, size int64)) {
	labels := prometheus.Labels{"tier": tier}
	node.Gauge("cache_used_bytes", "Bytes held in a cache tier.", labels, func() float64 {
		used, _ := usage()
		return float64(used)
	})
	node.Gauge("cache_size_bytes", "Bound of a cache tier.", labels, func() float64 {
		_, size := usage()
		return float64(size)
	})
}

// Registered is the part of a store that the NRS is told of.
type Registered struct{ Listed }

// Has reports whether an ID needs a record.
func (r Registered) Has(id manifest.ID) bool { return r.Listed.Listed(id) }

// IDs returns those that do.
func (r Registered) IDs() []manifest.ID {
	return slices.DeleteFunc(r.Listed.IDs(), func(id manifest.ID) bool { return !r.Has(id) })
}
