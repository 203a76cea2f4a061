package sim

import (
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/transport"
)

// beyond is the round trip from an egress to the origin.
func (r *run) beyond(egress *node) time.Duration {
	if r.Origin == nil {
		return r.OriginDelay
	}
	return r.OriginDelay + egress.toward(r.nodes[*r.Origin]).Delay
}

// members returns the routers with storage that an ingress can reach.
func (r *run) members(ingress *node) strategy.Pool {
	if ingress.pool != nil {
		return ingress.pool
	}
	ingress.pool = strategy.Pool{}
	for _, n := range r.nodes {
		if n.role != routing.Router || n.Capacity() == 0 {
			continue
		}
		if distance, reachable := ingress.To(n.name); reachable {
			ingress.pool = append(ingress.pool, strategy.NewMember(n.name, n.Capacity(), distance.Delay))
		}
	}
	return ingress.pool
}

// via returns an interest's way through the pool, or through a sharded tier.
func (r *run) via(x *interest) transport.Via {
	q := x.request
	url := chunkID(q.Object, -1)
	var homes strategy.Homes
	switch {
	case r.pooled:
		egress, _ := q.ingress.To(q.egress.name)
		homes = r.members(q.ingress).Homes(url, x.Index, egress.ToOrigin())
	case r.Design == Sharded:
		homes.First = r.members(q.ingress).Homes(url, 0, time.Hour).First
	case r.Design == Parent:
		homes.First = r.parent.name
	}
	if homes.First == "" {
		return transport.Via{}
	}
	return transport.Via{Home: homes.First, Egress: q.egress.name, Former: homes.Second}
}

// ownClaim is a gateway's case for keeping a chunk: it saves the way to the home, or else to the origin.
func (x *interest) ownClaim(gateway *node) eviction.Claim {
	if gateway.role == routing.Ingress && x.via.Home != "" {
		home, _ := gateway.To(x.via.Home)
		return eviction.Claim{Saving: home.Delay, Standing: eviction.Near}
	}
	egress, _ := gateway.To(x.request.egress.name)
	return eviction.Claim{Saving: egress.ToOrigin()}
}

// findManifest looks at a router for the manifest that an interest wants along
// with its chunk. A home sends that ahead, even if it lacks the chunk.
func (r *run) findManifest(x *interest, n *node, claim eviction.Claim) bool {
	if !x.opens {
		return true
	}
	_, found := n.Find(chunkID(x.request.Object, -1), claim)
	if found && claim.Standing == eviction.AtHome {
		r.sendManifest(x, r.now)
	}
	return found
}

// sendManifest starts the rest of a request when the manifest has gone back along the path.
func (r *run) sendManifest(x *interest, leaves time.Duration) {
	q := x.request
	if q.chunks == 1 || !q.opening {
		return
	}
	for i := range x.path {
		leaves += x.path[i].wire.delay
	}
	r.at(leaves, func() { r.opened(q) })
}

func (r *run) opened(q *request) {
	if q.opening {
		q.opening = false
		r.fillWindow(q)
	}
}

// keepManifest has a router keep the manifest that came with a chunk, if that is of any use there.
func (r *run) keepManifest(x *interest, n *node, claim eviction.Claim) {
	if x.opens && (claim.Standing == eviction.AtHome || n.Has(x.ID)) {
		claim.Index = true
		n.Offer(chunkID(x.request.Object, -1), r.now, manifestSize, claim)
	}
}
