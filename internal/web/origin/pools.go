package origin

import (
	"cmp"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/site"
)

// Pools has a pool for each policy of a table.
type Pools map[*site.Policy]*Pool

// NewPools starts the pools of a table. The caller still has to close those that they replace.
func NewPools(node env.Node, table site.Table, former Pools) (Pools, error) {
	pools, before := make(Pools), make(map[string]*shared)
	for policy, pool := range former {
		before[policy.Label()] = pool.shared
	}
	for _, whole := range table {
		if pools[whole] != nil { // under another of its hosts
			continue
		}
		shared := newShared(whole, before[whole.Label()])
		for _, policy := range whole.Parts() {
			pool, err := newPool(node, policy, shared)
			if err != nil {
				pools.Close()
				return nil, err
			}
			pools[policy] = pool
		}
	}
	return pools, nil
}

// Close closes each pool.
func (pools Pools) Close() {
	for _, pool := range pools {
		pool.Close()
	}
}

// shared is what the pools of one site have in common. Its fields never change.
type shared struct {
	// slots has an element for each connection in use.
	slots  chan struct{}
	vitals map[endpoint]*vitals
}

// endpoint is an origin and the way to it. One way may fail while another works.
type endpoint struct {
	origin, proxy site.Origin
	host          string
	ca            units.Path
	certificate   site.Certificate
}

func endpointOf(p *site.Policy, o site.Origin) endpoint {
	return endpoint{o, p.Proxy, p.HostHeader, p.CA, p.ClientCertificate}
}

// newShared takes over what a reload has left alone. Former is nil for a new site.
func newShared(whole *site.Policy, former *shared) *shared {
	former = cmp.Or(former, new(shared))
	s := &shared{slots: former.slots, vitals: make(map[endpoint]*vitals)}
	if limit := connectionLimit(whole); limit != cap(s.slots) {
		s.slots = make(chan struct{}, limit)
	}
	for _, policy := range whole.Parts() {
		for _, o := range policy.Origins {
			at := endpointOf(policy, o)
			s.vitals[at] = cmp.Or(former.vitals[at], new(vitals))
		}
	}
	return s
}
