package chunker

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/iecdn/iecdn/internal/base/buffer"
)

// A sealed segment is a header in the clear, the ciphertext and a GCM tag:
//
//	version(1) flags(1) offset(8) size(4) key ID(4) salt(16)
//
// The header is the associated data, and its first 12 bytes are the nonce.
const (
	segmentVersion = 1
	headerSize     = 34
	nonceSize      = 12
	offsetAt       = 2
	sizeAt         = 10
	keyAt          = 14
	saltAt         = 18

	flagLast       = 1
	flagCompressed = 2

	// Overhead is how much longer than its content a sealed segment can be.
	Overhead = headerSize + 16
	// MaxSegment is the most content in one segment: sealed, it fits in 64 KiB.
	MaxSegment = buffer.Size - 64
)

// ErrBadSegment is wrapped by every error about a segment that can't be trusted.
var ErrBadSegment = errors.New("bad segment")

// Span is the place of a segment in its chunk, manifest or stream.
type Span struct {
	Offset int64
	Size   int
	Last   bool
}

// End returns the offset of the next segment.
func (s Span) End() int64 { return s.Offset + int64(s.Size) }

// Inspect reads the place of a sealed segment without a key. Nothing vouches
// for the result until the segment is opened.
func Inspect(sealed []byte) (Span, error) { return inspect(sealed, false) }

func inspect(sealed []byte, passing bool) (Span, error) {
	if len(sealed) < Overhead || len(sealed) > Overhead+MaxSegment {
		return Span{}, fmt.Errorf("%w: %d bytes long", ErrBadSegment, len(sealed))
	}
	known := sealed[0] == segmentVersion || passing && InSession(sealed)
	if !known || sealed[1]&^(flagLast|flagCompressed) != 0 {
		return Span{}, fmt.Errorf("%w: unknown version %d or flags %#x", ErrBadSegment, sealed[0], sealed[1])
	}
	offset := binary.BigEndian.Uint64(sealed[offsetAt:])
	size := binary.BigEndian.Uint32(sealed[sizeAt:])
	last := sealed[1]&flagLast != 0
	if offset > 1<<62 || size > MaxSegment || size == 0 && !last {
		return Span{}, fmt.Errorf("%w: %d bytes at %d", ErrBadSegment, size, offset)
	}
	return Span{Offset: int64(offset), Size: int(size), Last: last}, nil
}
