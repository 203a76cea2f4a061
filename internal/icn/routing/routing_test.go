package routing

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// network reads links such as "a-b:5", in milliseconds. Names that start with e are egresses.
func network(links string) map[transport.NodeName]*State {
	states := make(map[transport.NodeName]*State)
	for _, link := range strings.Fields(links) {
		ends, ms, _ := strings.Cut(link, ":")
		a, b, _ := strings.Cut(ends, "-")
		delay, _ := time.ParseDuration(ms + "ms")
		for from, to := range map[transport.NodeName]string{transport.NodeName(a): b, transport.NodeName(b): a} {
			if states[from] == nil {
				states[from] = &State{Node: from, Role: map[bool]Role{true: Egress, false: Router}[from[0] == 'e']}
			}
			states[from].Links = append(states[from].Links, Link{To: transport.NodeName(to), Delay: delay})
		}
	}
	return states
}

func TestShortestPathThroughLiveRoutersOnly(t *testing.T) {
	states := network("a-b:5 b-e1:5 a-c:20 c-e1:20 a-e2:1 e2-e1:1")
	for _, step := range []struct {
		what   string
		change func()
		want   transport.NodeName
	}{
		{"never through a gateway", func() {}, "b"},
		{"around a draining router", func() { states["b"].Draining = true }, "c"},
		{"through it if the other has lost its link", func() { states["c"].Links = nil }, "b"},
	} {
		step.change()
		if Compute("a", states).Routes["e1"].Next != step.want {
			t.Errorf("%s: %+v", step.what, Compute("a", states).Routes["e1"])
		}
	}
}

func TestLosingAnEgressMovesOnlyItsObjects(t *testing.T) {
	three, two := Compute("a", network("a-e1 a-e2 a-e3")), Compute("a", network("a-e1 a-e2"))
	moved := 0
	for i := range 3000 {
		before, _ := three.Egress(manifest.URLID(strconv.Itoa(i)), nil)
		if after, _ := two.Egress(manifest.URLID(strconv.Itoa(i)), nil); before.Node == "e3" {
			moved++
		} else if after.Node != before.Node {
			t.Fatalf("object %d moved from %s", i, before.Node)
		}
	}
	if moved < 900 || moved > 1100 {
		t.Errorf("%d of 3000 moved", moved)
	}
}

func TestJitterDoesNotMakeRoutesFlap(t *testing.T) {
	var m Meter
	rng, changes := rand.New(rand.NewPCG(1, 1)), 0
	for i := range 2000 {
		base := 40 * time.Millisecond * time.Duration(1+i/1000)
		if m.Observe(base+time.Duration(rng.ExpFloat64()*float64(10*time.Millisecond)), false) {
			changes++
		}
	}
	if changes > 4 || m.Delay() < 80*time.Millisecond {
		t.Errorf("%d changes, ending at %s", changes, m.Delay())
	}
}

func TestShortLinkReadsAsZeroWhateverCameBefore(t *testing.T) {
	for _, before := range []time.Duration{1500 * time.Microsecond, 2100 * time.Microsecond, 3 * time.Millisecond} {
		var m Meter
		for _, rtt := range []time.Duration{400 * time.Millisecond, before, 200 * time.Microsecond} {
			m.Observe(rtt, false)
		}
		if m.Delay() != 0 {
			t.Errorf("after %s, the delay stays at %s", before, m.Delay())
		}
	}
}

func TestOwnTrafficDoesNotMakeALinkLookLonger(t *testing.T) {
	const idle, queued, pingsPerMinute = 50 * time.Millisecond, 200 * time.Millisecond, 240
	var m Meter
	m.Observe(idle, false)
	for ping := range 9 * pingsPerMinute {
		if m.Observe(queued, true) && ping < 8*pingsPerMinute {
			t.Fatalf("the delay is %s after %d pings", m.Delay(), ping)
		}
	}
	if m.Delay() != queued {
		t.Errorf("a path that has really changed still reads as %s", m.Delay())
	}
	m.Observe(idle, true)
	if m.Delay() != idle {
		t.Errorf("a shorter path reads as %s", m.Delay())
	}
}

func FuzzState(f *testing.F) {
	f.Add(network("a-b:5 a-c:6")["a"].Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		s, err := Decode(b)
		if err != nil {
			return
		}
		if table := Compute(
			s.Node,
			map[transport.NodeName]*State{s.Node: s},
		); len(table.Routes) != 1 ||
			len(s.Links) > MaxLinks {
			t.Errorf("%+v gives %+v", s, table)
		}
	})
}

func TestTableSumsUpTheKeysOfReachableNodes(t *testing.T) {
	states := network("a-b b-e1 c-e2")
	for _, node := range []transport.NodeName{"a", "b", "e1"} {
		states[node].Keys = HoldsNoFormerKeys
	}
	for _, step := range []struct {
		what   string
		change func()
		want   NetworkKeys
	}{
		{"earlier releases out of reach", func() {}, CurrentKeys},
		{"this node's own disk", func() { states["a"].Keys = MayHoldFormerKeys }, FormerKeysStored},
		{"a value of a later release", func() { states["a"].Keys = 9 }, FormerKeysStored},
		{"an earlier router", func() { states["b"].Keys = EarlierRelease }, FormerKeysStored},
		{"an earlier combined node", func() { states["b"].Combined = true }, FormerKeysInUse},
		{"its upgrade", func() { states["b"].Keys = MayHoldFormerKeys }, FormerKeysStored},
		{"an earlier egress", func() { states["e1"].Keys = EarlierRelease }, FormerKeysInUse},
	} {
		step.change()
		for node, state := range states {
			states[node], _ = Decode(state.Encode())
		}
		if got := Compute("a", states).Keys; got != step.want {
			t.Errorf("%s: got %d, want %d", step.what, got, step.want)
		}
	}
}
