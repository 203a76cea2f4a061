package manifest

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestRandomManifestsSurviveTheirEncoding(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	header := func() (h Header) {
		for i := range random.IntN(5) {
			h = append(h, Field{Name: fmt.Sprint("x-", i), Value: strings.Repeat("v", random.IntN(200))})
		}
		return h
	}
	for i := range 1000 {
		m := &Manifest{
			URL: fmt.Sprint(
				"https://a.test/",
				i,
			),
			Status:       200 + random.IntN(300),
			Header:       header(),
			Selecting:    header(),
			RequestTime:  time.Unix(0, 1+random.Int64N(1<<62)),
			ResponseTime: time.Unix(0, 1+random.Int64N(1<<62)),
			Maker:        "egress",
			Purge:        Position{Epoch: random.Uint64(), Seq: random.Uint64()},
			Version:      NewVersion(),
			Length:       MaxInline + 1 + random.Int64N(1<<random.IntN(34)),
			ChunkSize:    MinChunkSize << random.IntN(9),
		}
		if i%2 == 0 {
			m.Inline = make([]byte, 1+random.IntN(MaxInline))
			m.Length, m.Finished = int64(len(m.Inline)), true
		}
		m.ListChunks()
		got, err := Decode(m.Encode())
		if err != nil || !reflect.DeepEqual(got, m) {
			t.Fatalf("manifest %d differs after decoding: %v", i, err)
		}
	}
}
