package strategy

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

func numbered(i int) manifest.ID { return manifest.URLID(fmt.Sprint(i)) }

func randomPool(random *rand.Rand) (pool Pool, total float64) {
	for i := range 2 + random.IntN(20) {
		storage := 1 + random.Int64N(8)
		pool = append(pool, NewMember(transport.NodeName(fmt.Sprint("r", i)), storage<<30, 0))
		total += float64(storage << 30)
	}
	return pool, total
}

func TestHomesFollowStorageAndOnlyALeaversChunksMove(t *testing.T) {
	const chunks = 10_000
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		pool, total := randomPool(random)
		leaver, rest := pool[0].Node, slices.Clone(pool[1:])
		random.Shuffle(len(rest), func(a, b int) { rest[a], rest[b] = rest[b], rest[a] })
		shares := make(map[transport.NodeName]float64)
		for i := range chunks {
			before := pool.Homes(numbered(i/10), int64(i%10), time.Second)
			shares[before.First] += 1.0 / chunks
			want := before.First
			if want == leaver {
				want = before.Second
			}
			if after := rest.Homes(numbered(i/10), int64(i%10), time.Second); after.First != want {
				t.Fatalf("seed %d: chunk %d went from %v to %v", seed, i, before, after)
			}
		}
		for _, member := range pool {
			if want := float64(member.Storage) / total; math.Abs(shares[member.Node]-want) > 0.02 {
				t.Errorf("seed %d: %s has a share of %.3f, not %.3f", seed, member.Node, shares[member.Node], want)
			}
		}
	}
}

func TestRouterBeyondTheOriginIsNoHome(t *testing.T) {
	pool := Pool{NewMember("far", 1<<40, 80*time.Millisecond), NewMember("near", 1, 0)}
	egress := Distance{Delay: 10 * time.Millisecond, Beyond: 60 * time.Millisecond}
	if homes := pool.Homes(numbered(1), 0, egress.ToOrigin()); homes != (Homes{First: "near"}) {
		t.Errorf("got %v", homes)
	}
}

// poolShelf has room for so many entries of 1,000 bytes.
type poolShelf struct{ Shelf[int] }

func newPoolShelf(entries int64) poolShelf {
	return poolShelf{NewShelf(1000*entries, Choice{}, func() time.Duration { return 0 }, func(manifest.ID, int) {})}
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

func TestReleasedChoicesKeepTheirMeaning(t *testing.T) {
	for want, choice := range map[string]Choice{
		"selection: nearest, placement: pool, discovery: nrs":                   {},
		"selection: nearest, placement: lce, discovery: nrs, eviction: tinylfu": {Eviction: "tinylfu"},
		"selection: nearest, placement: lce, discovery: onpath, eviction: lru":  {Discovery: "onpath"},
		"selection: nearest, placement: lcd, discovery: nrs, eviction: lru":     {Placement: "lcd"},
	} {
		if got := choice.OrDefaults().String(); got != want {
			t.Errorf("got %s, not %s", got, want)
		}
	}
}
