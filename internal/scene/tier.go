package scene

import (
	"fmt"
	"slices"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/transport"
)

// OneNode is one node without a disk before an origin's URL. Its name is n0.
func OneNode(t testing.TB, origin string, adjust ...Adjust) *Network {
	t.Helper()
	n := NewTier(t, origin, adjust...)
	n.Add("n0", config.Node)
	n.open("n0")
	return n
}

// ThreeNodes is the peers n0, n1 and n2, each with a disk. As a client, it asks them in turn.
func ThreeNodes(t testing.TB, origin string, adjust ...Adjust) *Network {
	t.Helper()
	names := []string{"n0", "n1", "n2"}
	var peers []config.Peer
	listens := map[string]units.Address{}
	for _, name := range names {
		listens[name] = units.Address(FreeAddr(t))
		peers = append(peers, config.Peer(listens[name]))
	}
	asPeer := func(c *config.Config) {
		if c.Role == config.Node {
			c.PeerListen, c.Peers = listens[c.Name], peers
			c.DataDir, c.Disk = units.Path(t.TempDir()), 256*units.MiB
		}
	}
	n := NewTier(t, origin, append([]Adjust{asPeer}, adjust...)...)
	for _, name := range names {
		n.Add(name, config.Node)
	}
	n.open(names...)
	return n
}

// open waits until some nodes are one tier, and makes the network their client.
func (n *Network) open(names ...string) {
	n.t.Helper()
	var addresses []string
	for _, name := range names {
		member := n.Nodes[name]
		Eventually(n.t, fmt.Sprint(name, " is one of ", names), func() bool {
			return member.keepsPurgeLog() && member.reaches(names) && n.measured(member)
		})
		addresses = append(addresses, member.Addr)
	}
	n.first = names[0]
	n.Client = NewClient(n.t, addresses[0])
	n.nodes = addresses
}

func (m *Node) keepsPurgeLog() bool {
	return m.Group.Trouble() == nil && m.Group.Votes() && m.Feed.Synced()
}

// reaches reports whether the node is ready, and has a link of its own to each of the others.
func (m *Node) reaches(names []string) bool {
	routes := m.Mesh.Table().Routes
	return m.Ready() == nil && !slices.ContainsFunc(names, func(name string) bool {
		route, known := routes[transport.NodeName(name)]
		return !known || route.Hops > 1
	})
}
