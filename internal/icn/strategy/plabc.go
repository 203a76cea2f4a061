package strategy

import (
	"math"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/manifest"
)

// plabc leaves one copy, at the router whose benefit most exceeds the cost of
// its victims (Chao, Ni and Han, "A Path Load-Aware Based Caching Strategy for
// Information-Centric Networking").
type plabc struct {
	served popularity
	// requests counts misses too. With hits alone, an empty cache would never gain.
	requests fading
	// costs fade between hits, or one victim that once was popular would never leave.
	costs *recent.Map[manifest.ID, fading]
}

func newPLABC(view View) *plabc {
	return &plabc{served: newPopularity(view), costs: recent.New[manifest.ID, fading](tableSize)}
}

func (c *plabc) Asked(*Packet) {
	now := c.served.view.Now()
	c.requests = fading{c.requests.at(now) + 1, now}
}

func (c *plabc) Served(p *Packet) {
	c.Asked(p)
	c.served.count(p.ID)
	p.Popularity = c.served.of(p.ID) / c.requests.value
	if cost, ok := c.costs.Get(p.ID); ok {
		c.costs.Set(p.ID, fading{cost.value, c.served.view.Now()})
	}
}

// transferCost is 1 below half load, and 10 at 90%. The mean and the
// bottleneck of the path count equally.
func transferCost(p *Packet) float64 {
	load := min(fullLoad, (p.LoadSum/float64(p.Links)+p.LoadMax)/2)
	return math.Floor(1/(1-load) + 1e-9)
}

func (c *plabc) Passed(p *Packet, _ Hop) Decision {
	view := c.served.view
	now := view.Now()
	benefit := c.requests.at(now) * p.Popularity * float64(p.Size) * float64(p.Links) * transferCost(p)
	utility := benefit
	for _, victim := range view.Victims(p.Size) {
		cost, _ := c.costs.Get(victim)
		utility -= cost.at(now)
	}
	if utility <= p.Utility {
		return Skip
	}
	c.costs.Set(p.ID, fading{benefit, now})
	p.Bidder, p.Utility = view.Name(), utility
	return Offer
}
