package sim

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// request is one client's download.
type request struct {
	workload.Request
	ingress, egress   *node
	measured          bool
	chunks, chunkSize int64
	// next and end are the chunks that remain to be asked for.
	next, end, open int64
	failed          bool
	// access is the round trip from the client to the ingress.
	access time.Duration
	// fresh says that the origin's response for its manifest is still open.
	fresh bool
	// opening says that its manifest is on the way, with the first chunk behind it.
	opening bool
	// resolved is when the domain's resolver and the global one have answered.
	resolved [2]time.Duration
}

func chunkID(object uint64, index int64) (id manifest.ID) {
	a := strategy.Mix(object + 1)
	b := strategy.Mix(a + uint64(index))
	binary.LittleEndian.PutUint64(id[:], b)
	binary.LittleEndian.PutUint64(id[8:], strategy.Mix(b^a))
	return id
}

// chunksOf returns the first chunk that a request needs, and the one after its last.
func chunksOf(asked workload.Request, chunkSize int64) (first, end int64) {
	if asked.Length == 0 {
		return 0, (asked.Size + chunkSize - 1) / chunkSize
	}
	return asked.First / chunkSize, (min(asked.Size, asked.First+asked.Length)-1)/chunkSize + 1
}

func (r *run) chunkSizeOf(asked workload.Request) int64 {
	whole := r.chunking.SizeFor(asked.Size, true)
	if usual := r.chunking.SizeFor(asked.Size, false); whole == usual {
		return usual
	}
	parts, known := r.inParts[asked.Object]
	if !known {
		parts = asked.Length > 0 && asked.Length < asked.Size
		r.inParts[asked.Object] = parts
	}
	return r.chunking.SizeFor(asked.Size, !parts)
}

func (r *run) begin(asked workload.Request, measured bool) {
	q := &request{
		Request:   asked,
		measured:  measured,
		chunkSize: r.chunkSizeOf(asked),
		ingress:   r.ingresses[asked.Client%uint64(len(r.ingresses))],
		egress:    r.egresses[strategy.Mix(asked.Object)%uint64(len(r.egresses))],
	}
	q.chunks = (asked.Size + q.chunkSize - 1) / q.chunkSize
	q.next, q.end = chunksOf(asked, q.chunkSize)
	r.inFlight++
	if r.Origin != nil {
		client := r.nodes[asked.Client%uint64(len(r.Graph.Sites))]
		q.ingress = slices.MinFunc(r.ingresses,
			func(a, b *node) int { return cmp.Compare(client.toward(a).Delay, client.toward(b).Delay) })
		q.access = r.leg(q, client, q.ingress, cmp.Or(q.Length, q.Size))
	}
	r.tally.begin(q)
	if !r.Idealised && r.Design == ICN && q.Size > manifest.MaxInline {
		_, known := q.ingress.manifests.Get(chunkID(q.Object, -1))
		q.opening = !known && r.pooled && q.next == 0
		if !known && !q.opening {
			r.fetch(q, -1)
			return
		}
	}
	r.fillWindow(q)
}

func (r *run) fillWindow(q *request) {
	for q.open < int64(r.Window) && q.next < q.end && !q.failed {
		q.next++
		r.fetch(q, q.next-1)
		if q.opening {
			return
		}
	}
	if q.open == 0 {
		r.inFlight--
		r.tally.end(q, r.now+q.access)
	}
}

// fetch gets one chunk or, with index -1, the manifest of a large object.
func (r *run) fetch(q *request, index int64) {
	x := r.newInterest(q)
	x.ID = chunkID(q.Object, index)
	x.Object = strategy.Mix(q.Object + 1)
	x.Index = index
	x.Count = q.chunks
	x.Size = min(q.chunkSize, q.Size-index*q.chunkSize)
	x.manifest = !r.Idealised && r.Design == ICN && q.Size <= manifest.MaxInline
	x.foreseen = r.ideal != nil && r.ideal.ask(x.ID, x.Size)
	q.open++
	if index < 0 {
		x.Size, x.manifest = manifestSize, true
	}
	n := q.ingress
	x.via, x.opens = r.via(x), q.opening
	if ready, hit := n.Find(x.ID, x.ownClaim(n)); hit && !x.opens {
		x.tier = AtEdge
		r.schedule(x, done, max(r.now, ready))
	} else if f := n.pending[x.ID]; f != nil {
		f.followers = append(f.followers, x)
	} else {
		x.path = append(x.path, hop{node: n, fill: new(fill)})
		n.pending[x.ID] = x.path[0].fill
		r.schedule(x, starting, r.discover(x))
	}
}

// discover finds the holders of a chunk, and returns when the ingress knows them.
func (r *run) discover(x *interest) time.Duration {
	q, n := x.request, x.request.ingress
	if x.manifest || x.opens || q.fresh || r.Design != ICN {
		return r.now
	}
	if !r.Strategy.Resolves() {
		x.holders = append(x.holders, n.strategies.Known(&x.Packet)...)
		if len(x.holders) == 0 && r.Flood > 0 {
			return r.flood(x)
		}
		return r.now
	}
	if q.resolved[1] == 0 { // one batch serves all of a request
		q.resolved[0] = r.now
		if n.resolver != nil {
			q.resolved[0] += n.toward(n.resolver).Delay
		}
		q.resolved[1] = q.resolved[0] + n.toward(r.globalNRS).Delay
	}
	if x.via.Home != "" { // nobody waits for the answer
		inDomain := n.resolver != nil && q.resolved[0] <= r.now && r.resolve(x, n.resolver)
		if !inDomain && q.resolved[1] <= r.now {
			r.resolve(x, nil)
		}
		return r.now
	}
	if n.resolver != nil && r.resolve(x, n.resolver) {
		r.tally.count(q, &r.tally.inDomain)
		return max(r.now, q.resolved[0])
	}
	r.resolve(x, nil)
	x.beyond = n.resolver != nil
	if r.Idealised && r.OriginDelay == 0 && len(x.holders) > 0 {
		x.holders = append(x.holders, q.egress.name)
	}
	return max(r.now, q.resolved[1])
}

// resolve lists the latest holders in a resolver's domain or, for nil, anywhere.
func (r *run) resolve(x *interest, resolver *node) bool {
	for _, holder := range slices.Backward(r.holders[x.ID]) {
		if !r.Idealised && len(x.holders) == nrswire.MaxHolders {
			break
		} else if resolver == nil || holder.resolver == resolver {
			x.holders = append(x.holders, holder.name)
		}
	}
	return len(x.holders) > 0
}

// flood sends an interest on every link, as far as the scope goes or up to a
// holder. The first answer counts, and the others' bytes are not modelled. If
// none comes, the ingress has waited for the farthest router that was asked.
func (r *run) flood(x *interest) time.Duration {
	n, waited := x.request.ingress, time.Duration(0)
	hops := map[int]int{n.index: 0}
	for queue := []int{n.index}; len(queue) > 0; queue = queue[1:] {
		at := r.nodes[queue[0]]
		waited = max(waited, at.toward(n).Delay)
		if at == x.request.egress || at.role == routing.Router && at.Has(x.ID) {
			x.holders = append(x.holders, at.name)
			continue
		}
		if hops[at.index] > r.Flood || at.down {
			continue
		}
		for _, next := range r.neighbours[at.index] {
			if _, seen := hops[next]; !seen {
				hops[next] = hops[at.index] + 1
				queue = append(queue, next)
			}
		}
		if x.request.measured && at != n {
			r.tally.forwarded += float64(len(r.neighbours[at.index]) - 1)
		}
	}
	x.flooded = len(x.holders) > 0
	if x.flooded {
		return r.now
	}
	return r.now + waited
}

// start sends an interest to the best replica that has not failed, and at last to the egress.
func (r *run) start(x *interest) {
	n := x.request.ingress
	x.dest, x.replica = x.request.egress, nil
	x.sent, x.alone = r.now, false
	if x.attempts > 0 {
		x.via = r.via(x)
	}
	home := r.byName[x.via.Home]
	if home != nil && (!x.homeFailed || r.Design != ICN) {
		x.dest = home
	}
	if x.attempts < maxReplicas && len(x.holders) > 0 {
		candidates := x.holders
		if x.dest == home && !slices.Contains(candidates, home.name) {
			candidates = append([]transport.NodeName{home.name}, candidates...)
		}
		if name, ok := n.strategies.Choose(candidates, x.beyond); ok {
			x.dest, x.replica = r.byName[name], r.byName[name]
		}
	}
	x.homeFailed = x.homeFailed || x.dest == home // if it comes to another attempt
	x.Fields, x.Dest = strategy.Fields{Object: x.Object, Index: x.Index, Count: x.Count, Size: x.Size}, x.dest.name
	x.attempts++
	if !x.manifest {
		n.strategies.Issue(&x.Packet, x.holders)
	}
	r.send(x)
}

// refused tries again after a NACK.
func (r *run) refused(x *interest) {
	q := x.request
	n := x.request.ingress
	wait := time.Duration(0)
	if !x.manifest {
		x.Dest = cmp.Or(x.replica, q.egress).name
		n.strategies.Settle(&x.Packet, false)
	}
	if x.replica != nil {
		n.strategies.End(x.replica.name, strategy.Pull{})
		x.holders = slices.DeleteFunc(x.holders, func(name transport.NodeName) bool { return name == x.replica.name })
		r.tally.count(q, &r.tally.wrong)
		if len(x.holders) == 0 && r.Flood > 0 {
			wait = r.flood(x) - r.now
		}
	} else {
		q.egress = r.egresses[(slices.Index(r.egresses, q.egress)+1)%len(r.egresses)]
		wait = deadAfter / 4
	}
	if x.attempts < maxAttempts {
		r.schedule(x, starting, r.now+wait)
		return
	}
	delete(n.pending, x.ID)
	for _, lost := range append(x.path[0].fill.followers, x) {
		lost.request.failed, lost.replica = true, nil
		lost.request.opening = false
		r.schedule(lost, done, r.now)
	}
}

// delivered sees the first byte of a chunk reach its ingress.
func (r *run) delivered(x *interest) {
	n := x.request.ingress
	x.first = r.now - x.sent
	if !x.manifest {
		n.strategies.Settle(&x.Packet, true)
	}
	if x.Bidder != "" && !r.byName[x.Bidder].down {
		r.keep(r.byName[x.Bidder], x, eviction.Claim{})
	}
	if x.replica != nil && !x.flooded {
		r.tally.count(x.request, &r.tally.listed)
		if x.Server == x.replica.name {
			r.tally.count(x.request, &r.tally.expected)
		}
	}
	delete(n.pending, x.ID)
	if x.Index < 0 {
		n.manifests.Put(x.ID, x.tail, 1)
	} else {
		r.keep(n, x, x.ownClaim(n))
	}
	if x.opens {
		n.manifests.Put(chunkID(x.request.Object, -1), r.now, 1)
		r.opened(x.request)
	}
	for _, follower := range x.path[0].fill.followers {
		r.opened(follower.request)
		follower.tier = AtEdge
		r.schedule(follower, done, max(r.now, x.tail))
	}
	r.schedule(x, done, max(r.now, x.tail))
}

// finish sees its last byte.
func (r *run) finish(x *interest) {
	q := x.request
	if x.replica != nil {
		q.ingress.strategies.End(x.replica.name, strategy.Pull{First: x.first, Last: r.now - x.sent, Bytes: x.Size})
	}
	q.open--
	if x.Index >= 0 && !q.failed {
		r.tally.chunk(x)
	}
	r.spare = append(r.spare, x)
	r.fillWindow(q)
}
