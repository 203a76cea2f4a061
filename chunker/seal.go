package chunker

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"

	"github.com/iecdn/iecdn/manifest"
)

const (
	// Below this size, zstd saves too little to pay for itself.
	minCompressed = 1024
	// After a segment that did not shrink, this many are not tried.
	skipAfterFailure = 15
)

// ContentAt is where a segment's content starts. Content that lies there in dst is sealed in place.
const ContentAt = headerSize

// Sealer seals the segments of one chunk, manifest or stream, in order.
type Sealer struct {
	codec    *Codec
	aead     cipher.AEAD
	key      keyID
	salt     salt
	offset   int64
	compress bool
	// affords is nil if all that may shrink is compressed.
	affords func(size int) bool
	skip    int
	// session is nil if the sealing has a key of its own.
	session *session
	binding binding
}

// Sealer starts a sealing. A refill may meet different bytes under the same
// ID, so each sealing gets its own salt.
func (c *Codec) Sealer(purpose Purpose, id manifest.ID, compress bool) *Sealer {
	key := (*c.keys.Load())[0]
	s := &Sealer{codec: c, key: key.id, compress: compress}
	_, _ = rand.Read(s.salt[:]) // never fails
	s.aead = sealingKey(key, s.salt, purpose, id)
	return s
}

// CompressIf has the sealer ask before it compresses a segment of so many bytes.
func (s *Sealer) CompressIf(affords func(size int) bool) { s.affords = affords }

// Seal appends the next segment to dst. Content is at most MaxSegment long,
// and may be empty only in the last segment.
func (s *Sealer) Seal(dst, content []byte, last bool) []byte {
	if len(content) > MaxSegment || len(content) == 0 && !last {
		panic("chunker: segment size out of range")
	}
	var flags byte
	if last {
		flags |= flagLast
	}
	size := len(content)
	if s.skip > 0 {
		s.skip--
	} else if s.compress && mayShrink(content) && (s.affords == nil || s.affords(size)) {
		scratch := s.codec.buffers.Get(MaxSegment)
		defer scratch.Release()
		if packed := s.codec.encoder.EncodeAll(content, scratch.B[:0]); len(packed) <= size-size/8 {
			content, flags = packed, flags|flagCompressed
		} else {
			s.skip = skipAfterFailure
		}
	}
	start := len(dst)
	version := byte(segmentVersion)
	if s.session != nil {
		version = sessionVersion
		s.session.bytes.Add(int64(size))
	}
	dst = append(dst, version, flags)
	dst = binary.BigEndian.AppendUint64(dst, uint64(s.offset))
	dst = binary.BigEndian.AppendUint32(dst, uint32(size))
	dst = append(append(dst, s.key[:]...), s.salt[:]...)
	s.offset += int64(size)
	nonce, data := s.binding.of(dst[start:])
	return s.aead.Seal(dst, nonce, content, data)
}

// SealAll seals a whole message as a list of segments.
func (s *Sealer) SealAll(content []byte) [][]byte {
	var segments [][]byte
	for last := false; !last; {
		n := min(len(content), MaxSegment)
		last = n == len(content)
		segments = append(segments, s.Seal(make([]byte, 0, n+Overhead), content[:n], last))
		content = content[n:]
	}
	return segments
}

func mayShrink(content []byte) bool { return len(content) >= minCompressed && !looksRandom(content) }

// looksRandom spares zstd what is compressed or encrypted already. Among 256 random bytes
// there are 162 values, give or take 5. Text and most else that would shrink has far fewer.
func looksRandom(content []byte) bool {
	const samples, leastValues = 256, 145
	var seen [256]bool
	values := 0
	for i := range samples {
		word := i * len(content) / samples / 4
		value := content[4*word+i%4] // each byte of a word in turn, since tables of numbers have zeros in some
		if !seen[value] {
			seen[value] = true
			values++
		}
	}
	return values >= leastValues
}
