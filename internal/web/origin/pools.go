package origin

import (
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/site"
)

// Pools has a pool for each policy of a table.
type Pools map[*site.Policy]*Pool

// NewPools starts the pools of a table. The caller still has to close those that they replace.
func NewPools(node env.Node, table site.Table, _ Pools) (Pools, error) {
	pools := make(Pools)
	for _, whole := range table {
		for _, policy := range whole.Parts() {
			if pools[policy] != nil {
				continue
			}
			pool, err := NewPool(node, policy, pools[whole])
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
