package eviction

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

func numbered(i int) manifest.ID { return manifest.URLID(fmt.Sprint(i)) }

// poolShelf has room for so many entries of 1,000 bytes.
type poolShelf struct{ Shelf[int] }

func newPoolShelf(entries int64) poolShelf {
	return poolShelf{NewShelf(1000*entries, ByWorth, func() time.Duration { return 0 }, func(manifest.ID, int) {})}
}

// ask reports a hit, and offers the entry after a miss.
func (s poolShelf) ask(i int, claim Claim) bool {
	_, hit := s.Find(numbered(i), claim)
	if !hit {
		s.Offer(numbered(i), i, 1000, claim)
	}
	return hit
}

func (s poolShelf) pass(from, to int, claim Claim) (hits int) {
	for i := from; i < to; i++ {
		if s.ask(i, claim) {
			hits++
		}
	}
	return hits
}

func TestWorthOutlastsScansLoopsAndPassingTraffic(t *testing.T) {
	home := Claim{Saving: 100 * time.Millisecond, Standing: AtHome}
	away := Claim{Saving: 5 * time.Millisecond, Standing: Away}
	shelf := newPoolShelf(100)
	for range 3 {
		shelf.pass(0, 90, home)
	}
	shelf.pass(1000, 1200, home)
	for range 3 {
		shelf.pass(2000, 2050, away)
	}
	if hits := shelf.pass(0, 90, home); hits < 85 {
		t.Errorf("%d of 90 outlasted a scan", hits)
	}

	shelf = newPoolShelf(100)
	for range 3 {
		shelf.pass(0, 250, home)
	}
	if hits := shelf.pass(0, 250, home); hits < 50 {
		t.Errorf("a loop of 250 has %d hits in a store of 100", hits)
	}
}

func TestFormerFavouritesGiveWay(t *testing.T) {
	claim := Claim{Saving: time.Second}
	shelf := newPoolShelf(50)
	for range 40 {
		shelf.pass(0, 50, claim)
	}
	for range 6 {
		shelf.pass(100, 150, claim)
	}
	if hits := shelf.pass(100, 150, claim); hits < 45 {
		t.Errorf("%d of 50 new favourites are stored after six requests, against forty for the old", hits)
	}
}

func TestFirstRequestAwayFromHomeDoesNotCount(t *testing.T) {
	away := Claim{Saving: time.Second, Standing: Away}
	shelf := newPoolShelf(10)
	got := []bool{shelf.ask(1, away), shelf.ask(1, away), shelf.ask(1, away), shelf.Listed(numbered(1))}
	if !slices.Equal(got, []bool{false, false, true, true}) {
		t.Errorf("hits and listing are %v", got)
	}
}

func TestShelfKeepsItsBoundAndItsManifests(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	shelf := newPoolShelf(100)
	shelf.Offer(numbered(-1), -1, 10, Claim{Saving: 1, Standing: AtHome, Index: true})
	for range 20_000 {
		i := random.IntN(1 + random.IntN(2000))
		claim := Claim{Saving: time.Duration(1 + random.IntN(1000)), Standing: Standing(random.IntN(3))}
		if value, hit := shelf.Find(numbered(i), claim); hit && value != i {
			t.Fatalf("entry %d holds %d", i, value)
		}
		shelf.Offer(numbered(i), i, 1+random.Int64N(20_000), claim)
		if shelf.Used() > shelf.Capacity() {
			t.Fatalf("%d bytes are in use", shelf.Used())
		}
	}
	if !shelf.Has(numbered(-1)) {
		t.Error("chunks have displaced a manifest")
	}
}

func TestSmallCopiesAreFavouredWithinLimits(t *testing.T) {
	home := Claim{Saving: 100 * time.Millisecond, Standing: AtHome}
	const chunk = 2 << 20
	for _, c := range []struct {
		size              int64
		requests, against int
		kept              bool
	}{{chunk, 2, 3, false}, {chunk / 4, 2, 3, true}, {chunk / 4, 1, 3, false}, {1000, 1, 2, true}, {1000, 1, 3, false}} {
		shelf := NewShelf(chunk, ByWorth, func() time.Duration { return 0 }, func(manifest.ID, int) {})
		for range c.requests {
			shelf.Find(numbered(1), home)
		}
		for range c.against {
			shelf.Find(numbered(0), home)
		}
		shelf.Offer(numbered(0), 0, chunk, home)
		if kept := shelf.Offer(numbered(1), 1, c.size, home); kept != c.kept {
			t.Errorf(
				"%d bytes with %d requests, against a chunk with %d: kept is %v",
				c.size,
				c.requests,
				c.against,
				kept,
			)
		}
	}
}
