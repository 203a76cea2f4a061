package ingress

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

func TestRetriesTakeTurnsAndEndAfterThePatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := env.New("test", zerolog.Nop(), nil)
		tries := attempts{ingress: &Ingress{retries: node.Counter("retries", "", "reason")}}
		began := time.Now()
		var asked []transport.NodeName
		var err error
		for err == nil {
			var in transport.Interest
			tries.aim(&in, transport.Via{Home: "home", Egress: "egress"}, "egress")
			asked = append(asked, in.Dest)
			err = tries.again(t.Context(), "egress", transport.NackBusy)
		}
		if !slices.Equal(asked[:3], []transport.NodeName{"home", "egress", "home"}) {
			t.Errorf("asked %v", asked)
		}
		if took := time.Since(
			began,
		); took < patience || took > patience+lastBackoff ||
			message.AsFailure(err).Status != 503 {
			t.Errorf("after %s: %v", took, err)
		}
	})
}

type abortable struct {
	transport.Stream
	aborted atomic.Bool
}

func (a *abortable) Abort() { a.aborted.Store(true) }

func TestFirstChunkThatNobodyTakesIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var held piggybacks
		taken, left := new(abortable), new(abortable)
		held.hold(manifest.ID{1}, taken)
		held.hold(manifest.ID{2}, left)
		got := held.take(manifest.ID{1})
		time.Sleep(2 * behindWait)
		if got != taken || taken.aborted.Load() || !left.aborted.Load() || held.take(manifest.ID{2}) != nil {
			t.Error("only the stream that was left should be aborted")
		}
	})
}

func TestSilentReplicaIsGivenUpUnlessItIsBusyWithOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := replicas{stats: make(map[transport.NodeName]*replicaStats)}
		route := routing.Route{Node: "r"}
		var stalled atomic.Bool
		_, stop := r.watch(route, func() { stalled.Store(true) })
		defer stop()
		progress, stopOther := r.watch(route, func() {})
		for range 10 {
			progress()
			time.Sleep(stallLimit(route) / 2)
		}
		stopOther()
		early := stalled.Load()
		time.Sleep(3 * stallLimit(route))
		if early || !stalled.Load() {
			t.Errorf("given up early: %t, in the end: %t", early, stalled.Load())
		}
		r.bench("r")
		benched := r.benched("r")
		time.Sleep(benchFor + 1)
		if !benched || r.benched("r") {
			t.Error("a replica is passed over for a while only")
		}
	})
}

func TestSkewCountsOnlyBeyondTheRoundTrip(t *testing.T) {
	var c clocks
	sent := time.Unix(100, 0)
	for read, want := range map[int64]time.Duration{101: 0, 111: 10 * time.Second, 91: -10 * time.Second} {
		if got := c.note("e", sent, time.Unix(read, 0), sent.Add(2*time.Second)); got != want {
			t.Errorf("a reading of %d gives %s", read, got)
		}
	}
}
