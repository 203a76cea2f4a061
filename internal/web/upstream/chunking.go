package upstream

import (
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// An object of up to fewChunks is cut into one, which covers the segments of most video.
	fewChunks = 4
	// A router has room for at least chunksPerStore, or each miss would push out much of what it holds.
	chunksPerStore = 8
	// It has room for twice as many that are larger than usual, which else would spread unevenly over the routers.
	largeChunksPerStore = 16
)

// Chunking picks the size of an object's chunks.
type Chunking struct {
	Usual int64
	// Store is a typical router's storage. Without it, all chunks have the usual size.
	Store int64
}

// SizeFor makes one chunk of a whole object of a few, which then follows its manifest and takes
// no second round trip. For routers that hold only a few chunks, it makes them smaller.
func (c Chunking) SizeFor(length int64, whole bool) int64 {
	if c.Store == 0 {
		return c.Usual
	}
	largest := c.Store / chunksPerStore
	if whole && length > c.Usual &&
		length <= min(c.Store/largeChunksPerStore, fewChunks*c.Usual, manifest.MaxChunkSize) {
		return length
	}
	if whole && length > 0 && length <= min(largest, c.Usual) {
		return max(length, c.SizeFor(length, false))
	}
	size := c.Usual
	for size > largest && size >= 2*manifest.MinChunkSize && size%2 == 0 {
		size /= 2 // so that a range which is aligned to the usual size stays aligned
	}
	return size
}

// chunkSizeOf returns the size for an object that a request has just begun to fetch.
func (a *asking) chunkSizeOf(length int64, part httpcache.Range) int64 {
	chunking := Chunking{Usual: a.ChunkSize}
	if a.Storage != nil && length > manifest.MinChunkSize {
		chunking.Store = a.Storage()
	}
	wantedWhole := alignedRange(a.Request.Header.Get("Range"), a.ChunkSize) == ""
	return chunking.SizeFor(length, wantedWhole && part.Length() == length)
}
