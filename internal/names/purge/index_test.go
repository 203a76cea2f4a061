package purge

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/manifest"
)

func TestIndexAgreesWithAScanOfTheLog(t *testing.T) {
	const kept = 30
	rng := rand.New(rand.NewPCG(1, 1))
	word := func() string { return "h/" + strconv.FormatInt(rng.Int64N(200), 3) }
	var index Index
	var log []Entry
	var floor Floor
	for range 2000 {
		entry := Entry{[]Mode{Hard, Soft, Soft, Changed}[rng.IntN(4)], []Kind{URL, Prefix, Tag}[rng.IntN(3)], word()}
		log = append(log, entry)
		if len(log) > kept {
			floor.Dropped++
			if log[floor.Dropped-1].Mode == Hard {
				floor.Hard = floor.Dropped
			}
		}
		index.Apply(
			Batch{
				Head:    manifest.Position{Epoch: 1, Seq: uint64(len(log))},
				Floor:   floor,
				After:   uint64(len(log) - 1),
				Entries: []Entry{entry},
			},
		)

		url := word()
		tag := word()
		since := max(0, len(log)-rng.IntN(kept))
		want := None
		for _, e := range log[since:] {
			if e.Kind == URL && e.Value == url || e.Kind == Prefix && strings.HasPrefix(url, e.Value) ||
				e.Kind == Tag && e.Value == tag {
				want = max(want, map[Mode]Effect{Hard: Gone, Changed: Gone, Soft: Stale}[e.Mode])
			}
		}
		m := &manifest.Manifest{URL: "https://" + url, Header: manifest.Header{{Name: "Cache-Tag", Value: "x," + tag}}}
		if got, _ := index.Check(m, manifest.Position{Epoch: 1, Seq: uint64(since)}); got != want {
			t.Fatalf("%s, tag %s, after %d of %d: effect %d, want %d", url, tag, since, len(log), got, want)
		}
	}
	untouched := &manifest.Manifest{URL: "https://other/"}
	if got, _ := index.Check(untouched, manifest.Position{Epoch: 1, Seq: 1}); got != Gone {
		t.Errorf("older than a dropped hard purge: effect %d", got)
	}
	if got, _ := index.Check(untouched, manifest.Position{Epoch: 2, Seq: 9999}); got == None {
		t.Error("a manifest from another log was vouched for")
	}
}

// BenchmarkCheck matches a manifest for the first time after a purge.
func BenchmarkCheck(b *testing.B) {
	for _, n := range []int{100, 100_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			var index Index
			batch := Batch{Head: manifest.Position{Epoch: 1, Seq: uint64(n)}}
			for i := range n {
				batch.Entries = append(
					batch.Entries,
					Entry{Hard, []Kind{URL, Prefix, Tag}[i%3], fmt.Sprint("site.test/", strings.Repeat("x", i%40), i)},
				)
			}
			index.Apply(batch)
			m := &manifest.Manifest{
				URL:    "https://site.test/images/2020/01/a-long-name-of-a-picture.jpg",
				Header: manifest.Header{{Name: "Cache-Tag", Value: "a b c"}},
			}
			for b.Loop() {
				index.Check(m, manifest.Position{Epoch: 1})
			}
		})
	}
}

func TestWritesThatLeaveTheLogAgeOnlyTheirOwnURLs(t *testing.T) {
	var index Index
	log := Log{Epoch: 1}
	add := func(entries ...Entry) {
		for _, entry := range entries {
			at := log.Head()
			log = log.With([]Entry{entry}, 2)
			index.Apply(log.After(at))
		}
	}
	expect := func(url string, want Effect) {
		t.Helper()
		if got, _ := index.Check(&manifest.Manifest{URL: "http://" + url}, manifest.Position{Epoch: 1}); got != want {
			t.Errorf("%s: effect %d, want %d", url, got, want)
		}
	}
	write := Entry{Changed, URL, "h/api"}
	add(Entry{Changed, URL, "h/written"}, write, write, write)
	expect("h/written", Stale)
	expect("h/other", None)
	add(Entry{Soft, Prefix, "h/x"}, write, write)
	expect("h/other", Stale)
}
