package chunker

import (
	"bytes"
	"encoding/hex"
	"errors"
	"sync"
	"testing"

	"github.com/iecdn/iecdn/manifest"
)

func TestSessionSegmentIsBoundAsFirmlyAsOneWithItsOwnKey(t *testing.T) {
	from, to, id := codec(t, Key{1}), codec(t, Key{2}, Key{1}), manifest.ID{7}
	content := make([]byte, MaxSegment+9)
	first := from.SessionSealer(ForDownload, id).SealAll(content)
	second := from.SessionSealer(ForDownload, id).SealAll(content)
	for _, segments := range [][][]byte{first, second} { // by then, the session is known
		if got, err := openAll(to.Opener(ForDownload, id, 0), segments...); err != nil || !bytes.Equal(got, content) {
			t.Fatal(err)
		}
	}
	refused := func(what string, o *Opener, segments ...[]byte) {
		t.Helper()
		if _, err := openAll(o, segments...); !errors.Is(err, ErrBadSegment) {
			t.Errorf("%s: %v", what, err)
		}
	}
	refused("another ID", to.Opener(ForDownload, manifest.ID{8}, 0), first...)
	refused("another purpose", to.Opener(ForUpload, id, 0), first...)
	refused("two sealings", to.Opener(ForDownload, id, 0), first[0], second[1])
	refused("as a chunk", to.Opener(ForChunk, id, 0), from.SessionSealer(ForChunk, id).SealAll(content)...)
	for bit := range 8 * len(first[1]) {
		changed := bytes.Clone(first[1])
		changed[bit/8] ^= 1 << (bit % 8)
		refused("a changed bit", to.Opener(ForDownload, id, MaxSegment), changed)
	}
	if _, err := Inspect(first[0]); err == nil {
		t.Error("a router would keep it")
	}
	if err := to.SetKeys(Key{2}); err != nil {
		t.Fatal(err)
	}
	refused("a key that has gone", to.Opener(ForDownload, id, 0), first...)
}

func TestNoNonceIsUsedTwiceUnderOneKey(t *testing.T) {
	c := codec(t, Key{1})
	c.SessionSealer(ForQuery, manifest.ID{}).session.sealings.Store(sealingsPerSession - 100)
	var streams sync.Map
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 100 {
				// Zeros come out as the cipher's own stream, which a repeated nonce would repeat.
				s := c.SessionSealer(ForQuery, manifest.ID{})
				for _, last := range []bool{false, true} {
					stream := s.Seal(nil, make([]byte, 16), last)[headerSize:][:16]
					if _, repeated := streams.LoadOrStore(string(stream), true); repeated {
						t.Error("a nonce was repeated")
					}
				}
			}
		})
	}
	wg.Wait()
	worn := c.SessionSealer(ForQuery, manifest.ID{}).session
	if worn.sealings.Load() > 400 {
		t.Error("the session did not end after its last sealing")
	}
	worn.bytes.Store(bytesPerSession)
	if c.SessionSealer(ForQuery, manifest.ID{}).session == worn {
		t.Error("the session did not end after its last byte")
	}
}

func TestVersionTwoOpens(t *testing.T) {
	sealed, _ := hex.DecodeString(
		"0201000000000000000000000005ae3bbe3c216a913a38f7b287d3d874a000000001824d392b58e8825c2ceacdec2a4c7741aed2dcc575",
	)
	got, err := openAll(codec(t, Key{1}).Opener(ForQuery, manifest.ID{2}, 0), sealed)
	if err != nil || string(got) != "hello" {
		t.Errorf("got %q and %v", got, err)
	}
}
