// Package tlv reads and writes the type-length-value encoding that every IECDN
// format is built from. It knows nothing of what the fields mean.
//
// Type and length are unsigned varints. An odd type is critical: a reader that
// does not know it must refuse the whole message. An even type may be skipped.
package tlv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"
)

// Type names a field within one message.
type Type uint64

// ErrMalformed is wrapped by every error that a Reader reports.
var ErrMalformed = errors.New("malformed TLV")

// Writer appends fields to B. Zero values are left out, except by Field.
type Writer struct{ B []byte }

// Field appends a field, even an empty one.
func (w *Writer) Field(t Type, v []byte) {
	w.open(t, len(v))
	w.B = append(w.B, v...)
}

func (w *Writer) open(t Type, length int) {
	w.B = binary.AppendUvarint(binary.AppendUvarint(w.B, uint64(t)), uint64(length))
}

// Bytes appends v unless it is empty.
func (w *Writer) Bytes(t Type, v []byte) {
	if len(v) > 0 {
		w.Field(t, v)
	}
}

// String appends v unless it is empty.
func (w *Writer) String(t Type, v string) {
	if v != "" {
		w.open(t, len(v))
		w.B = append(w.B, v...)
	}
}

// Pair appends two strings as one field: the length of a, then a, then b.
func (w *Writer) Pair(t Type, a, b string) {
	var scratch [binary.MaxVarintLen64]byte
	prefix := binary.AppendUvarint(scratch[:0], uint64(len(a)))
	w.open(t, len(prefix)+len(a)+len(b))
	w.B = append(append(append(w.B, prefix...), a...), b...)
}

// Uint appends v unless it is zero.
func (w *Writer) Uint(t Type, v uint64) {
	if v != 0 {
		var scratch [binary.MaxVarintLen64]byte
		w.Field(t, binary.AppendUvarint(scratch[:0], v))
	}
}

// Int appends v if it is positive.
func (w *Writer) Int(t Type, v int64) { w.Uint(t, uint64(max(v, 0))) }

// Bool appends an empty field if v is true.
func (w *Writer) Bool(t Type, v bool) {
	if v {
		w.open(t, 0)
	}
}

// Time appends nanoseconds since 1970, unless v is the zero time.
func (w *Writer) Time(t Type, v time.Time) {
	if !v.IsZero() {
		w.Int(t, v.UnixNano())
	}
}

// Reader walks the fields of a message. Its first error ends the walk.
type Reader struct {
	Type  Type
	Value []byte // aliases the message
	rest  []byte
	err   error
	// texts is where short strings are copied to, so that those of one message share an allocation.
	texts strings.Builder
}

// NewReader starts before the first field of b.
func NewReader(b []byte) Reader { return Reader{rest: b} }

// Next moves to the next field and reports whether there is one.
func (r *Reader) Next() bool {
	if r.err != nil || len(r.rest) == 0 {
		return false
	}
	t, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.err = fmt.Errorf("%w: bad type", ErrMalformed)
		return false
	}
	r.Type = Type(t)
	length, m := binary.Uvarint(r.rest[n:])
	if m <= 0 || length > uint64(len(r.rest)-n-m) {
		r.Fail("runs past the end")
		return false
	}
	end := n + m + int(length)
	r.Value, r.rest = r.rest[n+m:end:end], r.rest[end:]
	return true
}

// Err returns the first error of the walk.
func (r *Reader) Err() error { return r.err }

// Fail ends the walk with an error about the current field.
func (r *Reader) Fail(why string) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: field %d %s", ErrMalformed, r.Type, why)
	}
}

// Check ends the walk if err, from decoding the current field, is not nil.
func (r *Reader) Check(err error) {
	if err != nil {
		r.Fail("is invalid: " + err.Error())
	}
}

// Unknown skips the current field, or fails if it is critical.
func (r *Reader) Unknown() {
	if r.Type%2 == 1 {
		r.Fail("is critical and unknown")
	}
}

// Uint reads the current field as a number.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.Value)
	if n <= 0 || n != len(r.Value) {
		r.Fail("is not a number")
		return 0
	}
	return v
}

// Int reads the current field as a number from 0 to limit.
func (r *Reader) Int(limit int64) int64 {
	v := r.Uint()
	if v > uint64(limit) {
		r.Fail("is too large")
		return 0
	}
	return int64(v)
}

// Duration reads the current field as nanoseconds.
func (r *Reader) Duration() time.Duration { return time.Duration(r.Int(math.MaxInt64)) }

// Time reads the current field as nanoseconds since 1970.
func (r *Reader) Time() time.Time { return time.Unix(0, r.Int(math.MaxInt64)) }

// String copies the current field, which may be at most limit bytes long.
func (r *Reader) String(limit int) string {
	if len(r.Value) > limit {
		r.Fail("is too long")
		return ""
	}
	return string(r.Value)
}

// textRoom holds the strings of a usual head.
const textRoom = 320

// Text copies the current field, however long it is. It keeps the message's other texts and pairs in memory.
func (r *Reader) Text() string { return r.copyText(r.Value) }

func (r *Reader) copyText(text []byte) string {
	if len(text) > r.texts.Cap()-r.texts.Len() {
		r.texts.Reset()
		r.texts.Grow(len(text) + min(textRoom, len(r.rest)))
	}
	from := r.texts.Len()
	r.texts.Write(text)
	return r.texts.String()[from:]
}

// Pair reads what Writer.Pair wrote.
func (r *Reader) Pair() (a, b string) {
	length, n := binary.Uvarint(r.Value)
	if n <= 0 || length > uint64(len(r.Value)-n) {
		r.Fail("is not a pair")
		return "", ""
	}
	both := r.copyText(r.Value[n:])
	return both[:length], both[length:]
}

// Fixed copies the current field, which must be exactly as long as dst.
func (r *Reader) Fixed(dst []byte) {
	if len(r.Value) != len(dst) {
		r.Fail("has the wrong size")
		return
	}
	copy(dst, r.Value)
}

// Count checks that the current field holds at most limit whole items of size
// bytes each, and returns their number.
func (r *Reader) Count(size, limit int) int {
	if len(r.Value)%size != 0 || len(r.Value)/size > limit {
		r.Fail("is not a list within its bound")
		return 0
	}
	return len(r.Value) / size
}

// Room reports whether a list that has n items may take one more.
func (r *Reader) Room(n, limit int) bool {
	if n >= limit {
		r.Fail("is repeated too often")
	}
	return n < limit
}
