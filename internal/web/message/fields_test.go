package message

import (
	"slices"
	"testing"
)

// What is read from one side can be written to the other without becoming other lines.
func FuzzFields(f *testing.F) {
	f.Add("A: 1\r\n folded\r\nb:2\n\r\n")
	f.Fuzz(func(t *testing.T, block string) {
		h, err := ParseFields(block)
		if err != nil {
			return
		}
		if again, err := ParseFields(string(AppendFields(nil, h))); err != nil || !slices.Equal(again, h) {
			t.Errorf("%q became %q: %v", h, again, err)
		}
	})
}
