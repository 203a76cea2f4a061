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
