package chunker

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

func codec(t testing.TB, keys ...Key) *Codec {
	c, err := NewCodec(keys...)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func openAll(o *Opener, segments ...[]byte) (content []byte, err error) {
	for _, s := range segments {
		content, _, err = o.Open(content, s)
		if err != nil {
			return nil, err
		}
	}
	return content, nil
}

func TestEveryLengthSurvivesCuttingAndSealing(t *testing.T) {
	c, rng := codec(t, Key{1}), rand.New(rand.NewPCG(1, 1))
	for _, size := range []int{1, MaxSegment - 1, MaxSegment, MaxSegment + 1, 5 * MaxSegment, rng.IntN(1 << 20)} {
		for _, alphabet := range []int{2, 256} {
			content := make([]byte, size)
			for i := range content {
				content[i] = byte(rng.IntN(alphabet))
			}
			var segments [][]byte
			sealer, done := c.Sealer(ForChunk, manifest.ID{}, true), 0
			_, err := new(Cutter).Cut(iotest.HalfReader(bytes.NewReader(content)), int64(size), func(part []byte) {
				done += len(part)
				segments = append(segments, sealer.Seal(nil, part, done == size))
			})
			got, other := openAll(c.Opener(ForChunk, manifest.ID{}, 0), segments...)
			if err != nil || other != nil || !bytes.Equal(got, content) {
				t.Fatalf("%d bytes: %v, %v", size, err, other)
			}
			if shrank := len(slices.Concat(segments...)) < size; shrank != (alphabet == 2 && size > 1) {
				t.Errorf("%d bytes of %d values: shrank is %v", size, alphabet, shrank)
			}
		}
	}
}

func TestSegmentIsBoundToItsPlace(t *testing.T) {
	c, id := codec(t, Key{1}), manifest.ID{1}
	seal := func() [][]byte { return c.Sealer(ForChunk, id, false).SealAll(make([]byte, 2*MaxSegment+1)) }
	s, other := seal(), seal()
	for name, bad := range map[string]struct {
		opener   *Opener
		segments [][]byte
	}{
		"another ID":      {c.Opener(ForChunk, manifest.ID{2}, 0), s},
		"another purpose": {c.Opener(ForManifest, id, 0), s},
		"another key":     {codec(t, Key{2}).Opener(ForChunk, id, 0), s},
		"skipped":         {c.Opener(ForChunk, id, 0), [][]byte{s[0], s[2]}},
		"repeated":        {c.Opener(ForChunk, id, 0), [][]byte{s[0], s[0]}},
		"late start":      {c.Opener(ForChunk, id, 0), s[1:]},
		"two sealings":    {c.Opener(ForChunk, id, 0), [][]byte{s[0], other[1]}},
	} {
		if _, err := openAll(bad.opener, bad.segments...); !errors.Is(err, ErrBadSegment) {
			t.Errorf("%s: %v", name, err)
		}
	}
	for bit := range 8 * len(s[2]) {
		flipped := slices.Clone(s[2])
		flipped[bit/8] ^= 1 << (bit % 8)
		if _, err := openAll(c.Opener(ForChunk, id, 2*MaxSegment), flipped); err == nil {
			t.Errorf("bit %d is not checked", bit)
		}
	}
	if _, err := openAll(codec(t, Key{2}, Key{1}).Opener(ForChunk, id, MaxSegment+5), s[1:]...); err != nil {
		t.Errorf("resuming with a rotated key: %v", err)
	}
}

// Stored segments must open in every later release, so these bytes never change.
func TestVersionOneOpens(t *testing.T) {
	c := codec(t, Key{1})
	sealed, _ := hex.DecodeString(
		"01030000000000000000000007d0ae3bbe3c2bd706bd1f43977a70700a00fab85e869c64fe5ca761bf27eecae1380db49b94d3e20bd63f930a437f57e932c3cd1e3a2465df007f715b",
	)
	want := bytes.Repeat([]byte("iecdn"), 400)
	if got, err := openAll(c.Opener(ForChunk, manifest.ID{2}, 0), sealed); !bytes.Equal(got, want) {
		t.Errorf("%v; it seals as %x", err, c.Sealer(ForChunk, manifest.ID{2}, true).Seal(nil, want, true))
	}
}

func TestPauseCutsASegmentEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		parts := make(chan string)
		go func() { _, _ = new(Cutter).Cut(r, 100, func(part []byte) { parts <- string(part) }) }()
		began := time.Now()
		_, _ = w.Write([]byte("li"))
		_, _ = w.Write([]byte("ve"))
		if got := <-parts; got != "live" || time.Since(began) != pause {
			t.Errorf("%q after %s", got, time.Since(began))
		}
		_ = w.Close()
	})
}

func FuzzOpen(f *testing.F) {
	c := codec(f, Key{1})
	f.Add(c.Sealer(ForChunk, manifest.ID{}, false).Seal(nil, []byte("content"), true))
	f.Fuzz(func(t *testing.T, sealed []byte) {
		if got, err := openAll(c.Opener(ForChunk, manifest.ID{}, 0), sealed); err == nil && string(got) != "content" {
			t.Errorf("opened %q, which was never sealed", got)
		}
	})
}

func TestOnlyWhatLooksRandomIsNotTriedForCompression(t *testing.T) {
	mistaken := 0
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		noise := make([]byte, minCompressed+random.IntN(MaxSegment-minCompressed))
		_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(noise)
		if !looksRandom(noise) {
			mistaken++
		}
		halfEmpty, table := bytes.Clone(noise), bytes.Clone(noise)
		clear(halfEmpty[len(noise)/2:])
		for i := 1; i < len(table); i += 2 {
			table[i] = 0
		}
		if looksRandom(halfEmpty) || looksRandom(table) || looksRandom([]byte(hex.EncodeToString(noise))) {
			t.Errorf("seed %d: something that would shrink is not tried", seed)
		}
	}
	if mistaken > 2 {
		t.Errorf("%d of 200 random segments are tried", mistaken)
	}
}
