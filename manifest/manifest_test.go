package manifest

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func sample() *Manifest {
	m := &Manifest{
		URL:       "https://site.test/a?b",
		Status:    200,
		Header:    Header{{"Link", "1"}, {"X", ""}, {"link", "2"}},
		Selecting: Header{{"origin", ""}},
		RequestTime: time.Unix(
			1,
			2,
		),
		ResponseTime: time.Unix(3, 4),
		Maker:        "egress",
		HasLifetime:  true,
		Purge:        Position{5, 6},
		Version:      Version{7},
		Length:       1,
		ChunkSize:    DefaultChunkSize,
		Finished:     true,
		Digests:      []Digest{{8}},
	}
	m.ListChunks()
	return m
}

// Stored manifests must open in every later release, so these bytes never change.
const sampleV1 = "01011568747470733a2f2f736974652e746573742f613f620302c8010506044c696e6b31050201580506046c696e6b320707066f726967696e09058294ebdc030b0584bcc1960b0d066567726573730f01011101051301061510070000000000000000000000000000001701021904808080011b001f14c11862648bfb4521584fc95401d8f40d59e8bdc221200800000000000000000000000000000000000000000000000000000000000000"

func TestVersionOneOpensWhole(t *testing.T) {
	b, _ := hex.DecodeString(sampleV1)
	if m, err := Decode(b); err != nil || !reflect.DeepEqual(m, sample()) {
		t.Errorf("got %+v, %v; it encodes as %x", m, err, sample().Encode())
	}
}

func TestLaterFieldsAndVersions(t *testing.T) {
	b := sample().Encode()
	if _, err := Decode(append(slices.Clip(b), 100, 1, 0)); err != nil {
		t.Errorf("an unknown optional field: %v", err)
	}
	if _, err := Decode(append(slices.Clip(b), 101, 1, 0)); err == nil {
		t.Error("an unknown critical field was accepted")
	}
	if _, err := Decode(append([]byte{2}, b[1:]...)); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version: %v", err)
	}
}

func TestNamesNeverRunTogether(t *testing.T) {
	if got := URLID("abc").String(); got != "a9993e364706816aba3e25717850c26c9cd0d89d" {
		t.Errorf("not the SHA1 of the URL: %s", got)
	}
	seen := make(map[ID]bool)
	for i, id := range []ID{
		URLID("/a"), ChunkID("/a1", Version{}, 1), ChunkID("/a", Version{}, 11), ChunkID("/a", Version{1}, 11),
		VariantID("/a", nil), VariantID("/a", Header{{"ab", "c"}}), VariantID("/a", Header{{"a", "bc"}}),
	} {
		if seen[id] {
			t.Errorf("name %d is taken", i)
		}
		seen[id] = true
	}
}

func TestListOfIDsIsBounded(t *testing.T) {
	m := sample()
	m.Length = 1<<40 + 1
	m.ListChunks()
	if last := m.Chunks() - 1; len(m.ChunkIDs) != MaxListedChunks || last != 1<<19 || m.ChunkLength(last) != 1 ||
		m.ChunkID(last) != ChunkID(m.URL, m.Version, last) {
		t.Errorf("%d IDs for %d chunks", len(m.ChunkIDs), m.Chunks())
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(sample().Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Decode(b)
		if err != nil {
			return
		}
		if again, err := Decode(m.Encode()); err != nil || !bytes.Equal(again.Encode(), m.Encode()) {
			t.Errorf("%+v does not survive: %v", m, err)
		}
	})
}
