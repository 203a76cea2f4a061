// Package sim is a deterministic discrete-event simulator of a network of
// caches. Its routers run the strategies and the cache of live ones.
// docs/simulator.md says what it models and what it leaves out.
package sim

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/heap"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/topology"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/web/upstream"
)

// Design is what stands between the edges and the origin.
type Design byte

// The designs.
const (
	// ICN is routers that cache.
	ICN Design = iota
	// Plain is routers that only forward.
	Plain
	// Parent sends every miss through one cache, with all routers' storage, amid the ingresses.
	Parent
	// Sharded sends each object through one of the routers' caches, picked by a hash.
	Sharded
)

// Failure takes a site's router down, and brings it back empty.
type Failure struct {
	Site    int
	At, For time.Duration
}

// Setup is one experiment, but for its seed.
type Setup struct {
	// Graph must have its gateways.
	Graph    *topology.Graph
	Workload workload.Workload
	// Warmup is the share of the requests that is not measured.
	Warmup   float64
	Design   Design
	Strategy strategy.Choice

	// EdgeCache is all that lies before an ingress's first router.
	EdgeCache, RouterCache, EgressCache units.Size
	ChunkSize                           units.Size
	// AdaptsChunks lets the size of the pool's chunks depart from ChunkSize, as an egress does by default.
	AdaptsChunks bool
	// Bound, if not empty, replaces a parent's LRU.
	Bound Bound
	// Window is how many chunks a request pulls at once.
	Window int
	// Capacity is that of links for which the graph gives none.
	Capacity units.Rate
	// OriginDelay is the round trip from an egress to the origin.
	OriginDelay time.Duration
	// Domain, if not zero, bounds the round trip to a resolver before the global one.
	Domain   time.Duration
	Failures []Failure
	// Origin, if not nil, is the origin's site. Clients then sit at every site and
	// use their nearest ingress, and the legs before and behind the gateways count too.
	Origin *int

	// Idealised is the papers' model: no manifests, an NRS that names every
	// holder, and an origin without delay that is asked if it is nearer than the replicas.
	Idealised bool
	// Flood, if not zero, is how many hops an ingress that knows no holder searches.
	Flood int
}

const (
	// deadAfter is how long live nodes take to notice a dead neighbour.
	deadAfter    = 2 * time.Second
	manifestSize = 1 << 10
	// maxReplicas is how many replicas are tried before the egress.
	maxReplicas = 3
	maxAttempts = 8
	// maxInFlight ends a run whose links can't carry its load.
	maxInFlight = 500_000
)

// ErrOverloaded says that the queues grew without bound.
var ErrOverloaded = errors.New("the links can't carry this load: lower the rate or raise the capacity")

// run is the state of one simulation.
type run struct {
	Setup
	*network
	now      time.Duration
	events   heap.Queue[event]
	inFlight int
	tally    tally
	spare    []*interest
	pooled   bool
	// ideal is the parent's cache under a Bound.
	ideal    idealCache
	chunking upstream.Chunking
	// inParts says of objects of a few chunks whether their first request was for a part, which keeps the usual chunks.
	inParts map[uint64]bool
}

// event is a step of an interest, or else a function.
type event struct {
	interest *interest
	do       func()
}

func (r *run) at(when time.Duration, do func()) { r.events.Push(when, event{do: do}) }

func (r *run) advance(until time.Duration) {
	for r.events.Len() > 0 && r.events.First() <= until {
		var e event
		r.now, e = r.events.Pop()
		if e.do != nil {
			e.do()
		} else {
			r.step(e.interest)
		}
	}
}

// Run simulates a setup. It adds the requests that it has started to progress, which may be nil.
func Run(s Setup, seed uint64, progress *atomic.Int64) (Result, error) {
	r := &run{Setup: s, pooled: s.Design == ICN && s.Strategy.Pools(), inParts: make(map[uint64]bool)}
	r.network = newNetwork(r, seed)
	r.chunking.Usual = int64(s.ChunkSize)
	if r.pooled && s.AdaptsChunks {
		r.chunking.Store = r.members(r.egresses[0]).TypicalStorage()
	}
	r.ideal = r.newIdeal(seed)
	for _, f := range s.Failures {
		r.at(f.At, func() { r.setDown(f.Site, true) })
		r.at(f.At+f.For, func() { r.setDown(f.Site, false) })
	}
	count := 0
	warmup := int(s.Warmup * float64(s.Workload.Len()))
	for asked := range s.Workload.Requests(seed) {
		r.advance(asked.At)
		if r.inFlight > maxInFlight {
			return Result{}, fmt.Errorf("%s: %w", r.busiest().Link, ErrOverloaded)
		}
		r.now = asked.At
		r.begin(asked, count >= warmup)
		count++
		if count%1024 == 0 && progress != nil {
			progress.Add(1024)
		}
	}
	r.advance(math.MaxInt64)
	if progress != nil {
		progress.Add(int64(count % 1024))
	}
	return r.result(), nil
}
