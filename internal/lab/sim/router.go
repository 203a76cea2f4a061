package sim

import (
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/transport"
)

// phase is what happens at an interest's next event.
type phase byte

const (
	starting phase = iota // it leaves its ingress
	asking                // it arrives at a node
	data                  // the first byte arrives at the last node of its path
	nack                  // so does a refusal
	done                  // the last byte is at its ingress
)

// interest is one chunk on its way up, and then its data on the way back.
type interest struct {
	strategy.Packet
	request  *request
	manifest bool
	phase    phase
	at, dest *node
	alone    bool
	path     []hop
	via      transport.Via
	// opens says that it is the interest for the manifest too.
	opens      bool
	homeFailed bool
	// foreseen says that the cache of a Bound has it.
	foreseen bool

	holders         []transport.NodeName
	beyond, flooded bool
	replica         *node
	attempts        int
	sent, first     time.Duration

	tier Tier
	// tail is when the last byte reaches the node that the first is bound for.
	tail time.Duration
	// crossed counts links, in both directions.
	crossed int
}

// hop is a node that an interest has left.
type hop struct {
	strategy.Hop
	node  *node
	wire  *wire // from upstream
	fill  *fill
	sent  time.Duration
	claim eviction.Claim
	// keeps is false at routers that only forward.
	keeps bool
	// tracked is the destination, while the node's state table counts the pull.
	tracked transport.NodeName
	// asked is the node that the interest was last sent to.
	asked transport.NodeName
	// While the interest is on a detour, before is the interest as it came.
	detours []strategy.Detour
	before  *strategy.Packet
	alone   bool
}

// fill is an entry of a pending interest table.
type fill struct {
	dest      *node
	followers []*interest
}

func (r *run) newInterest(q *request) *interest {
	if len(r.spare) == 0 {
		return &interest{request: q}
	}
	x := r.spare[len(r.spare)-1]
	r.spare = r.spare[:len(r.spare)-1]
	*x = interest{request: q, path: x.path[:0], holders: x.holders[:0]}
	return x
}

func (r *run) schedule(x *interest, next phase, when time.Duration) {
	x.phase = next
	r.events.Push(when, event{interest: x})
}

func (x *interest) last() *hop { return &x.path[len(x.path)-1] }

func (r *run) step(x *interest) {
	switch x.phase {
	case starting:
		r.start(x)
	case asking:
		r.ask(x)
	case done:
		r.finish(x)
	case data, nack:
		r.answer(x)
	}
}

// send moves an interest one link on from the last node of its path.
func (r *run) send(x *interest) {
	h := x.last()
	step := h.node.toward(x.dest)
	if step.Next < 0 || len(x.path) > transport.MaxHops+len(r.Graph.Sites) {
		r.schedule(x, nack, r.now)
		return
	}
	x.at = r.nodes[step.Next]
	h.Upstream = x.at.name
	h.wire = &r.wires[step.Link][1]
	h.sent = r.now
	if r.graph.Links[step.Link].A == h.node.index {
		h.wire = &r.wires[step.Link][0]
	}
	if x.at.role == routing.Router {
		x.crossed += 2
	}
	if h.node.role == routing.Router && !x.flooded {
		r.tally.count(x.request, &r.tally.forwarded)
	}
	r.schedule(x, asking, r.now+h.wire.delay)
}

// ask is a node's pipeline for an interest: its cache, its pending interests, and onward.
func (r *run) ask(x *interest) {
	n := x.at
	if n.down {
		r.schedule(x, nack, r.now+deadAfter)
		return
	} else if n.role == routing.Egress {
		r.atEgress(x)
		return
	}
	h := hop{node: n, alone: x.alone}
	atHome := x.dest == n && n.name == x.via.Home
	h.keeps = n.Capacity() > 0 && (r.Design == ICN || atHome)
	if r.pooled && x.Detour == 0 {
		h.claim = n.strategies.Claim(x.dest.name, x.via)
	}
	if atHome {
		x.dest, x.Dest = x.request.egress, x.request.egress.name
	}
	if h.keeps {
		ready, hit := n.Find(x.ID, h.claim)
		if r.ideal != nil {
			ready, hit = r.now, x.foreseen && n.pending[x.ID] == nil
		}
		if r.findManifest(x, n, h.claim) && hit {
			r.serve(x, n, AtRouter, r.now, ready)
			return
		}
		if f := n.pending[x.ID]; f != nil && f.dest == x.dest && !x.alone {
			f.followers = append(f.followers, x)
			return
		} else if f == nil && !x.alone && x.dest != n {
			h.fill = &fill{dest: x.dest}
			n.pending[x.ID] = h.fill
		}
	}
	if !x.manifest {
		h.Hop, h.detours = n.strategies.Forward(&x.Packet)
	}
	if atHome && n.late && x.via.Former != "" && n.strategies.AsksFormer() {
		h.detours = []strategy.Detour{{Node: x.via.Former, Steps: 1}}
	}
	x.path = append(x.path, h)
	r.forward(x)
}

// forward tries the next detour, and after the last the destination.
func (r *run) forward(x *interest) {
	h := x.last()
	if h.before != nil {
		x.Packet = *h.before
		x.dest = r.byName[h.before.Dest]
		x.alone = h.alone
		h.before = nil
	}
	if len(h.detours) > 0 {
		h.before = new(x.Packet)
		x.Dest = h.detours[0].Node
		x.Detour = int64(h.detours[0].Steps)
		x.dest = r.byName[h.detours[0].Node]
		x.alone = true
		h.detours = h.detours[1:]
	} else if x.dest == h.node {
		r.schedule(x, nack, r.now)
		return
	}
	h.asked = x.Dest
	if !x.manifest && h.node.strategies.Track(x.Dest) {
		h.tracked = x.Dest
	}
	r.send(x)
}

func (r *run) atEgress(x *interest) {
	n, q := x.at, x.request
	ready, hit := n.Find(x.ID, x.ownClaim(n))
	if x.Index < 0 {
		ready, hit = n.manifests.Get(x.ID)
	}
	known := true
	if x.opens && q.opening {
		_, known = n.manifests.Get(chunkID(q.Object, -1))
		if known {
			r.sendManifest(x, r.now)
		}
	}
	if arrives, fetched := n.fetches.Peek(x.ID); !hit && fetched && arrives > r.now {
		ready, hit = arrives, true
	}
	if hit {
		r.serve(x, n, AtEgress, max(r.now, ready), ready)
		return
	}
	away := r.OriginDelay
	if r.Origin != nil {
		away += r.leg(q, n, r.nodes[*r.Origin], x.Size)
	}
	x.tail = r.now
	if !q.fresh {
		x.tail += away
	}
	n.fetches.Put(x.ID, x.tail, 1)
	if x.Index < 0 {
		q.fresh = n.manifests.Put(x.ID, x.tail, 1)
	} else {
		r.keep(n, x, x.ownClaim(n))
	}
	if !known {
		q.fresh = n.manifests.Put(chunkID(q.Object, -1), x.tail, 1)
	}
	r.serve(x, n, AtOrigin, x.tail, x.tail)
}

// leg counts bytes that travel as plain HTTP, without queueing them, and returns the round trip.
func (r *run) leg(q *request, from, to *node, bytes int64) time.Duration {
	for at := from; at != to && q.measured && at.toward(to).Next >= 0; at = r.nodes[at.toward(to).Next] {
		r.wires[at.toward(to).Link][0].measured += float64(bytes)
	}
	return from.toward(to).Delay
}

// serve answers an interest at a node, which has the first and the last byte at the given times.
func (r *run) serve(x *interest, n *node, tier Tier, first, last time.Duration) {
	x.tier, x.tail = tier, max(first, last)
	if !x.manifest {
		n.strategies.Serve(&x.Packet)
	}
	if r.Flood > 0 { // in the papers' CCN, sources are providers too
		x.Server = n.name
	}
	if x.request.measured && x.Index >= 0 {
		n.served++
	}
	if first > r.now {
		r.at(first, func() { r.transmit(x) })
	} else {
		r.transmit(x)
	}
}

// transmit queues data on a link. Its first byte goes on before its last has come.
func (r *run) transmit(x *interest) {
	w, begins := x.last().wire, r.now
	if w.capacity > 0 {
		begins = max(r.now, w.free)
		w.free = begins + time.Duration(float64(x.Size)/w.capacity*float64(time.Second))
		w.recent = w.lately(r.now) + float64(x.Size)
		w.at = r.now
		x.tail = max(x.tail, w.free)
	}
	x.tail += w.delay
	if x.request.measured {
		w.measured += float64(x.Size)
		w.waited += begins - r.now
		w.turns++
	}
	r.schedule(x, data, begins+w.delay)
}

// answer is a node's pipeline for data or a NACK.
func (r *run) answer(x *interest) {
	h := x.last()
	n, arrived := h.node, x.phase == data && !h.node.down
	if n.role == routing.Ingress {
		if arrived {
			r.delivered(x)
		} else {
			r.refused(x)
		}
		return
	}
	if h.tracked != "" {
		var pull strategy.Pull
		if arrived {
			pull.First, pull.Last = r.now-h.sent, r.now-h.sent
		}
		n.strategies.End(h.tracked, pull)
		h.tracked = ""
	}
	if !arrived && !n.down && h.before != nil {
		n.strategies.Missed(h.before, h.asked)
		r.tally.count(x.request, &r.tally.wrong)
		r.forward(x)
		return
	}
	if arrived && h.before != nil && h.claim.Standing == eviction.AtHome {
		n.strategies.FormerAnswered()
	}
	if arrived && (x.manifest || n.strategies.Receive(&x.Packet, h.Hop) == strategy.Keep) && h.keeps {
		r.keep(n, x, h.claim)
		r.keepManifest(x, n, h.claim)
	}
	if h.fill != nil {
		delete(n.pending, x.ID)
		for _, follower := range h.fill.followers {
			follower.alone = !arrived
			if arrived {
				r.serve(follower, n, AtRouter, r.now, x.tail)
			} else {
				r.schedule(follower, asking, r.now)
			}
		}
	}
	x.path = x.path[:len(x.path)-1]
	switch {
	case arrived:
		r.transmit(x)
	case n.down:
		r.schedule(x, nack, r.now+deadAfter)
	default:
		r.schedule(x, nack, r.now+x.last().wire.delay)
	}
}
