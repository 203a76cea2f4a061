package strategy

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/transport"
)

// sadoPlacement leaves all of an object at one router of a path, drawn by a
// hash and weighted by capacity over ego betweenness (Li, Zhao, Xu, Jiang and
// Yang, "A smart routing scheme for named data networks").
type sadoPlacement struct {
	byKeeper
	view View
}

// draw is uniform from 0 to 1, and the same for each chunk of an object.
func draw(router transport.NodeName, object uint64) float64 {
	for _, c := range []byte(router) {
		object = (object ^ uint64(c)) * 0x100000001b3
	}
	return float64(Mix(object)>>11) / (1 << 53)
}

// Mix scatters the bits of a number: the finaliser of SplitMix64.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func (s sadoPlacement) Asked(p *Packet) {
	// Ego betweenness is 0 at a leaf and in a clique.
	weight := float64(s.view.Capacity()) / max(1, s.view.EgoBetweenness())
	hash := draw(s.view.Name(), p.Object)
	scale := func(w float64) float64 { return min(1, 2*w/(p.Score+weight)) }
	if scale(weight)*hash >= scale(p.Score)*p.Hash {
		p.Keeper = p.Hops
		p.Score = weight
		p.Hash = hash
	}
}

const (
	maxSADOFaces = 4
	maxSADOSteps = 16
	// A router that has evicted nothing yet trusts a route for this long.
	untilEviction = 10 * time.Minute
)

// sadoRoutes is SADO's dynamic routing table: where the objects that passed were kept.
type sadoRoutes struct {
	onPath
	view   View
	routes *recent.Map[uint64, []sadoRoute]
}

type sadoRoute struct {
	face     transport.NodeName
	distance float64
	chunks   int64
	until    time.Duration
}

func newSADORoutes(view View) sadoRoutes {
	return sadoRoutes{view: view, routes: recent.New[uint64, []sadoRoute](tableSize)}
}

func (s sadoRoutes) Learn(p *Packet, hop Hop) {
	face := hop.Upstream
	distance := p.Keeper - int64(hop.Position)
	if distance < 0 {
		face, distance = hop.Downstream, -distance
	}
	if p.Keeper == 0 || distance == 0 || face == "" {
		return
	}
	now := s.view.Now()
	s.routes.Update(p.Object, func(routes []sadoRoute) []sadoRoute {
		routes = slices.DeleteFunc(routes, func(r sadoRoute) bool { return r.until <= now })
		at := slices.IndexFunc(routes, func(r sadoRoute) bool { return r.face == face })
		if at < 0 {
			routes = append(routes[max(0, len(routes)+1-maxSADOFaces):], sadoRoute{face: face})
			at = len(routes) - 1
		}
		r := &routes[at]
		r.distance = (r.distance*float64(r.chunks) + float64(distance)) / float64(r.chunks+1)
		r.chunks = min(r.chunks+1, p.Count)
		r.until = now + cmp.Or(s.view.Residence(), untilEviction)
		return routes
	})
}

// Detours lists the faces whose expected cost is below that of the way to the
// destination. An interest on a detour has no such way, so any face will do.
func (s sadoRoutes) Detours(p *Packet) (detours []Detour) {
	routes, _ := s.routes.Get(p.Object)
	if len(routes) == 0 {
		return nil
	}
	static, _ := s.view.To(p.Dest)
	cost := func(r sadoRoute) float64 {
		return r.distance + (1-float64(r.chunks)/float64(max(1, p.Count)))*float64(static.Hops)
	}
	slices.SortStableFunc(routes, func(a, b sadoRoute) int { return cmp.Compare(cost(a), cost(b)) })
	for _, r := range routes {
		switch {
		case r.until <= s.view.Now() || r.face == p.From:
		case p.Detour > 0:
			return []Detour{{r.face, int(min(p.Detour, maxSADOSteps) - 1)}}
		case r.face == static.Next || cost(r) >= float64(static.Hops):
			return detours
		default:
			detours = append(detours, Detour{r.face, min(maxSADOSteps, int(math.Ceil(r.distance)))})
		}
	}
	return detours
}

func (s sadoRoutes) Missed(p *Packet, face transport.NodeName) {
	if routes, ok := s.routes.Get(p.Object); ok {
		s.routes.Set(p.Object, slices.DeleteFunc(routes, func(r sadoRoute) bool { return r.face == face }))
	}
}
