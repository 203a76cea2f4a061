package ingress

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// The failover looks so many times in the silence that ends a face.
	looksPerSilence = 8
	// A probe has so many looks and round trips to be answered.
	probeGrace = 2
)

// prober is the part of the mesh that a failover needs.
type prober interface {
	Table() *routing.Table
	Probe(ctx context.Context, node transport.NodeName) error
}

// failover moves late interests away from a lost node, well before routes change.
// A slow origin makes answers late too, and asking it twice would only add to its
// load. So the node is probed first, and doubted for as long as that gets no answer.
// The extra traffic is at most one probe at a time to each node, and one more attempt for each pull.
type failover struct {
	mesh   prober
	period time.Duration
	// arrived counts the bytes on watched streams.
	arrived atomic.Int64
	// doubts is replaced as a whole.
	doubts atomic.Pointer[[]transport.NodeName]

	mu      sync.Mutex
	streams map[*awaited]struct{}
	// suspects belong to the goroutine that looks.
	suspects map[transport.NodeName]*suspect
}

// suspect is a node for which some answer is late.
type suspect struct {
	// unanswered counts the looks, not the clock, so that a node which was itself paused blames nobody.
	unanswered        time.Duration
	probing, answered atomic.Bool
	// cleared ends its probe, so that a later suspicion's is the only one.
	cleared halt.Context
}

// awaited is the stream of an interest that may be sent again.
type awaited struct {
	transport.Stream
	failover *failover
	// egress is empty unless it lies behind dest, and there is another.
	dest, egress   transport.NodeName
	moved, givenUp atomic.Bool
	quiet          time.Duration // belongs to the goroutine that looks
	age            time.Duration // belongs to the one that watches speed
}

func newFailover(mesh prober, deadAfter time.Duration) *failover {
	v := &failover{
		mesh: mesh, period: deadAfter / looksPerSilence,
		streams: make(map[*awaited]struct{}), suspects: make(map[transport.NodeName]*suspect),
	}
	v.doubts.Store(new([]transport.NodeName))
	return v
}

// doubted returns the nodes that are not to be chosen.
func (v *failover) doubted() []transport.NodeName { return *v.doubts.Load() }

func (v *failover) doubtsNode(node transport.NodeName) bool {
	return slices.Contains(v.doubted(), node)
}

// watch returns a stream that fails with errLagging if a node on which it waits is doubted.
func (v *failover) watch(in *transport.Interest, up transport.Stream) transport.Stream {
	table := v.mesh.Table()
	severalEgresses := len(table.Egresses()) > 1
	dest := table.Routes[in.Dest]
	inside := dest.Combined && dest.Hops == 0 && (!severalEgresses || table.Routes[in.Via.Egress].Hops == 1)
	if inside || !severalEgresses && dest.Role == routing.Egress {
		return up
	}
	a := &awaited{Stream: up, failover: v, dest: in.Dest, quiet: -v.period} // the first look may come at once
	if in.ToHome() && severalEgresses {
		a.egress = in.Via.Egress
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.streams[a] = struct{}{}
	return a
}

func (a *awaited) Receive() (transport.Frame, error) {
	f, err := a.Stream.Receive()
	if err != nil && a.givenUp.Load() {
		return f, errLagging
	}
	a.moved.Store(true)
	a.failover.arrived.Add(int64(len(f.Payload)))
	if f.Type == transport.FrameUnshared { // such a response can't be taken up elsewhere
		a.release()
	}
	return f, err
}

func (a *awaited) release() {
	a.failover.mu.Lock()
	defer a.failover.mu.Unlock()
	delete(a.failover.streams, a)
}

func (a *awaited) Close() {
	a.release()
	a.Stream.Close()
}

func (a *awaited) Abort() {
	a.release()
	a.Stream.Abort()
}

func (v *failover) run(ctx context.Context) {
	var probes sync.WaitGroup
	defer probes.Wait()
	for env.Sleep(ctx, v.period) {
		table := v.mesh.Table()
		late, heard := v.survey(table)
		v.judge(table, late, heard)
		for node, s := range v.suspects {
			if !s.probing.Swap(true) {
				probes.Go(func() { v.probe(ctx, node, s) })
			}
		}
		for _, a := range late {
			if v.doubtsNode(a.dest) || v.doubtsNode(a.egress) {
				a.giveUp()
			}
		}
	}
}

func (v *failover) probe(ctx context.Context, node transport.NodeName, s *suspect) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer s.cleared.AfterFunc(cancel)()
	s.answered.Store(v.mesh.Probe(ctx, node) == nil)
	s.probing.Store(false)
}

// survey returns the streams that have been quiet for over a round trip, and the nodes that have sent something.
func (v *failover) survey(table *routing.Table) (late []*awaited, heard map[transport.NodeName]bool) {
	heard = make(map[transport.NodeName]bool)
	v.mu.Lock()
	defer v.mu.Unlock()
	for a := range v.streams {
		a.quiet += v.period
		if a.moved.Swap(false) {
			a.quiet = 0
			heard[a.dest] = true
		}
		if a.quiet > table.Routes[a.dest].Delay {
			late = append(late, a)
		}
	}
	return late, heard
}

// judge clears the suspects that have answered, doubts those that are overdue, and adds new ones.
func (v *failover) judge(table *routing.Table, late []*awaited, heard map[transport.NodeName]bool) {
	var doubts []transport.NodeName
	for node, s := range v.suspects {
		route := table.Routes[node]
		s.unanswered += v.period
		if s.answered.Load() || heard[node] || !route.Current {
			s.cleared.Cancel()
			delete(v.suspects, node)
		} else if s.unanswered >= probeGrace*(v.period+route.Delay) {
			doubts = append(doubts, node)
		}
	}
	v.doubts.Store(&doubts)
	for _, a := range late {
		for _, node := range []transport.NodeName{a.dest, a.egress} {
			// The first release knows no probe.
			if v.suspects[node] == nil && !heard[node] && table.Routes[node].Current {
				v.suspects[node] = new(suspect)
			}
		}
	}
}

func (a *awaited) giveUp() {
	a.givenUp.Store(true)
	a.Abort()
}

func (v *failover) watched() []*awaited {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Collect(maps.Keys(v.streams))
}
