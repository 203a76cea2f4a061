package eviction

import (
	"fmt"
	"math"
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

func TestShelfLearnsToOutlastScansLoopsAndPassingTraffic(t *testing.T) {
	home := Claim{Saving: 100 * time.Millisecond, Standing: AtHome}
	away := Claim{Saving: 5 * time.Millisecond, Standing: Away}
	shelf := newPoolShelf(100)
	for round := 1; round < 10; round++ {
		shelf.pass(0, 90, home)
		shelf.pass(1000*round, 1000*round+200, home)
		shelf.pass(500, 550, away)
	}
	if hits := shelf.pass(0, 90, home); hits < 80 {
		t.Errorf("%d of 90 outlasted a scan", hits)
	}

	shelf = newPoolShelf(100)
	for range 30 {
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
	var history History
	claim := Claim{Saving: time.Second, Standing: AtHome}
	record := history.Add(numbered(1), claim.Standing, 10)
	usual := history.Worth(record, leastFavoured, claim)
	for size, want := range map[int64]float64{1000: 1, leastFavoured: 1, 16 * leastFavoured: 0.5} {
		if got := history.Worth(record, size, claim) / usual; got != want {
			t.Errorf("a byte of %d is worth %g, want %g", size, got, want)
		}
	}
}

func TestOnlyCopiesThatHaveAHomeElsewhereAreRefused(t *testing.T) {
	for standing, want := range map[Standing]bool{Own: true, AtHome: true, Near: false, Away: false} {
		claim := Claim{Saving: time.Second, Standing: standing}
		shelf := newPoolShelf(50)
		for range 100 {
			shelf.pass(0, 50, claim)
		}
		shelf.ask(1000, claim)
		if hit := shelf.ask(1000, claim); hit != want {
			t.Errorf("standing %d: a newcomer's second request is a hit: %v", standing, hit)
		}
	}
}

func TestCurveEstimatesLargerStoresFromASample(t *testing.T) {
	const entries, requests = 8000, 400_000
	claim := Claim{Saving: time.Second, Standing: AtHome}
	popular := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 100, 300_000)
	curve, twice := NewCurve(1000*entries), newPoolShelf(2*entries)
	var estimated, missed float64
	for range requests {
		i := int(popular.Uint64())
		estimated += float64(curve.Ask(numbered(i), 1000)[OwnSize+1])
		if !twice.ask(i, claim) {
			missed++
		}
	}
	if curve.halvings.Load() == 0 || math.Abs(estimated-missed) > 0.02*requests {
		t.Errorf(
			"%.0f misses were estimated after %d halvings, and %.0f happened",
			estimated,
			curve.halvings.Load(),
			missed,
		)
	}
}

func TestNewcomersAndLiveSegmentsStayInAStoreThatHasLearntALoop(t *testing.T) {
	var now time.Duration
	home := Claim{Saving: time.Second, Standing: AtHome}
	shelf := poolShelf{NewShelf(100_000, ByWorth, func() time.Duration { return now }, func(manifest.ID, int) {})}
	for range 30 {
		shelf.pass(0, 150, home)
	}
	shelf.pass(1000, 1003, home)
	if hits := shelf.pass(1000, 1003, home); hits != 3 {
		t.Errorf("%d of a new object's 3 chunks have stayed", hits)
	}
	shelf.pass(2000, 2020, home.ForLive())
	shelf.pass(0, 150, home)
	if hits := shelf.pass(2000, 2020, home); hits != 20 {
		t.Errorf("%d of 20 live segments have stayed", hits)
	}
	now += liveFor
	for range 30 {
		shelf.pass(0, 150, home)
	}
	if shelf.Has(numbered(2000)) {
		t.Error("a live segment stays for ever")
	}
}
