package http1

import (
	"bytes"
	"testing"
)

// FuzzMendedLines checks that mending adds only CRs, and only within the head.
func FuzzMendedLines(f *testing.F) {
	f.Add([]byte("GET / HTTP/1.1\nHost: a\r\n\nbody\n"))
	f.Add([]byte("\r\n\nGET / HTTP/1.1\r\n\r\n\n"))
	f.Fuzz(func(t *testing.T, sent []byte) {
		mended := new(headLines).mended(sent)
		withoutCR := func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\r"), nil) }
		if !bytes.Equal(withoutCR(mended), withoutCR(sent)) {
			t.Fatalf("%q became %q", sent, mended)
		}
		if taken := new(headLines).take(mended); taken != len(mended) {
			t.Fatalf("%q has a bare LF at %d", mended, taken)
		}
	})
}

func TestBodyIsNotMended(t *testing.T) {
	got := new(headLines).mended([]byte("PUT / HTTP/1.1\nA: b\n\nx\ny"))
	if string(got) != "PUT / HTTP/1.1\r\nA: b\r\n\r\nx\ny" {
		t.Fatalf("got %q", got)
	}
}
