package chunker

import (
	"bytes"
	"crypto/cipher"
	"fmt"
	"slices"

	"github.com/iecdn/iecdn/manifest"
)

// Opener verifies the segments of one sealing, in order. It refuses a segment
// that is out of place or comes from another sealing.
type Opener struct {
	codec   *Codec
	purpose Purpose
	id      manifest.ID
	aead    cipher.AEAD
	sealing [headerSize - keyAt]byte
	next    int64
	ended   bool
}

// Opener expects its first segment to hold the byte at offset first.
func (c *Codec) Opener(purpose Purpose, id manifest.ID, first int64) *Opener {
	return &Opener{codec: c, purpose: purpose, id: id, next: first}
}

// Open verifies the next segment and appends its whole content to dst.
func (o *Opener) Open(dst, sealed []byte) ([]byte, Span, error) {
	span, err := Inspect(sealed)
	if err != nil {
		return nil, span, err
	}
	if err := o.admit(span, sealed); err != nil {
		return nil, span, fmt.Errorf("%w: %s", ErrBadSegment, err.Error())
	}
	header, start := sealed[:headerSize], len(dst)
	if sealed[1]&flagCompressed == 0 {
		dst, err = o.aead.Open(dst, header[:nonceSize], sealed[headerSize:], header)
	} else {
		scratch := o.codec.buffers.Get(MaxSegment)
		defer scratch.Release()
		var packed []byte
		packed, err = o.aead.Open(scratch.B[:0], header[:nonceSize], sealed[headerSize:], header)
		if err == nil {
			dst = slices.Grow(dst, span.Size)
			var content []byte
			content, err = o.codec.decoder.DecodeAll(packed, dst[start:start])
			dst = append(dst, content...)
		}
	}
	if err != nil {
		return nil, span, fmt.Errorf("%w: %s", ErrBadSegment, err.Error())
	}
	if len(dst)-start != span.Size {
		return nil, span, fmt.Errorf("%w: its size is not the stated one", ErrBadSegment)
	}
	o.next, o.ended = span.End(), span.Last
	return dst, span, nil
}

func (o *Opener) admit(span Span, sealed []byte) error {
	if o.aead != nil {
		if o.ended || span.Offset != o.next || !bytes.Equal(o.sealing[:], sealed[keyAt:headerSize]) {
			return fmt.Errorf("the segment at %d does not follow the one before", span.Offset)
		}
		return nil
	}
	if span.Offset > o.next || span.End() < o.next {
		return fmt.Errorf("the segment at %d does not hold byte %d", span.Offset, o.next)
	}
	for _, key := range *o.codec.keys.Load() {
		if key.id == keyID(sealed[keyAt:]) {
			copy(o.sealing[:], sealed[keyAt:])
			o.aead = sealingKey(key, salt(sealed[saltAt:]), o.purpose, o.id)
			return nil
		}
	}
	return fmt.Errorf("sealed with content key %x, which this node does not have", sealed[keyAt:saltAt])
}

// OpenInPlace is Open into the segment's own memory, if its content fits there, and else into room().
func (o *Opener) OpenInPlace(sealed []byte, room func(size int) []byte) ([]byte, Span, error) {
	span, err := Inspect(sealed)
	if err != nil {
		return nil, span, err
	}
	if sealed[1]&flagCompressed != 0 {
		return o.Open(room(span.Size)[:0], sealed)
	}
	return o.Open(sealed[headerSize:headerSize], sealed)
}
