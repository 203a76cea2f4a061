package router

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// maxPlaced bounds the entries whose keys a router remembers, and so can hand to others.
	maxPlaced = 1 << 19
	// While a router has work, it copies spareRate bytes a second, and each entry counts as at least leastSpare.
	spareRate  = 8 << 20
	spareBurst = 32 << 20
	leastSpare = 64 << 10
	// It counts as idle after idleAfter without an interest.
	idleAfter = 30 * time.Millisecond
	// A router that has no room, or can't be reached, is offered nothing for restAfterRefusal.
	restAfterRefusal = 5 * time.Second
	// The pool must have stood still for settleFor before copies move.
	settleFor = time.Second
	// Offers that have failed after such a change are made again so many times.
	maxReoffers = 3
	// handOverWithin bounds what a router that leaves spends on that.
	handOverWithin = 10 * time.Second
)

// spares copies, in the background, what a router holds as a home or a spare to the two routers that should have it.
type spares struct {
	router  *Router
	members atomic.Pointer[members]
	// work counts interests.
	work atomic.Uint64
	// missed says that an offer was dropped.
	missed  atomic.Bool
	changed env.Event
	copied  prometheus.Counter

	mu     sync.Mutex
	placed map[manifest.ID]placement
	pruned time.Time
	queue  []transfer
	// sending counts the transfers that have left the queue, but are not done.
	sending int
	// refused belongs to the goroutine that copies.
	refused map[transport.NodeName]time.Time
}

// placement is what a router knows of an entry beyond its ID.
type placement struct {
	key  strategy.Key
	kind transport.Kind
}

// transfer is an entry to offer to another router.
type transfer struct {
	id manifest.ID
	to transport.NodeName
}

// members is the pool as one routing table has it.
type members struct {
	table *routing.Table
	pool  strategy.Pool
}

func newSpares(r *Router) *spares {
	s := &spares{
		router:  r,
		placed:  make(map[manifest.ID]placement),
		refused: make(map[transport.NodeName]time.Time),
		copied: r.node.Counter("router_spare_bytes_total", "Bytes copied to other routers as spares.").
			WithLabelValues(),
	}
	if r.strategies.Pools() {
		r.tasks.Go(s.copyAll)
		r.tasks.Go(s.followPool)
	}
	return s
}

func (s *spares) pool() strategy.Pool {
	table := s.router.mesh.Table()
	if known := s.members.Load(); known != nil && known.table == table {
		return known.pool
	}
	pool := strategy.PoolOf(table.Members(table.Routes[s.router.node.Name].Pool))
	slices.SortFunc(pool, func(a, b strategy.Member) int { return cmp.Compare(a.Node, b.Node) })
	s.members.Store(&members{table, pool})
	return pool
}

func (s *spares) noteWork() { s.work.Add(1) }

// noteKept has a spare made of what the router has just stored as a home.
func (s *spares) noteKept(a *asked, id manifest.ID) {
	if a.Key == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kind := a.Kind
	if id != a.ID { // it came behind its manifest
		kind = transport.KindChunk
	}
	s.place(id, placement{strategy.Key(a.Key), kind})
	s.enqueue(transfer{id, a.Via.Former})
}

// noteHit learns the keys of what was stored before the start.
func (s *spares) noteHit(a *asked) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.placed[a.ID]; !known && a.Key != 0 && s.place(a.ID, placement{strategy.Key(a.Key), a.Kind}) {
		s.enqueue(transfer{a.ID, a.Via.Former})
	}
}

// place reports whether there was room. The caller holds s.mu.
func (s *spares) place(id manifest.ID, p placement) bool {
	if len(s.placed) >= maxPlaced {
		return false
	}
	s.placed[id] = p
	return true
}

// enqueue adds a transfer. The caller holds s.mu.
func (s *spares) enqueue(e transfer) {
	if e.to == "" || e.to == s.router.node.Name || len(s.queue) >= maxPlaced {
		return
	}
	s.queue = append(s.queue, e)
	if len(s.queue) == 1 {
		s.changed.Fire()
	}
}

// followPool offers everything anew when routers have come or gone, and now and then forgets what has left the store.
func (s *spares) followPool(ctx context.Context) {
	sameShare := func(a, b strategy.Member) bool {
		return a.Node == b.Node && a.Storage == b.Storage && a.Since == b.Since
	}
	var last, served strategy.Pool
	var offered time.Time
	offers := 0
	for env.Sleep(ctx, settleFor) {
		now := s.pool()
		if !slices.EqualFunc(now, served, sameShare) {
			offers, offered = 0, time.Time{}
		}
		isDue := offers == 0 ||
			offers <= maxReoffers && s.missed.Load() && time.Since(offered) > restAfterRefusal+settleFor
		if slices.EqualFunc(now, last, sameShare) && isDue {
			s.missed.Store(false)
			offers, offered = offers+1, time.Now()
			s.review(func(homes strategy.Homes) []transport.NodeName {
				return []transport.NodeName{homes.First, homes.Second}
			})
			served = now
		}
		last = now
		if time.Since(s.pruned) > time.Minute {
			s.review(func(strategy.Homes) []transport.NodeName { return nil })
			s.pruned = time.Now()
		}
	}
}

// review has each entry offered to some of its homes.
func (s *spares) review(choose func(strategy.Homes) []transport.NodeName) {
	s.mu.Lock()
	placed := maps.Clone(s.placed)
	s.mu.Unlock()
	pool := s.pool()
	for id, p := range placed {
		held := s.router.store.Has(id)
		s.mu.Lock()
		if held {
			for _, to := range choose(pool.HomesOf(p.key, strategy.Anywhere)) {
				s.enqueue(transfer{id, to})
			}
		} else {
			delete(s.placed, id)
		}
		s.mu.Unlock()
	}
}

// HandOver gives the routers that take this one's place what they lack. Call it when the mesh has drained.
func (r *Router) HandOver(ctx context.Context) {
	s := r.spares
	ctx, cancel := context.WithTimeout(ctx, handOverWithin)
	defer cancel()
	s.review(func(homes strategy.Homes) []transport.NodeName { return []transport.NodeName{homes.First} })
	_ = s.changed.Await(ctx, func() bool { return s.backlog() == 0 }) // the origin has the rest
}

func (s *spares) backlog() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.queue) + s.sending
}

func (s *spares) copyAll(ctx context.Context) {
	var due time.Time // when what was copied is paid for
	for s.changed.Await(ctx, func() bool { return s.backlog() > 0 }) == nil && ctx.Err() == nil {
		s.rest(ctx, idleAfter) // so that transfers gather, and a manifest is finished
		for s.backlog() > 0 && ctx.Err() == nil {
			cost := s.copyBatch(ctx)
			s.changed.Fire()
			if earliest := time.Now().Add(-spareBurst / spareRate * time.Second); due.Before(earliest) {
				due = earliest
			}
			due = due.Add(time.Duration(cost) * time.Second / spareRate)
			s.rest(ctx, time.Until(due))
			if now := time.Now(); due.After(now) { // idle time is free
				due = now
			}
		}
	}
}

// rest leaves the router to its requests for so long, or until it has none.
func (s *spares) rest(ctx context.Context, limit time.Duration) {
	for ; limit > 0 && s.work.Swap(0) > 0; limit -= idleAfter {
		env.Sleep(ctx, min(limit, idleAfter))
	}
}

// copyBatch runs some transfers, and returns their cost in bytes.
func (s *spares) copyBatch(ctx context.Context) (cost int64) {
	s.mu.Lock()
	s.sending = min(len(s.queue), maxOffers)
	offers := make(map[transport.NodeName][]offer)
	for _, e := range s.queue[:s.sending] {
		offers[e.to] = append(offers[e.to], offer{e.id, s.placed[e.id]})
	}
	s.queue = s.queue[s.sending:]
	s.mu.Unlock()
	maps.DeleteFunc(
		s.refused,
		func(_ transport.NodeName, at time.Time) bool { return time.Since(at) > restAfterRefusal },
	)
	for to, list := range offers {
		if _, resting := s.refused[to]; resting || s.router.mesh.Table().Routes[to].Since == 0 {
			s.missed.Store(true)
			continue
		}
		spent, err := s.give(ctx, to, list)
		if err != nil {
			s.refused[to] = time.Now()
			s.missed.Store(true)
		}
		cost += spent
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sending = 0
	return cost
}
