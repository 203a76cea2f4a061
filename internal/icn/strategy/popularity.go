package strategy

import (
	"math"
	"time"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// tableSize is how many chunks or objects each table of a strategy is sure
	// to remember. It never holds more than twice as many.
	tableSize = 1 << 17
	// halfLife is how fast requests are forgotten.
	halfLife = 10 * time.Minute
	// fullLoad caps a link's load, so that its cost stays finite.
	fullLoad = 0.99
)

// fading is a number that halves with time.
type fading struct {
	value float64
	since time.Duration
}

func (f fading) at(now time.Duration) float64 {
	return f.value * math.Exp2(-float64(now-f.since)/float64(halfLife))
}

// popularity counts a node's recent requests.
type popularity struct {
	view View
	each *recent.Map[manifest.ID, fading]
}

func newPopularity(view View) popularity {
	return popularity{view, recent.New[manifest.ID, fading](tableSize)}
}

func (c popularity) count(id manifest.ID) {
	now := c.view.Now()
	c.each.Update(id, func(f fading) fading { return fading{f.at(now) + 1, now} })
}

func (c popularity) of(id manifest.ID) float64 {
	f, _ := c.each.Get(id)
	return f.at(c.view.Now())
}

// magic leaves one copy, where it saves the most hops beyond what its victims
// saved (Ren and others, "MAGIC: A Distributed MAx-Gain In-network Caching
// Strategy in Information-Centric Networks").
type magic struct{ popularity }

func (m *magic) Served(p *Packet) { m.count(p.ID) }

func (m *magic) Asked(p *Packet) {
	m.count(p.ID)
	requests := m.of(p.ID)
	for _, victim := range m.view.Victims(p.Size) {
		requests -= m.of(victim)
	}
	server, _ := m.view.To(p.Dest)
	if gain := requests * float64(server.Hops); gain > p.Score {
		p.Keeper, p.Score = p.Hops, gain
	}
}

func (*magic) Passed(p *Packet, hop Hop) Decision { return byKeeper{}.Passed(p, hop) }

// cac keeps a chunk wherever its requests, weighted by the congestion above,
// outweigh its victims' (Badov and others, "Congestion-Aware Caching and Search
// in Information-Centric Networks").
type cac struct {
	popularity
	congestion *recent.Map[manifest.ID, float64]
}

func newCAC(view View) cac {
	return cac{newPopularity(view), recent.New[manifest.ID, float64](tableSize)}
}

func (c cac) Asked(p *Packet)  { c.count(p.ID) }
func (c cac) Served(p *Packet) { c.count(p.ID) }

func (c cac) Passed(p *Packet, _ Hop) Decision {
	congestion := 1 / (1 - min(p.LoadMax, fullLoad))
	utility := c.of(p.ID) * congestion
	for _, victim := range c.view.Victims(p.Size) {
		its, _ := c.congestion.Get(victim)
		utility -= c.of(victim) * max(1, its)
	}
	if utility > 0 {
		c.congestion.Set(p.ID, congestion)
	}
	return keepIf(utility > 0)
}
