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
	loose   bool
	version byte
	binding binding
	// stranger is the key of a session that is to be remembered once a segment has opened.
	stranger *namedKey
}

// Opener expects its first segment to hold the byte at offset first.
func (c *Codec) Opener(purpose Purpose, id manifest.ID, first int64) *Opener {
	return &Opener{codec: c, purpose: purpose, id: id, next: first, binding: bindingOf(purpose, id)}
}

// Open verifies the next segment and appends its whole content to dst.
func (o *Opener) Open(dst, sealed []byte) ([]byte, Span, error) {
	span, err := inspect(sealed, o.purpose.passing())
	if err != nil {
		return nil, span, err
	}
	if err := o.admit(span, sealed); err != nil {
		return nil, span, fmt.Errorf("%w: %s", ErrBadSegment, err.Error())
	}
	start := len(dst)
	nonce, data := o.binding.of(sealed[:headerSize])
	if sealed[1]&flagCompressed == 0 {
		dst, err = o.aead.Open(dst, nonce, sealed[headerSize:], data)
	} else {
		scratch := o.codec.buffers.Get(MaxSegment)
		defer scratch.Release()
		var packed []byte
		packed, err = o.aead.Open(scratch.B[:0], nonce, sealed[headerSize:], data)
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
	if o.stranger != nil {
		o.stranger.known.Set(sessionID(sealed[saltAt:]), o.aead)
		o.stranger = nil
	}
	uncompressed := !o.purpose.passing() && sealed[1]&flagCompressed == 0
	o.loose = o.loose || uncompressed && mayShrink(dst[start:])
	o.next, o.ended = span.End(), span.Last
	return dst, span, nil
}

// Loose reports whether some segment of a chunk or manifest was not compressed, though it looks as if it would shrink.
func (o *Opener) Loose() bool { return o.loose }

func (o *Opener) admit(span Span, sealed []byte) error {
	if o.aead != nil {
		sameSealing := sealed[0] == o.version && bytes.Equal(o.sealing[:], sealed[keyAt:headerSize])
		if o.ended || span.Offset != o.next || !sameSealing {
			return fmt.Errorf("the segment at %d does not follow the one before", span.Offset)
		}
		return nil
	}
	if span.Offset > o.next || span.End() < o.next {
		return fmt.Errorf("the segment at %d does not hold byte %d", span.Offset, o.next)
	}
	for _, key := range *o.codec.keys.Load() {
		if key.id == keyID(sealed[keyAt:]) {
			o.begin(key, sealed)
			return nil
		}
	}
	return fmt.Errorf("sealed with content key %x, which this node does not have", sealed[keyAt:saltAt])
}

// begin takes the sealing of a first segment for that of all.
func (o *Opener) begin(key *namedKey, sealed []byte) {
	o.version = sealed[0]
	copy(o.sealing[:], sealed[keyAt:])
	if !InSession(sealed) {
		o.aead = sealingKey(key, salt(sealed[saltAt:]), o.purpose, o.id)
		return
	}
	id := sessionID(sealed[saltAt:])
	var known bool
	o.aead, known = key.known.Get(id)
	if !known {
		o.aead, o.stranger = key.sessionKey(id), key
	}
}

// OpenInPlace is Open into the segment's own memory, if its content fits there, and else into room().
func (o *Opener) OpenInPlace(sealed []byte, room func(size int) []byte) ([]byte, Span, error) {
	span, err := inspect(sealed, o.purpose.passing())
	if err != nil {
		return nil, span, err
	}
	if sealed[1]&flagCompressed != 0 {
		return o.Open(room(span.Size)[:0], sealed)
	}
	return o.Open(sealed[headerSize:headerSize], sealed)
}
