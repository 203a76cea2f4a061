package strategy

import (
	"math/rand/v2"
	"slices"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// onPath finds no copy by itself. Other discoveries embed it.
type onPath struct{}

func (onPath) Known(*Packet) []transport.NodeName { return nil }
func (onPath) Issued(*Packet)                     {}
func (onPath) Settled(*Packet)                    {}
func (onPath) Seen(*Packet)                       {}
func (onPath) Detours(*Packet) []Detour           { return nil }
func (onPath) Learn(*Packet, Hop)                 {}
func (onPath) Missed(*Packet, transport.NodeName) {}

// probeNames is how many of the latest names, and of the pending ones, a probe is picked from.
const probeNames = 512

// probes has each interest ask, on its way, who holds one other chunk. Every
// node that the answer passes notes it in a table of providers.
type probes struct {
	view      View
	random    *rand.Rand
	pick      func(*probes) manifest.ID
	providers *recent.Map[manifest.ID, []transport.NodeName]
	// latest is a ring, of which next is the oldest.
	latest, pending []candidate
	next, turn      int
}

type candidate struct {
	id manifest.ID
	// rank is the hops to the nearest provider, or the interests that wait.
	rank int
}

func newProbes(p parts, pick func(*probes) manifest.ID) *probes {
	return &probes{
		view: p, random: p.random, pick: pick, providers: recent.New[manifest.ID, []transport.NodeName](tableSize),
	}
}

// highest starts at another place each time, so that ties take turns.
func (b *probes) highest(list []candidate) (id manifest.ID) {
	b.turn++
	for i, best := 0, -1; i < len(list); i++ {
		if c := &list[(i+b.turn)%len(list)]; c.rank > best {
			id, best = c.id, c.rank
		}
	}
	return id
}

func (b *probes) mostPending() manifest.ID { return b.highest(b.pending) }
func (b *probes) farthest() manifest.ID    { return b.highest(b.latest) }

func (b *probes) inTurn() manifest.ID {
	b.turn++
	if len(b.latest) == 0 {
		return manifest.ID{}
	}
	return b.latest[b.turn%len(b.latest)].id
}

func (b *probes) atRandom() manifest.ID {
	i := b.random.IntN(max(1, len(b.latest)+len(b.pending)))
	if i < len(b.latest) {
		return b.latest[i].id
	} else if len(b.pending) > 0 {
		return b.pending[i-len(b.latest)].id
	}
	return manifest.ID{}
}

func find(list []candidate, id manifest.ID) int {
	return slices.IndexFunc(list, func(c candidate) bool { return c.id == id })
}

func (b *probes) Known(p *Packet) []transport.NodeName {
	providers, _ := b.providers.Get(p.ID)
	return providers
}

func (b *probes) Issued(p *Packet) {
	p.Probe = b.pick(b)
	if at := find(b.pending, p.ID); at >= 0 {
		b.pending[at].rank++
	} else if len(b.pending) < probeNames {
		b.pending = append(b.pending, candidate{p.ID, 1})
	}
}

func (b *probes) Settled(p *Packet) {
	if at := find(b.pending, p.ID); at >= 0 {
		b.pending[at].rank--
		if b.pending[at].rank == 0 {
			b.pending = slices.Delete(b.pending, at, at+1)
		}
	}
}

func (b *probes) Seen(p *Packet) {
	if p.Probe != (manifest.ID{}) && b.view.Has(p.Probe) {
		p.Providers = withProvider(p.Providers, b.view.Name())
	}
}

// nearestOf returns the provider with the fewest hops, or far.
func (b *probes) nearestOf(providers []transport.NodeName, far int) (node transport.NodeName, hops int) {
	for _, provider := range providers {
		if d, ok := b.view.To(provider); ok && d.Hops > 0 && d.Hops < far {
			node, far = provider, d.Hops
		}
	}
	return node, far
}

func (b *probes) Detours(p *Packet) []Detour {
	dest, _ := b.view.To(p.Dest)
	if provider, _ := b.nearestOf(b.Known(p), dest.Hops); provider != "" {
		if way, _ := b.view.To(provider); way.Next != dest.Next && way.Next != p.From {
			return []Detour{{provider, 1}}
		}
	}
	return nil
}

func (b *probes) Learn(p *Packet, hop Hop) {
	b.note(p.ID, []transport.NodeName{p.Server}, hop.Position == 0)
	if p.Probe != (manifest.ID{}) {
		b.note(p.Probe, p.Providers, hop.Position == 0)
	}
}

// note puts the new providers first. Only an ingress picks probes, so only it ranks names.
func (b *probes) note(id manifest.ID, fresh []transport.NodeName, rank bool) {
	var providers []transport.NodeName
	old, _ := b.providers.Get(id)
	for _, node := range slices.Concat(fresh, old) {
		providers = withProvider(providers, node)
	}
	b.providers.Set(id, providers)
	if !rank {
		return
	}
	at := find(b.latest, id)
	if at < 0 && len(b.latest) < probeNames {
		at = len(b.latest)
		b.latest = append(b.latest, candidate{})
	} else if at < 0 {
		at, b.next = b.next, (b.next+1)%probeNames
	}
	_, hops := b.nearestOf(providers, transport.MaxHops)
	b.latest[at] = candidate{id, hops}
}

func (b *probes) Missed(p *Packet, node transport.NodeName) {
	if providers, ok := b.providers.Get(p.ID); ok {
		b.providers.Set(p.ID, without(providers, node))
	}
}
