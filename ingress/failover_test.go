package ingress

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	deadAfter = 800 * time.Millisecond
	roundTrip = 20 * time.Millisecond
)

// star is a mesh in which each node is a round trip away, and one may be frozen.
type star struct {
	table  *routing.Table
	frozen sync.Map
	probes atomic.Int64
	// underWay counts the probes that have not ended.
	underWay atomic.Int64
}

func newStar(egresses ...transport.NodeName) *star {
	states := map[transport.NodeName]*routing.State{"self": {Node: "self", Role: routing.Ingress}}
	for _, name := range append(egresses, "home", "old") {
		states[name] = &routing.State{
			Node:  name,
			Role:  routing.Egress,
			Links: []routing.Link{{To: "self", Delay: roundTrip}},
		}
		states["self"].Links = append(states["self"].Links, routing.Link{To: name, Delay: roundTrip})
	}
	for name, state := range states {
		if name != "old" {
			state.Version = routing.Version
		}
	}
	states["home"].Role, states["old"].Role = routing.Router, routing.Router
	return &star{table: routing.Compute("self", states)}
}

func (s *star) Table() *routing.Table { return s.table }

func (s *star) Probe(ctx context.Context, node transport.NodeName) error {
	s.probes.Add(1)
	s.underWay.Add(1)
	defer s.underWay.Add(-1)
	wait, err := roundTrip, error(nil)
	if _, frozen := s.frozen.Load(node); frozen {
		wait, err = 2*time.Second, context.DeadlineExceeded
	}
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return err
}

// pipe is a stream whose frames the test sends.
type pipe struct {
	transport.Stream
	frames  chan transport.FrameType
	aborted chan struct{}
}

func (p *pipe) Abort() { close(p.aborted) }

func (p *pipe) Receive() (transport.Frame, error) {
	select {
	case kind := <-p.frames:
		return transport.Frame{Type: kind}, nil
	case <-p.aborted:
		return transport.Frame{}, transport.ErrAborted
	}
}

// waiting sends an interest through a home, and reports how its answer ends.
func waiting(
	t *testing.T,
	v *failover,
	home transport.NodeName,
) (frames chan<- transport.FrameType, ended <-chan error) {
	p := &pipe{frames: make(chan transport.FrameType), aborted: make(chan struct{})}
	up := v.watch(&transport.Interest{Dest: home, Via: transport.Via{Home: home, Egress: "east"}}, p)
	result := make(chan error, 1)
	go func() {
		var err error
		for err == nil {
			_, err = up.Receive()
		}
		result <- err
	}()
	t.Cleanup(func() {
		select {
		case <-p.aborted:
		default:
			p.Abort()
		}
	})
	return p.frames, result
}

func startFailover(t *testing.T, s *star) *failover {
	v := newFailover(s, deadAfter)
	go v.run(t.Context())
	return v
}

func TestLostNodeIsDoubtedLongBeforeItsFaceEnds(t *testing.T) {
	for _, lost := range []transport.NodeName{"home", "east"} {
		synctest.Test(t, func(t *testing.T) {
			s := newStar("east", "west")
			s.frozen.Store(lost, true)
			v, began := startFailover(t, s), time.Now()
			_, ended := waiting(t, v, "home")
			if err := <-ended; !errors.Is(err, errLagging) || time.Since(began) > deadAfter*2/3 {
				t.Errorf("%s: %v after %s", lost, err, time.Since(began))
			}
			if doubted := v.doubted(); len(doubted) != 1 || doubted[0] != lost {
				t.Errorf("%s: %q are doubted", lost, doubted)
			}
			s.frozen.Clear()
			time.Sleep(3 * time.Second)
			if len(v.doubted()) > 0 {
				t.Errorf("%s is still doubted after it has answered", lost)
			}
		})
	}
}

func TestSlowOriginCostsFewProbesAndNoSecondRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStar("east")
		s.frozen.Store(transport.NodeName("east"), true) // there is no other to ask
		s.frozen.Store(transport.NodeName("old"), true)  // it would not know a probe
		v := startFailover(t, s)
		var all []<-chan error
		for i := range 1000 {
			_, ended := waiting(t, v, []transport.NodeName{"home", "old"}[i%2])
			all = append(all, ended)
		}
		time.Sleep(10 * deadAfter)
		for _, ended := range all {
			if len(ended) > 0 {
				t.Fatal("an interest was given up: ", <-ended)
			}
		}
		if probes := s.probes.Load(); probes == 0 || probes > 10*looksPerSilence {
			t.Errorf("%d probes were sent", probes)
		}
	})
}

func TestNodeThatSendsAnythingIsNotDoubtedAndUnsharedAnswersStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStar("east")
		s.frozen.Store(transport.NodeName("home"), true) // as probes look behind a full queue
		v := startFailover(t, s)
		_, queued := waiting(t, v, "home")
		flowing, _ := waiting(t, v, "home")
		unshared, own := waiting(t, v, "home")
		unshared <- transport.FrameUnshared
		for range 50 {
			flowing <- transport.FrameSegment
			time.Sleep(deadAfter / 4)
			synctest.Wait()
			if probes := s.underWay.Load(); probes > 1 {
				t.Fatalf("%d probes are on their way to one node", probes)
			}
		}
		if len(queued) > 0 {
			t.Error("an interest that was only queued was given up")
		}
		if err := <-queued; !errors.Is(err, errLagging) {
			t.Errorf("once nothing came any more, it ended with %v", err)
		}
		time.Sleep(time.Minute)
		if len(own) > 0 {
			t.Error("an unshared answer was given up")
		}
	})
}
