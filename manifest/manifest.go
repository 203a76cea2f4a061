package manifest

import (
	"crypto/sha256"
	"time"
)

const (
	// DefaultChunkSize is the size of every chunk but an object's last.
	DefaultChunkSize = 2 << 20
	// MinChunkSize is the smallest chunk size that a manifest may state.
	MinChunkSize = 64 << 10
	// MaxChunkSize is the largest chunk size that a manifest may state.
	MaxChunkSize = 16 << 20
	// MaxInline is the largest body that rides inside a manifest.
	MaxInline = 64 << 10
	// MaxListedChunks bounds the ID list. Later IDs follow from ChunkID.
	MaxListedChunks = 1024
	// MaxDigests bounds the digest list.
	MaxDigests = 8192
	// UnknownLength is the length of a body that has not ended yet.
	UnknownLength = -1
)

// Digest is the SHA-256 of a chunk's bytes, unless its manifest has KeyedDigests.
type Digest [sha256.Size]byte

// Position is a place in the purge log. Places in different logs, which have
// different epochs, cannot be compared.
type Position struct{ Epoch, Seq uint64 }

// Manifest describes one representation of an object. Once shared, it is
// never changed.
type Manifest struct {
	URL    string
	Status int
	Header Header
	// Selecting holds a token for each request header that selects this variant.
	Selecting Header
	// RequestTime and ResponseTime are read from the clock of Maker.
	RequestTime, ResponseTime time.Time
	Maker                     string
	// Lifetime, if HasLifetime, replaces the lifetime that Header gives.
	Lifetime    time.Duration
	HasLifetime bool
	Rules       Rules
	// Purge is how far the purge log was applied before the origin was asked.
	Purge Position

	Version   Version
	Length    int64
	ChunkSize int64
	// Finished says that Maker has seen the whole body.
	Finished bool
	// Inline is the whole body, if IsInline.
	Inline   []byte
	ChunkIDs []ID
	Digests  []Digest
	// KeyedDigests are of a faster kind, whose key is Version. Releases that don't know it see no digests.
	KeyedDigests bool
}

// IsInline reports whether the body needs no chunk.
func (m *Manifest) IsInline() bool { return m.Length == int64(len(m.Inline)) }

// Chunks returns the number of chunks, or 0 while the length is unknown.
func (m *Manifest) Chunks() int64 {
	if m.Length <= 0 || m.IsInline() {
		return 0
	}
	return (m.Length + m.ChunkSize - 1) / m.ChunkSize
}

// ChunkID returns the name of the chunk with the given index.
func (m *Manifest) ChunkID(index int64) ID {
	if index < int64(len(m.ChunkIDs)) {
		return m.ChunkIDs[index]
	}
	return ChunkID(m.URL, m.Version, index)
}

// ChunkLength returns the length of a chunk, or UnknownLength.
func (m *Manifest) ChunkLength(index int64) int64 {
	if m.Length == UnknownLength {
		return UnknownLength
	}
	return max(0, min(m.ChunkSize, m.Length-index*m.ChunkSize))
}

// ListChunks fills ChunkIDs from the version and length.
func (m *Manifest) ListChunks() {
	m.ChunkIDs = nil
	for i := range min(m.Chunks(), MaxListedChunks) {
		m.ChunkIDs = append(m.ChunkIDs, ChunkID(m.URL, m.Version, i))
	}
}
