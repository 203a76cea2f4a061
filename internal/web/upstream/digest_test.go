package upstream

import (
	"bytes"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/iecdn/iecdn/manifest"
)

func TestDigestFollowsFromTheBytesAloneHoweverTheyAreCut(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	for range 200 {
		m := &manifest.Manifest{Version: manifest.Version{1}, KeyedDigests: random.IntN(4) > 0}
		content := make([]byte, 1+random.IntN(5)*digestBlock+random.IntN(2)*random.IntN(digestBlock))
		_, _ = source.Read(content)
		content = content[:max(1, len(content)-random.IntN(2))]
		want, d := digestOf(m, content), newDigester(m)
		for rest := content; len(rest) > 0; {
			n := min(len(rest), random.IntN(3*digestBlock))
			d.add(rest[:n])
			rest = rest[n:]
		}
		if d.sum() != want {
			t.Fatalf("%d bytes have another digest in pieces", len(content))
		}
		if plain := want == sha256.Sum256(content); plain == m.KeyedDigests {
			t.Fatalf("a digest is a plain SHA-256: %t, and keyed: %t", plain, m.KeyedDigests)
		}
		changed := bytes.Clone(content)
		changed[random.IntN(len(changed))] ^= 1
		others := [][]byte{changed, append(bytes.Clone(content), 0)}
		if len(content) >= 2*digestBlock {
			first, second := content[:digestBlock], content[digestBlock:2*digestBlock]
			others = append(others, slices.Concat(second, first, content[2*digestBlock:]))
		}
		for i, other := range others {
			if digestOf(m, other) == want {
				t.Fatalf("change %d to %d bytes leaves their digest as it was", i, len(content))
			}
		}
	}
}
