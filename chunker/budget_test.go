package chunker

import (
	"bytes"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/iecdn/iecdn/manifest"
)

func TestTextBeyondTheBudgetGoesAsItIs(t *testing.T) {
	c, id := codec(t, Key{1}), manifest.ID{1}
	sealer, budget := c.Sealer(ForChunk, id, true), rate.NewLimiter(1, MaxSegment)
	sealer.CompressIf(func(size int) bool { return budget.AllowN(time.Now(), size) })
	text := bytes.Repeat([]byte("a"), 2*MaxSegment)
	segments := sealer.SealAll(text)
	if len(segments[0]) > MaxSegment/2 || len(segments[1]) < MaxSegment {
		t.Errorf("the segments have %d and %d bytes", len(segments[0]), len(segments[1]))
	}
	opener := c.Opener(ForChunk, id, 0)
	if got, err := openAll(opener, segments...); err != nil || !bytes.Equal(got, text) || !opener.Loose() {
		t.Error("the text does not come back, or is not known as loose:", err)
	}
	opener = c.Opener(ForChunk, id, 0)
	if _, err := openAll(opener, c.Sealer(ForChunk, id, true).SealAll(text)...); err != nil || opener.Loose() {
		t.Error("compressed text does not come back, or is taken for loose:", err)
	}
}
