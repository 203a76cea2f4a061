package node

import (
	"cmp"
	"slices"

	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/nrsclient"
	"github.com/iecdn/iecdn/transport"
)

func (n *Node) dialNRS(c *config.Config) {
	addresses := texts(c.NRS)
	n.NRS = nrswire.Dial(n.env, n.keys, n.guard, transport.Protocol(c.Transport), addresses)
	n.closes = append(n.closes, n.NRS.Close)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		if next := texts(c.NRS); !slices.Equal(next, addresses) {
			addresses = next
			n.NRS.SetAddresses(next)
		}
		return nil
	})
}

// joinMesh binds the node's faces. The caller starts the mesh, and closes it
// before what handles its interests.
func (n *Node) joinMesh(c *config.Config, role routing.Role, listen units.Address) (err error) {
	options := mesh.Options{
		Role:      role,
		Keys:      n.keys,
		Guard:     n.guard,
		Listen:    string(listen),
		DeadAfter: c.DeadAfter,
		Capacity:  c.LinkCapacity,
		Pool:      c.Pool,
		Combined:  c.Role == config.Node,

		MayHoldFormerKeys: n.disks.MayHoldFormerKeys(),
	}
	if transport.Protocol(c.Transport) != transport.QUIC && !socket.HasBBR() {
		n.env.Log.Info().Msg("the kernel offers no BBR, so lossy links will be slow; " +
			"load tcp_bbr, and add bbr to net.ipv4.tcp_allowed_congestion_control")
	}
	if role == routing.Router && c.Strategy.Pools() {
		_, options.Storage = n.Store.Usage()
	}
	n.Mesh, err = mesh.New(n.env, options)
	if err != nil {
		return err
	}
	n.Addr = n.Mesh.Connector.Addr()
	if n.disks != nil {
		n.tasks.Go(n.rememberFormerKeys)
	}
	n.closes = append(n.closes, n.Mesh.Close)
	n.drains = append(n.drains, n.Mesh.Drain)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		n.Mesh.Dialler.SetNeighbours(neighboursOf(c))
		n.Mesh.Connector.DropRevoked()
		return nil
	})
	return nil
}

func neighboursOf(c *config.Config) (all []mesh.Neighbour) {
	for _, to := range c.Neighbours {
		all = append(all, mesh.Neighbour{
			Address: string(to.Address), Protocol: transport.Protocol(cmp.Or(to.Transport, c.Transport)),
			Connections: to.Connections, Capacity: to.Capacity,
		})
	}
	for _, peer := range c.Peers {
		address := string(peer.Address(c.PeerListen))
		all = append(all, mesh.Neighbour{Address: address, Protocol: transport.Protocol(c.Transport), Peer: true})
	}
	return all
}

func (n *Node) joinDomains(c *config.Config, held nrsclient.Holdings) *domain.Member {
	n.Domains = domain.Join(n.env, n.NRS, c.Domains, held, func(address units.Address) *nrswire.Conn {
		protocol := transport.Protocol(c.Transport)
		return nrswire.Dial(n.env.Unmetered(), n.keys, n.guard, protocol, []string{string(address)})
	})
	n.closes = append(n.closes, n.Domains.Close)
	return n.Domains
}
