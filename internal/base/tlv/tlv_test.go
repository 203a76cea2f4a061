package tlv

import (
	"bytes"
	"errors"
	"testing"
)

func TestKnownBytes(t *testing.T) {
	var w Writer
	w.Uint(1, 300)
	w.Uint(3, 0)
	w.Bool(200, true)
	w.Pair(5, "a", "bc")
	if want := "\x01\x02\xac\x02" + "\xc8\x01\x00" + "\x05\x04\x01abc"; string(w.B) != want {
		t.Errorf("got %q, want %q", w.B, want)
	}
}

func TestOnlyUnknownOddTypesAreRefused(t *testing.T) {
	for message, refused := range map[string]bool{"\x02\x01x": false, "\x03\x01x": true, "\x02\x02x": true, "\x80": true, "\x02\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01": true} {
		r := NewReader([]byte(message))
		for r.Next() {
			r.Unknown()
		}
		if errors.Is(r.Err(), ErrMalformed) != refused {
			t.Errorf("%q: %v", message, r.Err())
		}
	}
}

// Whatever is read can be written again, and then reads the same.
func FuzzReader(f *testing.F) {
	f.Add([]byte("\x01\x02\xac\x02\xc8\x01\x00\x05\x04\x01abc"))
	rewrite := func(b []byte) []byte {
		var w Writer
		for r := NewReader(b); r.Next(); {
			w.Field(r.Type, r.Value)
			probe := r
			probe.Pair()
			probe.Uint()
		}
		return w.B
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if once := rewrite(b); len(once) > len(b) || !bytes.Equal(rewrite(once), once) {
			t.Errorf("%q became %q", b, once)
		}
	})
}
