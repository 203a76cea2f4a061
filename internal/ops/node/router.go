package node

import (
	"context"
	"slices"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/router"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/ops/config"
)

// routerStore is a store as a router and its strategies need it.
type routerStore interface {
	store.Listed
	eviction.Store
}

func (n *Node) startRouter(c *config.Config) error {
	held := n.openRouterStore(c)
	if err := n.joinMesh(c, routing.Router, c.Listen); err != nil {
		return err
	}
	n.runRouter(c, held)
	return nil
}

func (n *Node) openRouterStore(c *config.Config) routerStore {
	memory := store.NewMemory(int64(c.RouterMemory()), c.Strategy.Keeps())
	store.Report(n.env, "memory", memory.Usage)
	var held routerStore = memory
	if disk := n.openDisks(); disk != nil {
		if c.Strategy.Pools() {
			disk.KeepByClaims()
		}
		held = store.NewListedTiers(memory, disk)
	}
	n.Store = held
	n.closes = append(n.closes, held.Close)
	return held
}

func (n *Node) runRouter(c *config.Config, held routerStore) {
	r := router.New(n.env, n.Mesh, held, n.strategies(c, held))
	n.router = r
	n.closes = append(n.closes, r.Close, n.Mesh.Close)
	n.drains = slices.Insert(n.drains, 0, r.HandOver)
	if n.disks != nil && c.Strategy.Pools() {
		n.tasks.Go(func(ctx context.Context) { n.announceStorage(ctx, int64(c.RouterMemory())) })
	}
	if n.followsNRS && c.Strategy.Resolves() {
		n.drains = append(n.drains, n.joinDomains(c, store.Registered{Listed: held}).Leave)
	}
}
