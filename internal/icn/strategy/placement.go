package strategy

import (
	"math"
	"math/rand/v2"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/manifest"
)

// quiet is embedded by placements that do nothing with interests.
type quiet struct{}

func (quiet) Asked(*Packet)  {}
func (quiet) Served(*Packet) {}

func keepIf(condition bool) Decision {
	if condition {
		return Keep
	}
	return Skip
}

// everywhere leaves a copy at every router.
type everywhere struct{ quiet }

func (everywhere) Passed(*Packet, Hop) Decision { return Keep }

// copyDown leaves one copy, at the first router below the node that answered.
type copyDown struct{ quiet }

func (copyDown) Passed(p *Packet, _ Hop) Decision { return keepIf(p.Passed == 1) }

// byKeeper is embedded by placements that choose a router on the interest's way.
type byKeeper struct{ quiet }

func (byKeeper) Passed(p *Packet, hop Hop) Decision { return keepIf(p.Keeper == int64(hop.Position)) }

// mostCentral leaves one copy, where most shortest paths cross (Chai, He,
// Psaras and Pavlou, "Cache Less for More in Information-Centric Networks").
type mostCentral struct {
	byKeeper
	view View
}

func (m mostCentral) Asked(p *Packet) {
	if own := m.view.Betweenness(); p.Keeper == 0 || own > p.Score {
		p.Keeper, p.Score = p.Hops, own
	}
}

// probCache favours routers near the ingress, as far as the path has room
// (Psaras, Chai and Pavlou, "In-Network Cache Management and Resource
// Allocation for Information-Centric Networks").
type probCache struct {
	quiet
	view   View
	random *rand.Rand
}

const targetWindow = 10

func (c probCache) Passed(p *Packet, hop Hop) Decision {
	caches := float64(p.Caches)
	if p.Server != "" {
		caches++
	}
	room := (hop.Below + p.Above) / (targetWindow * float64(c.view.Capacity()))
	return keepIf(c.random.Float64() < room*math.Pow(float64(p.Passed)/caches, caches))
}

// wave moves 1, 3, 7 and so on of an object's first chunks one router down,
// each time that it is served (Cho and others, "WAVE: Popularity-Based and
// Collaborative In-Network Caching for Content-Oriented Networks").
type wave struct {
	quiet
	served *recent.Map[manifest.ID, uint8]
}

func (w wave) Served(p *Packet) {
	w.served.Update(p.ID, func(times uint8) uint8 {
		times = min(times+1, 48)
		if p.Index < 1<<times-1 {
			p.Marked = 1
		}
		return times
	})
}

func (wave) Passed(p *Packet, _ Hop) Decision {
	marked := p.Marked == 1
	p.Marked = 0
	return keepIf(marked)
}
