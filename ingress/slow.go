package ingress

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// An answer that has taken suspectAfter has its router's speed tested, at most once in testGap.
	suspectAfter = 300 * time.Millisecond
	testGap      = 2 * time.Second
	// A test may take testAllowance, and so many round trips for the windows of its links to open.
	testAllowance  = 200 * time.Millisecond
	testRoundTrips = 8
	// Tests take one part in testShare of the bytes that arrive, and one more each testRefill. So many can be saved up.
	testShare  = 50
	testRefill = 30 * time.Second
	savedTests = 8
	// A slow router returns after it has passed so many tests in a row, each in a quarter of the allowance.
	// That number doubles each time that it is found slow again within rememberSlow.
	leastPasses  = 3
	mostPasses   = 192
	rememberSlow = 10 * time.Minute
	retestEvery  = time.Second
)

// speedTester is the part of the mesh that finds slow routers.
type speedTester interface {
	Table() *routing.Table
	TestSpeed(ctx context.Context, router transport.NodeName) error
	Avoid(routers []transport.NodeName)
}

// slowRouters keeps requests away from routers that are alive but far slower than another. A slow origin
// makes answers slow too, so those only prompt a test, in which no origin takes part.
type slowRouters struct {
	mesh  speedTester
	pool  routing.PoolName
	log   zerolog.Logger
	tasks *env.Tasks
	// slow is replaced as a whole.
	slow atomic.Pointer[[]transport.NodeName]
	// arrived counts the bytes that have not yet been turned into tests.
	arrived *atomic.Int64

	// missBytes counts, for each router, the bytes that it has passed on from an egress.
	missBytes *recent.Map[transport.NodeName, *atomic.Int64]

	mu       sync.Mutex
	tests    float64
	refilled time.Time
	records  map[transport.NodeName]*speedRecord
}

type speedRecord struct {
	testing           bool
	tested, foundSlow time.Time
	passesOwed        int
}

func (s *slowRouters) names() []transport.NodeName {
	if slow := s.slow.Load(); slow != nil {
		return *slow
	}
	return nil
}

func (s *slowRouters) has(router transport.NodeName) bool { return slices.Contains(s.names(), router) }

func (s *slowRouters) missBytesOf(router transport.NodeName) (count *atomic.Int64) {
	s.missBytes.Update(router, func(known *atomic.Int64) *atomic.Int64 {
		count = cmp.Or(known, new(atomic.Int64))
		return count
	})
	return count
}

// suspect tests a router, if that is due and there is another to compare it with.
func (s *slowRouters) suspect(router transport.NodeName) {
	rival, ok := s.rivalOf(router)
	if !ok {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	record := s.recordOf(router)
	if record.testing || time.Since(record.tested) < testGap || !s.payForTest() {
		return
	}
	record.testing = true
	s.tasks.Go(func(ctx context.Context) {
		if s.loses(ctx, router, rival) {
			s.sideline(ctx, router, record)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		record.testing, record.tested = false, time.Now()
	})
}

// recordOf returns that of a router. The caller holds s.mu.
func (s *slowRouters) recordOf(router transport.NodeName) *speedRecord {
	if s.records[router] == nil {
		maps.DeleteFunc(s.records, func(_ transport.NodeName, r *speedRecord) bool {
			return !r.testing && time.Since(r.tested) > rememberSlow
		})
		s.records[router] = new(speedRecord)
	}
	return s.records[router]
}

// payForTest reports whether a test can be afforded. The caller holds s.mu.
func (s *slowRouters) payForTest() bool {
	earned := float64(s.arrived.Swap(0)) / (testShare * mesh.SpeedTestBytes)
	earned += time.Since(s.refilled).Seconds() / testRefill.Seconds()
	s.tests, s.refilled = min(savedTests, s.tests+earned), time.Now()
	if s.tests < 1 {
		return false
	}
	s.tests--
	return true
}

// rivalOf returns the nearest other member of the pool that is not slow.
func (s *slowRouters) rivalOf(router transport.NodeName) (transport.NodeName, bool) {
	table := s.mesh.Table()
	others := slices.DeleteFunc(table.Members(s.pool), func(r routing.Route) bool {
		return r.Node == router || r.Hops == 0 || r.Since == 0 || s.has(r.Node)
	})
	if len(others) == 0 || table.Routes[router].Since == 0 || table.Routes[router].Hops == 0 {
		return "", false
	}
	return slices.MinFunc(others, func(a, b routing.Route) int { return cmp.Compare(a.Delay, b.Delay) }).Node, true
}

// allowance returns how long the test of a router may take, if the bytes themselves have so long.
func (s *slowRouters) allowance(router transport.NodeName, forBytes time.Duration) time.Duration {
	table := s.mesh.Table()
	way := table.Routes[router].Delay
	if egresses := table.Egresses(); len(egresses) > 0 {
		way += max(way, egresses[0].Delay)
	}
	return forBytes + testRoundTrips*way
}

// passes reports whether a router does well beyond doubt.
func (s *slowRouters) passes(ctx context.Context, router transport.NodeName) bool {
	ctx, cancel := context.WithTimeout(ctx, s.allowance(router, testAllowance/4))
	defer cancel()
	return s.mesh.TestSpeed(ctx, router) == nil
}

// loses reports whether a router's test is overdue, and still is after a rival has passed its own. One that
// has meanwhile passed on misses faster than the test asks is only busy: the test has queued behind those.
func (s *slowRouters) loses(ctx context.Context, router, rival transport.NodeName) bool {
	ctx, ended := context.WithCancel(ctx)
	var test sync.WaitGroup
	defer test.Wait()
	defer ended()
	test.Go(func() {
		_ = s.mesh.TestSpeed(ctx, router) // a router that is lost is not slow
		ended()
	})
	passed, allowance, began := s.missBytesOf(router), s.allowance(router, testAllowance), time.Now()
	before := passed.Load()
	overdue := env.Sleep(ctx, allowance) && s.passes(ctx, rival) && env.Sleep(ctx, testAllowance/4)
	due := mesh.SpeedTestBytes * float64(time.Since(began)) / float64(allowance)
	return overdue && float64(passed.Load()-before) < due
}

// sideline returns when the router is fast again, or gone.
func (s *slowRouters) sideline(ctx context.Context, router transport.NodeName, record *speedRecord) {
	if time.Since(record.foundSlow) > rememberSlow {
		record.passesOwed = 0
	}
	record.passesOwed = min(max(leastPasses, 2*record.passesOwed), mostPasses)
	record.foundSlow = time.Now()
	s.change(func(slow []transport.NodeName) []transport.NodeName { return append(slow, router) })
	s.log.Warn().Str("router", string(router)).Msg("a router is slow; asking others in its place")
	for passed := 0; passed < record.passesOwed && env.Sleep(ctx, retestEvery); {
		if _, needed := s.rivalOf(router); !needed {
			break
		}
		passed++
		if !s.passes(ctx, router) {
			passed = 0
		}
	}
	s.change(func(slow []transport.NodeName) []transport.NodeName {
		return slices.DeleteFunc(slow, func(other transport.NodeName) bool { return other == router })
	})
}

func (s *slowRouters) change(edit func([]transport.NodeName) []transport.NodeName) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.slow.Store(new(edit(slices.Clone(s.names()))))
	s.mesh.Avoid(s.names())
}

// SlowRouters returns those that this ingress leaves out for being slow.
func (g *Ingress) SlowRouters() []transport.NodeName { return g.slow.names() }

// watchSpeed suspects the routers of slow answers, and moves what waits on slow ones.
func (g *Ingress) watchSpeed(ctx context.Context) {
	const period = 100 * time.Millisecond
	for env.Sleep(ctx, period) {
		for _, a := range g.failover.watched() {
			a.age += period

			switch {
			case g.slow.has(a.dest) && a.age >= suspectAfter:
				a.giveUp()
			case a.age >= suspectAfter && a.age < suspectAfter+period:
				g.slow.suspect(a.dest)
			}
		}
	}
}
