// Package manifest names objects and chunks, and describes an object in a
// versioned TLV format. It does no I/O and makes no caching decision.
package manifest

import (
	"crypto/rand"
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"
)

// ID is the name of a manifest or chunk. It is never a proof of content.
type ID [sha1.Size]byte

// String returns the ID in hexadecimal.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Version tells one representation of an object from every other.
type Version [16]byte

// NewVersion returns a random version.
func NewVersion() Version {
	var v Version
	_, _ = rand.Read(v[:]) // never fails
	return v
}

// String returns the version in hexadecimal.
func (v Version) String() string { return hex.EncodeToString(v[:]) }

// A URL starts with a letter, so these keep the three kinds of name apart.
const (
	variantPrefix = 1
	chunkPrefix   = 2
)

// URLID names the manifest of a URL.
func URLID(url string) ID {
	var scratch [256]byte
	return sha1.Sum(append(scratch[:0], url...))
}

// VariantID names the manifest of the variant that the given headers select.
func VariantID(url string, selecting Header) ID {
	var scratch [256]byte
	b := delimited(append(scratch[:0], variantPrefix), url)
	for _, f := range selecting {
		b = delimited(delimited(b, f.Name), f.Value)
	}
	return sha1.Sum(b)
}

// ChunkID names one chunk of one version of a URL.
func ChunkID(url string, version Version, index int64) ID {
	var scratch [256]byte
	b := append(delimited(append(scratch[:0], chunkPrefix), url), version[:]...)
	return sha1.Sum(binary.BigEndian.AppendUint64(b, uint64(index)))
}

func delimited(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(s))), s...)
}
