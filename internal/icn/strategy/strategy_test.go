package strategy

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// fake is a node in a case that is worked by hand. Its time stands still, unless the test moves it.
type fake struct {
	*eviction.Cache[struct{}]
	*Node
	name             transport.NodeName
	now              time.Duration
	hops             map[transport.NodeName]int
	load             float64
	betweenness, ego float64
}

func newFake(name transport.NodeName, capacity int64, choice Choice) *fake {
	f := &fake{name: name, hops: map[transport.NodeName]int{"egress": 1}}
	f.Cache = eviction.NewCache(capacity, choice.Eviction.New(capacity), f.Now, func(manifest.ID, struct{}) {})
	f.Node = NewNode(choice, f, rand.New(rand.NewPCG(1, uint64(name[0]))))
	return f
}

func (f *fake) Name() transport.NodeName        { return f.name }
func (f *fake) Now() time.Duration              { return f.now }
func (f *fake) Load(transport.NodeName) float64 { return f.load }
func (f *fake) Betweenness() float64            { return f.betweenness }
func (f *fake) EgoBetweenness() float64         { return f.ego }

func (f *fake) To(node transport.NodeName) (Distance, bool) {
	return Distance{Next: node, Hops: f.hops[node], Delay: time.Duration(f.hops[node])}, f.hops[node] > 0
}

func id(name string) manifest.ID { return manifest.URLID(name) }

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// path is the routers a, b and c, each with room for one chunk, and then an egress.
type path []*fake

func newPath(placement PlacementName) (p path) {
	for i, name := range []transport.NodeName{"a", "b", "c", "egress"} {
		p = append(p, newFake(name, int64(min(1, 3-i)), Choice{Placement: placement}))
		p[i].hops["egress"] = 3 - i
	}
	return p
}

// fetch returns who has kept the chunk, with the fields going over the wire at each hop.
func (routers path) fetch(name string, index int64) (kept string) {
	p := &Packet{
		ID:     id(name),
		Dest:   "egress",
		Fields: Fields{Object: uint64(len(name)), Index: index, Count: 8, Size: 1},
	}
	var hops []Hop
	for _, r := range routers {
		if _, hit := r.Get(p.ID); hit || r.name == "egress" {
			r.Serve(p)
			break
		}
		hop, _ := r.Forward(p)
		hops, p.Fields = append(hops, hop), Decode(p.Encode())
	}
	decisions := make([]Decision, len(hops))
	for i, hop := range slices.Backward(hops) {
		p.Fields = Decode(p.Encode())
		decisions[i] = routers[i].Receive(p, hop)
	}
	for i, d := range decisions {
		if d == Keep || d == Offer && p.Bidder == routers[i].name {
			routers[i].Put(p.ID, struct{}{}, 1)
			kept += string(routers[i].name)
		}
	}
	return kept
}

func (routers path) fetchAll(names ...string) (kept []string) {
	for _, name := range names {
		kept = append(kept, cmp.Or(routers.fetch(name, 0), "-"))
	}
	return kept
}

func TestPlacementsWorkedByHand(t *testing.T) {
	for placement, c := range map[PlacementName]struct{ requests, kept string }{
		"lce": {"x x y", "abc - abc"},
		"lcd": {"x x x x", "c b a -"},
		// x gains 1×3 hops at a. For y, a would lose x's 2 requests, and b gains 1×2.
		"magic": {"x x y z", "a - b c"},
		// y's requests pass x's two at a only with the third, which b answers.
		"cac": {"x x y y y", "abc - - bc a"},
		// x costs 1×1×3 to evict at a. y's popularity is 1/2: at a 2×½×3 − 3 = 0, at b 2×½×2 = 2.
		// z's is 1/3: at a 3 − 3, at b 2 − 2, at c 1.
		"plabc": {"x y z", "a b c"},
	} {
		equal(
			t,
			string(placement),
			strings.Join(newPath(placement).fetchAll(strings.Fields(c.requests)...), " "),
			c.kept,
		)
	}
}

func TestBetweennessTakesTheHighestAndThenTheNearest(t *testing.T) {
	p := newPath("betweenness")
	p[0].betweenness, p[1].betweenness, p[2].betweenness = 1, 5, 5
	equal(t, "kept", fmt.Sprint(p.fetchAll("x", "x")), "[b a]")
}

func TestWaveGrowsExponentially(t *testing.T) {
	p := newPath("wave")[2:]
	for _, want := range []int{1, 3, 7} {
		marked := 0
		for index := range int64(8) {
			marked += len(p.fetch(fmt.Sprint("chunk", index), index))
			p[0].Remove(id(fmt.Sprint("chunk", index)))
		}
		equal(t, "chunks moved down", marked, want)
	}
}

func TestProbCacheOnThreeRouters(t *testing.T) {
	const n = 50_000
	p, all := newPath("probcache"), ""
	for i := range n {
		all += p.fetch(strconv.Itoa(i), 0)
	}
	// Room from the node above down, over 10, times (x/3)³.
	for router, want := range map[string]float64{"c": 0.3 / 27, "b": 0.3 * 8 / 27, "a": 0.2} {
		if got := float64(strings.Count(all, router)) / n; math.Abs(got-want) > 0.005 {
			t.Errorf("%s keeps %.3f, want %.3f", router, got, want)
		}
	}
}

func TestLoadRaisesTheWorthOfACopy(t *testing.T) {
	for load, want := range map[float64]float64{0: 1, 0.49: 1, 0.5: 2, 0.9: 10, 1: 100} {
		equal(
			t,
			fmt.Sprint("cost at ", load),
			transferCost(&Packet{Fields: Fields{Links: 2, LoadSum: 2 * load, LoadMax: load}}),
			want,
		)
	}
	for _, placement := range []PlacementName{"plabc", "cac"} {
		p := newPath(placement)
		p.fetchAll("x", "x")
		p[0].load = 0.9
		equal(t, string(placement)+" behind a busy link", p.fetch("y", 0), "a")
	}
}

func TestSADOIsProportionalForTwoRouters(t *testing.T) {
	light := newFake("a", 4, Choice{Placement: "sado"})
	heavy := newFake("b", 3, Choice{Placement: "sado"})
	second := 0
	light.ego = 4 // weights 4/4 and 3/1, since an ego betweenness of 0 counts as 1
	for object := range uint64(20_000) {
		p := &Packet{Fields: Fields{Object: Mix(object)}}
		light.Forward(p)
		heavy.Forward(p)
		second += int(p.Keeper - 1)
	}
	equal(t, "percent at the second", (second+100)/200, 75)
}

func TestSADOTakesTheFaceOfLeastExpectedCost(t *testing.T) {
	r := newFake("r", 1, Choice{Discovery: "sado"})
	r.hops["egress"] = 5
	detours := func(from transport.NodeName) string {
		_, list := r.Forward(&Packet{Dest: "egress", Fields: Fields{Object: 1, Count: 10, From: from}})
		return fmt.Sprint(list)
	}
	for chunks := 1; chunks <= 5; chunks++ {
		r.Receive(
			&Packet{Fields: Fields{Object: 1, Count: 10, Keeper: 1}},
			Hop{Position: 3, Downstream: "west", Upstream: "egress"},
		)
		// 2 + (1 − m/10) × 5 is below 5 from m = 5 on.
		equal(
			t,
			fmt.Sprint("with ", chunks),
			detours("east"),
			map[bool]string{true: "[{west 2}]", false: "[]"}[chunks == 5],
		)
	}
	equal(t, "back where it came from", detours("west"), "[]")
	r.now = untilEviction
	equal(t, "later", detours("east"), "[]")
}

func TestSelectionsWorkedByHand(t *testing.T) {
	equal(t, "weights", fmt.Sprintf("%.3f", weights(nil)), "[0.757 0.162 0.081]")
	replicas := []Replica{
		{Distance: Distance{Hops: 2, Delay: 100}, Outstanding: 9, Queueing: 40}, // ERS: 0 + 0.162 + 0.081
		{Distance: Distance{Hops: 3, Delay: 200}, Outstanding: 3, Queueing: 0},  // 0.189 + 0.054
		{Distance: Distance{Hops: 6, Delay: 120}, Outstanding: 1, Queueing: 10}, // 0.757 + …
		{Distance: Distance{Hops: 2, Delay: 300}, Outstanding: 9, Queueing: 20}, // 0 + 0.162 + 0.041
		{Distance: Distance{Hops: 5, Delay: 400}, Outstanding: 0, Queueing: 0},
	}
	equal(t, "ers", ers{weights(nil)}.Choose(replicas), 3)
	equal(t, "ers that minds load", ers{weights([]float64{1.0 / 9, 1, 9})}.Choose(replicas), 4)
	equal(t, "nearest", nearest{}.Choose(replicas), 2)
	equal(t, "l2", leastLoaded{}.Choose(replicas), 4)
	picked, random := make(map[int]bool), anyReplica{rand.New(rand.NewPCG(1, 1))}
	for range 50 {
		picked[random.Choose(replicas)] = true
	}
	equal(t, "random", len(picked), 5)
}

func TestERSAvoidsAQueueUntilItsBaseResets(t *testing.T) {
	n := newFake("i", 0, Choice{Selection: "ers"})
	n.hops["a"], n.hops["b"] = 2, 2
	pull := func(first time.Duration) transport.NodeName {
		chosen, _ := n.Choose([]transport.NodeName{"a", "b"}, false)
		n.End(chosen, Pull{first, first, 1})
		return chosen
	}
	equal(t, "choices", fmt.Sprint([]transport.NodeName{pull(10), pull(50), pull(20), pull(20)}), "[a a b b]")
	n.now = baseEvery
	equal(t, "after a minute", pull(50), "a")
}

func TestLateBindingCannotLoop(t *testing.T) {
	r := newFake("r", 1, Choice{Selection: "ers"})
	r.hops["far"], r.hops["near"] = 4, 1
	rebound := func(dest, other transport.NodeName, detour int64) string {
		_, list := r.Forward(&Packet{Dest: dest, Fields: Fields{Others: []transport.NodeName{other}, Detour: detour}})
		return fmt.Sprint(list)
	}
	equal(t, "to a nearer one", rebound("far", "near", 0), "[{near 1}]")
	equal(t, "to a farther one", rebound("near", "far", 0), "[]")
	equal(t, "a second time", rebound("far", "near", 1), "[]")
}

func TestEachProbePicksItsName(t *testing.T) {
	for discovery, want := range map[DiscoveryName]string{"probe-pit": "waited", "probe-fib": "far", "probe-sequential": "far near", "probe-random": "far near waited", "probe-none": ""} {
		n, picked := newFake("i", 0, Choice{Discovery: discovery}), make(map[manifest.ID]bool)
		n.hops["far"], n.hops["near"] = 4, 1
		for _, server := range []transport.NodeName{"far", "near"} {
			n.Settle(&Packet{ID: id(string(server)), Fields: Fields{Server: server}}, true)
		}
		n.Issue(&Packet{ID: id("waited")}, nil)
		for range 30 {
			p := &Packet{ID: id("next")}
			n.Issue(p, nil)
			n.Settle(p, false)
			picked[p.Probe] = true
		}
		equal(
			t,
			string(discovery),
			strings.Join(
				slices.DeleteFunc(
					[]string{"far", "near", "waited"},
					func(name string) bool { return !picked[id(name)] },
				),
				" ",
			),
			want,
		)
	}
}

func TestAtMostFiveProvidersRide(t *testing.T) {
	p, ingress := &Packet{ID: id("x"), Fields: Fields{Probe: id("y")}}, newFake("i", 0, Choice{Discovery: "probe-fib"})
	for _, name := range "abcdefg" {
		r := newFake(transport.NodeName(name), 1, Choice{Discovery: "probe-fib"})
		if name != 'b' {
			r.Put(id("y"), struct{}{}, 1)
		}
		r.Forward(p)
	}
	ingress.Settle(p, true)
	ingress.Settle(&Packet{ID: id("y"), Dest: "c"}, false)
	equal(t, "providers, less one that was wrong", fmt.Sprint(ingress.Known(&Packet{ID: id("y")})), "[a d e f]")
}

func TestEvictions(t *testing.T) {
	for rule, want := range map[eviction.Name]string{"lru": "ac", "fifo": "bc", "tinylfu": "ab"} {
		c, held := newFake("r", 2, Choice{Eviction: rule}), ""
		for _, name := range strings.Fields("a b a c") {
			if _, hit := c.Get(id(name)); !hit {
				c.Put(id(name), struct{}{}, 1)
			}
		}
		for _, name := range strings.Fields("a b c") {
			if c.Has(id(name)) {
				held += name
			}
		}
		equal(t, string(rule), held, want)
	}
}

func TestUnknownFieldsArePassedOn(t *testing.T) {
	later := []byte{200, 1, 2, 'h', 'i', 7, 0}
	p := &Packet{Fields: Decode(append((&Fields{Hops: 1}).Encode(), later...))}
	newFake("r", 1, Choice{}).Forward(p)
	equal(t, "passed on", bytes.Contains(p.Encode(), later) && p.Hops == 2, true)
}

// No fields, from whatever peer, stop a strategy or grow without bound.
func FuzzFields(f *testing.F) {
	f.Add(
		(&Fields{Count: 2, Size: 1, Keeper: 3, Detour: 9, Score: 1, Others: []transport.NodeName{"egress"}, Probe: id("x"), Server: "s"}).Encode(),
	)
	f.Fuzz(func(t *testing.T, b []byte) {
		for i, placement := range Names()["placement"] {
			r := newFake(
				"r",
				1,
				Choice{
					Selection: "ers",
					Placement: PlacementName(placement),
					Discovery: DiscoveryName(Names()["discovery"][i%8]),
				},
			)
			for range 2 {
				p := &Packet{Dest: "r", Fields: Decode(b)}
				hop, _ := r.Forward(p)
				r.Receive(p, hop)
				r.Serve(p)
				if len(p.Encode()) > 4096 {
					t.Fatalf("%d bytes of fields", len(p.Encode()))
				}
			}
		}
	})
}
