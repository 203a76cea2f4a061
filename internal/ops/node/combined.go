package node

import (
	"context"
	"errors"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/group"
	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/web/catalog"
)

// startCombined runs an ingress, a router, an egress and an NRS on one mesh.
func (n *Node) startCombined(c *config.Config) error {
	if len(c.Sites) == 0 {
		return errors.New(`a node needs "sites"`)
	}
	if err := n.startCodec(c); err != nil {
		return err
	}
	held := n.openRouterStore(c)
	if err := n.joinMesh(c, routing.Router, ""); err != nil {
		return err
	}
	if err := n.embedNRS(c); err != nil {
		return err
	}
	front := n.openCatalog(c, nil)
	back := catalog.New(0, nil, n.Feed) // the router keeps the bodies
	n.closes = append(n.closes, back.Close)
	if err := n.runEgress(c, back); err != nil {
		return err
	}
	n.Store = held
	n.runRouter(c, n.ownKeys.resealing(held, n.codec, n.env.Buffers))
	n.reloads = append(n.reloads, n.listenForPeers)
	if err := n.listenForPeers(c); err != nil {
		return err
	}
	return n.runIngress(c, front)
}

// listenForPeers opens the port once the node has a key that others could have too.
func (n *Node) listenForPeers(c *config.Config) error {
	if len(c.Secrets.NetworkKeys) == 0 || n.Mesh.Connector.Addr() != "" {
		return nil
	}
	return n.Mesh.Connector.Listen(string(c.PeerListen))
}

// embedNRS starts the node's own NRS, unless it follows others.
func (n *Node) embedNRS(c *config.Config) error {
	if n.NRS != nil {
		return nil
	}
	names, log, err := n.openNames(c)
	if err != nil {
		return err
	}
	n.useServer(nrs.New(n.env, n.keys, n.guard, names, log))
	n.Mesh.Connector.ToNRS = n.server.Adopt
	n.NRS = nrswire.Within(n.server.Call)
	return nil
}

func (n *Node) openGroup() (nrs.Names, nrs.Log, error) {
	g, err := group.Open(n.env, group.Options{Links: n.Mesh.Peers, Dir: n.dataDir, Retained: purge.Retained})
	if err != nil {
		return nil, nil, err
	}
	n.Group = g
	n.Mesh.Peers.Answer = g.Serve
	n.closes = append(n.closes, g.Close)
	n.drains = append(n.drains, g.StepDown)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		g.SetExpected(c.ExpectPeers)
		return nil
	})
	n.env.Gauge("purge_log_role", "2 at the leader of the purge log, 1 at another voter, and else 0.", nil,
		func() float64 {
			switch {
			case g.Leads():
				return 2
			case g.Votes():
				return 1
			}
			return 0
		})
	return g.Names(), g, nil
}

// Recover founds the purge log anew on this node, after its majority is gone for good.
func (n *Node) Recover(ctx context.Context) error {
	if n.Group == nil {
		return errors.New("only a node that keeps the purge log with its peers can recover it")
	}
	return n.Group.Recover(ctx)
}
