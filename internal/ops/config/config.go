// Package config is the one strict loader behind check, start and reload.
package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/logs"
	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Role is the command that a config is for.
type Role string

// The roles.
const (
	Ingress Role = "ingress"
	Egress  Role = "egress"
	Router  Role = "router"
	NRS     Role = "nrs"
	Edge    Role = "edge"
	Node    Role = "node"
	Up      Role = "up"
)

// UnmarshalText accepts the roles.
func (r *Role) UnmarshalText(text []byte) error {
	return oneOf(r, text, Node, Ingress, Egress, Router, NRS, Edge, Up)
}

// isWhole reports whether the role needs no other.
func (r Role) isWhole() bool { return r == Node || r == Up }

func oneOf[T ~string](into *T, text []byte, allowed ...T) error {
	*into = T(strings.ToLower(string(text)))
	if !slices.Contains(allowed, *into) {
		return fmt.Errorf("%q is not one of %q", text, allowed)
	}
	return nil
}

// Transport is the protocol of a face.
type Transport transport.Protocol

// UnmarshalText accepts auto, quic and tls.
func (t *Transport) UnmarshalText(text []byte) error {
	return oneOf(t, text, Transport(mesh.Auto), Transport(transport.QUIC), Transport(transport.TLS))
}

// Set reads a flag.
func (t *Transport) Set(text string) error { return t.UnmarshalText([]byte(text)) }
func (t *Transport) String() string        { return string(*t) }

// Type names the kind of flag in help texts.
func (*Transport) Type() string { return "auto|quic|tls" }

// Config is one node's settings, or those of "up". The tag "for" lists the
// roles that take a key, and "restart" marks what a reload can't change.
type Config struct {
	Role   Role          `yaml:"role"`
	Name   string        `yaml:"name" restart:""`
	Listen units.Address `yaml:"listen" restart:""`

	Admin          units.Address `yaml:"admin" restart:""`
	AdminTokenFile units.Path    `yaml:"admin_token_file"`
	Pprof          bool          `yaml:"pprof" restart:""`
	Log            logs.Options  `yaml:"log"`
	DrainTimeout   time.Duration `yaml:"drain_timeout"`

	NetworkKeyFile units.Path      `yaml:"network_key_file" for:"ingress egress router nrs edge node"`
	IdentityFile   units.Path      `yaml:"identity_file" for:"ingress egress router nrs edge node"`
	AuthorityFile  units.Path      `yaml:"authority_file" for:"ingress egress router nrs edge node"`
	AllowAnonymous bool            `yaml:"allow_anonymous" for:"ingress egress router nrs edge node"`
	ContentKeyFile units.Path      `yaml:"content_key_file" for:"ingress egress edge node"`
	Transport      Transport       `yaml:"transport" for:"ingress egress router edge up node" restart:""`
	Neighbours     []Neighbour     `yaml:"neighbours" for:"ingress egress router node"`
	DeadAfter      time.Duration   `yaml:"dead_after" for:"ingress egress router node" restart:""`
	NRS            []units.Address `yaml:"nrs" for:"ingress egress router edge node"`

	LinkCapacity  units.Rate       `yaml:"link_capacity" for:"ingress egress router up node" restart:""`
	Strategy      strategy.Choice  `yaml:"strategy" for:"ingress egress router up" restart:""`
	Pool          routing.PoolName `yaml:"pool" for:"ingress router node" restart:""`
	Domains       []domain.Layer   `yaml:"domains" for:"ingress router" restart:""`
	ResolveAtOnce bool             `yaml:"resolve_at_once" for:"ingress up" restart:""`

	Cache   units.Size `yaml:"cache" for:"ingress egress router edge up node" restart:""`
	DataDir units.Path `yaml:"data_dir" restart:""`
	Disk    units.Size `yaml:"disk" for:"ingress egress router edge up node" restart:""`

	// DiskWrites bounds the bytes a day that go to all disks together.
	DiskWrites units.Size `yaml:"disk_writes_per_day" for:"ingress egress router edge up node" restart:""`
	Disks      []Disk     `yaml:"disks" for:"ingress egress router edge node" restart:""`

	Sites     site.List  `yaml:"sites" for:"ingress egress edge up node"`
	ChunkSize units.Size `yaml:"chunk_size" for:"egress up node" restart:""`

	// AdaptsChunks says that no chunk_size was stated.
	AdaptsChunks bool

	TrustedEdges   []units.Network `yaml:"trusted_edges" for:"ingress edge up node"`
	PurgeFrom      []units.Network `yaml:"purge_from" for:"ingress edge up node"`
	ProxyProtocol  []units.Network `yaml:"proxy_protocol" for:"ingress edge up node"`
	CDNID          string          `yaml:"cdn_id" for:"ingress edge up node"`
	ResponseMemory units.Size      `yaml:"response_memory" for:"ingress edge up node" restart:""`
	MaxConnections int             `yaml:"max_connections" for:"ingress edge up node" restart:""`
	ClientTimeouts http1.Timeouts  `yaml:"client_timeouts" for:"ingress edge up node" restart:""`

	Ingresses    []site.Origin      `yaml:"ingresses" for:"edge"`
	ListenTLS    units.Address      `yaml:"listen_tls" for:"ingress edge up node" restart:""`
	Certificates []site.Certificate `yaml:"certificates" for:"ingress edge up node"`
	ACMEHosts    []site.Pattern     `yaml:"acme_hosts" for:"ingress edge up node"`
	ACME         ACME               `yaml:"acme" for:"ingress edge up node" restart:""`

	Redis Redis `yaml:"redis" for:"nrs node" restart:""`

	Routers     int           `yaml:"routers" for:"up" restart:""`
	Topology    units.Path    `yaml:"topology" for:"up" restart:""`
	Domain      time.Duration `yaml:"domain" for:"up" restart:""`
	RouterCache units.Size    `yaml:"router_cache" for:"up" restart:""`
	EgressCache units.Size    `yaml:"egress_cache" for:"up" restart:""`
	Edge        units.Address `yaml:"edge" for:"up" restart:""`

	PeerListen  units.Address `yaml:"peer_listen" for:"node" restart:""`
	Peers       []Peer        `yaml:"peers" for:"node"`
	ExpectPeers int           `yaml:"expect_peers" for:"node"`

	PurgeWaitsFor purgefeed.Waiting `yaml:"purge_waits_for"`

	// Secrets are what the files named above hold.
	Secrets Secrets
	// Warnings name, with their lines, the settings that don't do what they seem to.
	Warnings []string
}

// Secrets are read from files by Load.
type Secrets struct {
	NetworkKeys, ContentKeys  []keyfile.Key
	AdminToken, RedisPassword string
	SentinelPassword          string
	Identities                identity.Settings
	RedisTLS                  *tls.Config
	Certificates              []tls.Certificate
}

// Neighbour is a node to dial. In YAML it may be just the address.
type Neighbour struct {
	Address     units.Address `yaml:"address"`
	Transport   Transport     `yaml:"transport"`
	Connections int           `yaml:"connections"`
	Capacity    units.Rate    `yaml:"capacity"`
}

// UnmarshalText reads the short form.
func (n *Neighbour) UnmarshalText(text []byte) error { return n.Address.UnmarshalText(text) }

// Validate checks what dialling needs.
func (n *Neighbour) Validate() error {
	if n.Connections > 16 {
		return fmt.Errorf("%d connections to one neighbour are more than 16", n.Connections)
	}
	return dialable(n.Address)
}

func dialable(a units.Address) error {
	if a == "" || strings.HasPrefix(string(a), ":") || strings.HasSuffix(string(a), ":0") {
		return fmt.Errorf("address %q needs a host and a port", a)
	}
	return nil
}

// Disk is one more directory for the disk tier.
type Disk struct {
	Dir  units.Path `yaml:"dir"`
	Size units.Size `yaml:"size"`
}

// Validate checks that the disk can hold something.
func (d *Disk) Validate() error {
	if d.Dir == "" || d.Size < store.MinDisk {
		return errors.New(`a disk needs a "dir", and a "size" of at least 16MiB`)
	}
	return nil
}

// MaxDisks bounds the disks of one node.
const MaxDisks = 64

// ACME is the authority that issues certificates. Without a directory, it is Let's Encrypt.
type ACME struct {
	Directory string     `yaml:"directory"`
	Email     string     `yaml:"email"`
	CAFile    units.Path `yaml:"ca_file"`
}

// MaxRouters bounds the chain of routers in "up".
const MaxRouters = 32

// Default returns the settings of a role before any file or flag.
func Default(role Role) *Config {
	c := &Config{
		Role:           role,
		Admin:          "127.0.0.1:9080",
		DrainTimeout:   30 * time.Second,
		Transport:      Transport(mesh.Auto),
		LinkCapacity:   10 * units.Gbit,
		Cache:          512 * units.MiB,
		Disk:           10 * units.GiB,
		ChunkSize:      manifest.DefaultChunkSize,
		ResponseMemory: 256 * units.MiB,
	}
	switch role {
	case Up:
		c.Listen = "127.0.0.1:8080"
		c.Cache = 256 * units.MiB
		c.Routers = 2
		c.RouterCache = 512 * units.MiB
		c.EgressCache = 256 * units.MiB
	case Node:
		c.Listen, c.PeerListen = ":8080", ":7400"
		c.PurgeWaitsFor = purgefeed.WaitForReachable
	case Ingress, Edge:
		c.Listen = ":8080"
	case Router, Egress:
		c.Listen = ":7400"
	case NRS:
		c.Listen = ":7500"
	}
	return c
}

// AllDisks returns the data directory, if there is one, and the further disks.
func (c *Config) AllDisks() []Disk {
	if c.DataDir == "" {
		return c.Disks
	}
	return append([]Disk{{Dir: c.DataDir, Size: c.Disk}}, c.Disks...)
}
