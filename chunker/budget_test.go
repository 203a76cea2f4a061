package chunker

import (
	"bytes"
	"testing"

	"golang.org/x/time/rate"

	"github.com/iecdn/iecdn/manifest"
)

func TestTextBeyondTheBudgetGoesAsItIs(t *testing.T) {
	c, id := codec(t, Key{1}), manifest.ID{1}
	c.budget = rate.NewLimiter(1, MaxSegment)
	text := bytes.Repeat([]byte("a"), 2*MaxSegment)
	segments := c.Sealer(ForChunk, id, true).SealAll(text)
	if len(segments[0]) > MaxSegment/2 || len(segments[1]) < MaxSegment {
		t.Errorf("the segments have %d and %d bytes", len(segments[0]), len(segments[1]))
	}
	if got, err := openAll(c.Opener(ForChunk, id, 0), segments...); err != nil || !bytes.Equal(got, text) {
		t.Error("the text does not come back:", err)
	}
}
