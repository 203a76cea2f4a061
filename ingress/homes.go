package ingress

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// members is the pool as one routing table has it.
type members struct {
	table *routing.Table
	pool  strategy.Pool
	// egresses are those inside members, unless they are much farther from the origins than another.
	egresses map[transport.NodeName]routing.Route
}

func (g *Ingress) pool() *members {
	table := g.mesh.Table()
	if known := g.members.Load(); known != nil && known.table == table {
		return known
	}
	current := &members{table: table}
	if g.replicas.strategies.Pools() {
		current.pool = strategy.PoolOf(table.Members(g.poolName))
	}
	current.egresses = egressesInside(table)
	g.members.Store(current)
	return current
}

// via returns the way through the pool for one chunk of a URL, or for its
// manifests with index 0. Egress is empty if none can be reached.
func (g *Ingress) via(url manifest.ID, index int64, egress transport.NodeName) transport.Via {
	current := g.pool()
	toOrigin := strategy.Anywhere
	if route, reachable := current.table.Routes[egress]; reachable {
		toOrigin = strategy.Distance{Delay: route.Delay, Beyond: route.Beyond}.ToOrigin()
	}
	homes := current.pool.Homes(url, index, toOrigin)
	if g.avoids(homes.First) {
		others := slices.DeleteFunc(slices.Clone(current.pool), func(m strategy.Member) bool {
			return g.avoids(m.Node)
		})
		homes = strategy.Homes{First: others.Homes(url, index, toOrigin).First}
	}
	if homes.First == "" {
		return transport.Via{}
	}
	return transport.Via{Home: homes.First, Egress: egress, Former: homes.Second}
}

func (g *Ingress) avoids(router transport.NodeName) bool {
	return g.failover.doubtsNode(router) || g.slow.has(router) || g.replicas.benched(router)
}

// Home returns the home of one chunk of a URL, or "" if it has none. Manifests share that of chunk 0.
func (g *Ingress) Home(url string, index int64) transport.NodeName {
	return g.via(manifest.URLID(url), index, g.Egress(url)).Home
}

// Egress returns that of a URL, or "" if none can be reached.
func (g *Ingress) Egress(url string) transport.NodeName { return (&attempts{ingress: g}).egress(url) }

// aim addresses an interest to its home, or else to the egress. If the home fails, the second choice may have a spare.
// After that, home and egress take turns, since either may be at fault. It reports false if there is neither.
func (a *attempts) aim(in *transport.Interest, via transport.Via, egress transport.NodeName) bool {
	if len(a.failed) == 1 && via.Home == a.home && via.Former != "" && !in.Suspect {
		via.Home, via.Former = via.Former, ""
	}
	homesTurn := via.Home != a.home || egress == "" || in.Suspect
	in.Via, in.Dest, a.home = via, egress, ""
	if via.Home != "" && homesTurn {
		in.Dest, a.home = via.Home, via.Home
	}
	return in.Dest != ""
}

// claim is the case for a copy in this node's own store: it saves the way to the home, or else to the origin.
func (g *Ingress) claim(in *transport.Interest) eviction.Claim {
	routes := g.mesh.Table().Routes
	if in.Via.Home != "" {
		claim := eviction.Claim{Saving: routes[in.Via.Home].Delay, Standing: eviction.Near}
		if in.Via.Home == g.node.Name { // a second copy in one node is only for what is asked for again
			claim.Standing = eviction.Away
		}
		if in.Live {
			return claim.ForLive()
		}
		return claim
	}
	return eviction.Claim{
		Saving: strategy.Distance{Delay: routes[in.Dest].Delay, Beyond: routes[in.Dest].Beyond}.ToOrigin(),
	}
}

func egressesInside(table *routing.Table) map[transport.NodeName]routing.Route {
	nearest := strategy.Anywhere
	for _, egress := range table.Egresses() {
		if egress.Beyond > 0 {
			nearest = min(nearest, egress.Beyond)
		}
	}
	inside := make(map[transport.NodeName]routing.Route)
	for name := range table.Routes {
		const factor, slack = 4, 50 * time.Millisecond // announcements change by a factor of two
		if egress := table.Routes[routing.EgressOf(name)]; egress.Combined && (egress.Beyond-slack)/factor <= nearest {
			inside[name] = egress
		}
	}
	return inside
}

// egressAtHome returns the egress inside the node that is a URL's home, so that a miss crosses no second link.
func (a *attempts) egressAtHome(url string) (transport.NodeName, bool) {
	g := a.ingress
	current := g.pool()
	if len(current.egresses) == 0 || len(current.table.Egresses()) == 1 {
		return "", false
	}
	via := g.via(manifest.URLID(url), 0, current.table.Egresses()[0].Node)
	for _, home := range []transport.NodeName{via.Home, via.Former} {
		if egress, ok := current.egresses[home]; ok && !slices.Contains(a.failed, egress.Node) {
			return egress.Node, true
		}
	}
	return "", false
}
