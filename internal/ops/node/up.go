package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/datadir"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/web/site"
)

const (
	anyLoopbackPort = "127.0.0.1:0"
	startTimeout    = 60 * time.Second
	// Nodes of one process fall silent only when it is starved of CPU.
	localDeadAfter = 12 * time.Second
)

// Network is a whole network in one process: an ingress, a chain of routers
// and an egress, or a topology, with an NRS and perhaps an edge, joined by real faces on loopback.
type Network struct {
	// Node is the first of the ingresses.
	*Node
	Ingresses []*Node
	// Notes say what was assumed in reading the topology.
	Notes []string
	// Edge is nil unless the config has one.
	Edge *Node

	members []member
	shapers []*shaper.Link
	release func()
}

type member struct {
	*Node
	// derive makes the node's config from that of "up".
	derive func(*config.Config) *config.Config
}

// Up starts a network, and returns when it can serve.
func Up(ctx context.Context, host Host, c *config.Config) (*Network, error) {
	w := &Network{release: func() {}}
	if err := w.start(ctx, host, c); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func (w *Network) start(ctx context.Context, host Host, c *config.Config) error {
	secrets, writable, err := w.openDir(c)
	if err != nil {
		return err
	}
	b := &wiring{Network: w, host: host, config: c, secrets: secrets, writable: writable}
	b.nrs = []units.Address{units.Address(b.add(config.NRS, "nrs", 0, nil, nil).Addr)}
	if c.Topology == "" {
		b.chain()
	} else if err := b.topology(); err != nil {
		return err
	}
	w.Node = w.Ingresses[0]
	if c.Edge != "" {
		w.Edge = b.add(config.Edge, "edge", c.Cache, nil, func(own *config.Config) {
			own.Listen = c.Edge
			own.ListenTLS = c.Edge
			own.CDNID = ""
			own.TrustedEdges = nil
			own.Ingresses = []site.Origin{{Scheme: "http", Host: Reachable(w.Addr)}}
		})
	}
	if b.err != nil {
		return b.err
	}
	return w.settle(ctx, b.links)
}

// localNetworks are the addresses from which this process reaches its own listener.
func localNetworks(listen units.Address) []units.Network {
	networks := []units.Network{
		{Prefix: netip.MustParsePrefix("127.0.0.0/8")},
		{Prefix: netip.MustParsePrefix("::1/128")},
	}
	if own, err := netip.ParseAddrPort(string(listen)); err == nil {
		networks = append(networks, units.Network{Prefix: netip.PrefixFrom(own.Addr(), own.Addr().BitLen())})
	}
	return networks
}

// Reachable turns a listening address into one that this machine can dial.
func Reachable(address string) string {
	host, port, _ := net.SplitHostPort(address)
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return address
}

// openDir returns the keys: those in the data directory, or new ones.
func (w *Network) openDir(c *config.Config) (secrets config.Secrets, writable bool, err error) {
	writable = c.DataDir != ""
	if writable {
		release, err := datadir.Claim(string(c.DataDir))
		writable = err == nil
		if writable {
			w.release = release
		} else if !errors.Is(err, datadir.ErrUnusable) {
			return secrets, false, err
		}
	}
	for kind, keys := range map[keyfile.Kind]*[]keyfile.Key{keyfile.Network: &secrets.NetworkKeys,
		keyfile.Content: &secrets.ContentKeys} {
		path := filepath.Join(string(c.DataDir), string(kind)+".key")
		*keys = []keyfile.Key{keyfile.New()}
		if !writable {
			continue
		}
		if err := keyfile.Create(path, kind); err != nil && !errors.Is(err, os.ErrExist) {
			writable = false // most likely full, which the nodes will report
		} else {
			*keys, err = keyfile.Read(path, kind)
			if err != nil {
				return secrets, false, err
			}
		}
	}
	return secrets, writable, nil
}

// settle waits until every node has its routes, and every gateway the purge log.
func (w *Network) settle(ctx context.Context, links int) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for _, m := range w.members {
		if m.Mesh != nil && m.Mesh.Await(ctx, func(t *routing.Table) bool { return t.Links == 2*links }) != nil {
			return fmt.Errorf("%s has not heard of every link", m.env.Name)
		}
		for !m.Feed.Synced() {
			if !env.Sleep(ctx, time.Millisecond) {
				return fmt.Errorf("%s can't reach the NRS", m.env.Name)
			}
		}
	}
	return nil
}

// Reload applies the keys of a config that need no restart.
func (w *Network) Reload(c *config.Config) error {
	for _, m := range w.members {
		if err := m.Reload(m.derive(c)); err != nil {
			return err
		}
	}
	return nil
}

// Drain lets the clients' requests finish.
func (w *Network) Drain(ctx context.Context) {
	w.draining.Store(true)
	if w.Edge != nil {
		w.Edge.Drain(ctx)
	}
	var drains []func(context.Context)
	for _, ingress := range w.Ingresses {
		drains = append(drains, ingress.Drain)
	}
	together(ctx, drains)
}

// Close stops every node, from the clients' side inward.
func (w *Network) Close() {
	for _, m := range w.members {
		if m.Mesh != nil {
			m.Mesh.Connector.SetStopping()
		}
	}
	for _, m := range slices.Backward(w.members) {
		m.Close()
	}
	for _, link := range w.shapers {
		link.Close()
	}
	w.release()
}
