package ingress

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A replica that failed or lagged is passed over for this long.
	benchFor = 3 * time.Second
	// A pull lags when it takes lagFactor times as long as another replica's
	// usual one, and lagFloor besides.
	lagFactor = 4
	lagFloor  = 250 * time.Millisecond
	// A pull waits this many stall limits behind others from the same replica.
	maxQueuedWaits = 10
)

// stallLimit is how long a replica, which answers from its store, may be silent.
func stallLimit(route routing.Route) time.Duration { return time.Second + 4*route.Delay }

// replicas is what the ingress has seen of the routers that it pulls from.
type replicas struct {
	strategies *strategy.Node

	mu    sync.Mutex
	stats map[transport.NodeName]*replicaStats
}

type replicaStats struct {
	outstanding int
	// pace is the smoothed time for each byte.
	pace    float64
	benched time.Time
	// segments counts what has come from it, for any pull.
	segments atomic.Uint64
}

// choose picks among the holders that can be reached. The caller must call done.
func (r *replicas) choose(table *routing.Table, found domain.Found, tried []transport.NodeName) (routing.Route, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var candidates []transport.NodeName
	for _, node := range found.Holders {
		route, reachable := table.Routes[node]
		if !reachable || route.Role != routing.Router || route.Draining || slices.Contains(tried, node) {
			continue
		}
		if r.stats[node] == nil {
			r.forgetGone(table)
			r.stats[node] = new(replicaStats)
		}
		if s := r.stats[node]; time.Since(s.benched) > benchFor {
			candidates = append(candidates, node)
		}
	}
	node, ok := r.strategies.Choose(candidates, found.Beyond)
	if !ok {
		return routing.Route{}, false
	}
	r.stats[node].outstanding++
	return table.Routes[node], true
}

// watch calls stalled if a pull reports no progress in time. While other pulls
// from the same replica go on, this one is more likely queued than lost.
func (r *replicas) watch(route routing.Route, stalled func()) (progress, stop func()) {
	r.mu.Lock()
	if r.stats[route.Node] == nil {
		r.stats[route.Node] = new(replicaStats)
	}
	all := &r.stats[route.Node].segments
	r.mu.Unlock()
	var seen, waits atomic.Uint64
	var timer atomic.Pointer[time.Timer]
	timer.Store(time.AfterFunc(math.MaxInt64, func() {
		if now := all.Load(); seen.Swap(now) == now || waits.Add(1) == maxQueuedWaits {
			stalled()
		} else {
			timer.Load().Reset(stallLimit(route))
		}
	}))
	seen.Store(all.Load())
	timer.Load().Reset(stallLimit(route))
	return func() {
		seen.Store(all.Add(1))
		waits.Store(0)
		timer.Load().Reset(stallLimit(route))
	}, func() { timer.Load().Stop() }
}

func (r *replicas) forgetGone(table *routing.Table) {
	for node, s := range r.stats {
		if _, reachable := table.Routes[node]; !reachable && s.outstanding == 0 {
			delete(r.stats, node)
		}
	}
}

// done ends a pull. A large one that succeeded tells of the replica's pace.
func (r *replicas) done(node transport.NodeName, p strategy.Pull) {
	r.strategies.End(node, p)
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.stats[node]
	s.outstanding--
	if p.Bytes < 256<<10 {
		return
	}
	if pace := float64(p.Last) / float64(p.Bytes); s.pace == 0 {
		s.pace = pace
	} else {
		s.pace += (pace - s.pace) / 4
	}
}

func (r *replicas) bench(node transport.NodeName) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.stats[node]; s != nil {
		s.benched = time.Now()
	}
}

func (r *replicas) benched(node transport.NodeName) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.stats[node]
	return s != nil && time.Since(s.benched) <= benchFor
}

// lagLimit is how long a pull of so many bytes from node may take before
// another holder is asked, or 0 if no other is known to do better.
func (r *replicas) lagLimit(node transport.NodeName, holders []transport.NodeName, bytes int64) (limit time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, other := range holders {
		if s := r.stats[other]; other != node && s != nil && s.pace > 0 && time.Since(s.benched) > benchFor {
			if usual := lagFloor + time.Duration(lagFactor*s.pace*float64(bytes)); limit == 0 || usual < limit {
				limit = usual
			}
		}
	}
	return limit
}
