package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

// frontShare is the part of a node's cache, as one in so many, that holds open copies of what its own
// clients ask for most.
const frontShare = 16

// Peer is a host, with or without a port.
type Peer string

// UnmarshalText checks that it could be dialled.
func (p *Peer) UnmarshalText(text []byte) error {
	*p = Peer(text)
	address := p.Address(":7400")
	if address.Set(string(address)) != nil || dialable(address) != nil {
		return fmt.Errorf("%q is not a peer such as cache-1.internal or 10.0.0.5:7400", text)
	}
	return nil
}

// Address gives a peer without a port that of this node.
func (p Peer) Address(own units.Address) units.Address {
	if _, _, err := net.SplitHostPort(string(p)); err == nil {
		return units.Address(p)
	}
	host := strings.Trim(string(p), "[]")
	if _, err := netip.ParseAddr(host); err != nil && strings.Contains(host, ":") {
		return ""
	}
	_, port, _ := net.SplitHostPort(string(own))
	return units.Address(net.JoinHostPort(host, port))
}

// FrontCache returns the part of the cache that a gateway has for itself.
func (c *Config) FrontCache() units.Size {
	if c.Role == Node {
		return c.Cache / frontShare
	}
	return c.Cache
}

// RouterMemory returns the part that is a router's.
func (c *Config) RouterMemory() units.Size {
	if c.Role == Node {
		return c.Cache - c.FrontCache()
	}
	return c.Cache
}

// defaultName tells apart the nodes of one machine by their ports.
func (c *Config) defaultName() string {
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	switch {
	case c.Role != Node:
		return fmt.Sprintf("%s-%.50s", c.Role, host)
	case c.PeerListen != Default(Node).PeerListen:
		address := strings.NewReplacer(":", "-", "[", "", "]", "", "%", "-").
			Replace(strings.TrimPrefix(string(c.PeerListen), ":"))
		host += "-" + address
	}
	return host[max(0, len(host)-maxNodeName):]
}

const maxNodeName = transport.MaxNodeName - len(routing.EgressSuffix)

func (c *Config) checkNode() (string, error) {
	hasKeys := c.NetworkKeyFile != "" && c.ContentKeyFile != ""
	switch {
	case c.Role != Node:
	case len(c.Name) > maxNodeName:
		return "name", fmt.Errorf("a node's name has at most %d letters", maxNodeName)
	case !hasKeys && len(c.Peers)+len(c.Neighbours)+len(c.NRS) > 0:
		return "peers", errors.New(
			`a node that is not alone needs "network_key_file" and "content_key_file"; iecdn keygen makes them`)
	case len(c.NRS) > 0 && len(c.Redis.Addresses) > 0:
		return "redis", errors.New(`a node takes "nrs" or "redis", not both`)
	case len(c.Peers) > 1 && c.ExpectPeers > 0:
		return "expect_peers", errors.New(
			`"expect_peers" is for one name that stands for all peers; of a list, all are expected`)
	}
	return "", nil
}
