package scene

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/admin"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/logs"
	"github.com/iecdn/iecdn/internal/ops/node"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/nrsclient"
	"github.com/iecdn/iecdn/transport"
)

// Adjust changes the config of each node before it starts.
type Adjust func(c *config.Config)

// NoCache turns off the caches of some roles.
func NoCache(roles ...config.Role) Adjust {
	return func(c *config.Config) {
		if slices.Contains(roles, c.Role) {
			c.Cache = 0
		}
	}
}

// Site changes the one site of a network.
func Site(change func(*site.Site)) Adjust { return func(c *config.Config) { change(&c.Sites[0]) } }

const anyPort units.Address = "127.0.0.1:0"

// Node is one member of a network.
type Node struct {
	*node.Node
	Config   *config.Config
	Log      *Log
	registry *prometheus.Registry
	log      *logs.Log
}

// Network is nodes in this process. As a client, it talks to its first ingress.
type Network struct {
	*Client
	Nodes map[string]*Node

	t       testing.TB
	origin  site.Origin
	secrets config.Secrets
	adjust  []Adjust
	links   map[[2]string]*shaper.Link
	first   string
}

// Simple is one ingress, one router and one egress before an origin's URL.
func Simple(t testing.TB, origin string, adjust ...Adjust) *Network {
	t.Helper()
	return NewNetwork(t, origin, "ingress - router - egress", adjust...)
}

// NewNetwork starts paths such as "paris - core - egress, lyon ~ core". A path
// starts at an ingress, unless its name starts with "r"; an egress's name
// starts with "egress"; all others are routers. A link "~" can be shaped.
func NewNetwork(t testing.TB, origin, paths string, adjust ...Adjust) *Network {
	t.Helper()
	n := NewTier(t, origin, adjust...)
	n.Add("nrs", config.NRS)
	for path := range strings.SplitSeq(paths, ",") {
		words := strings.Fields(path)
		for i := len(words) - 1; i >= 0; i -= 2 {
			name, role := words[i], config.Router
			if strings.HasPrefix(name, "egress") {
				role = config.Egress
			} else if i == 0 && name[0] != 'r' {
				role = config.Ingress
			}
			if n.Nodes[name] == nil {
				n.Add(name, role)
			}
			if i+2 < len(words) {
				n.connect(name, words[i+2], words[i+1] == "~")
			}
		}
		n.first = cmp.Or(n.first, words[0])
	}
	n.Settle()
	n.Client = n.At(n.first)
	return n
}

// Add starts one more node, without links.
func (n *Network) Add(name string, role config.Role, adjust ...Adjust) *Node {
	n.t.Helper()
	c := config.Default(role)
	c.Name = name
	c.Listen = anyPort
	c.Cache = 64 * units.MiB
	c.ChunkSize = C
	c.Secrets = n.secrets
	c.DeadAfter = Patience / 4
	c.Sites = site.List{{Hosts: []site.Pattern{"*"}, Origins: []site.Origin{n.origin}}}
	c.PeerListen = anyPort
	if role != config.NRS && role != config.Node {
		c.NRS = []units.Address{units.Address(n.Nodes["nrs"].Addr)}
	}
	for _, change := range slices.Concat(n.adjust, adjust) {
		change(c)
	}
	if c.Listen == anyPort && c.ListenTLS != anyPort { // the kernel could give its own choice away during a restart
		c.Listen = units.Address(FreeAddr(n.t))
	}
	c.Log.Access = "off"
	member := &Node{Config: c, Log: NewLog(n.t, name)}
	member.log = logs.Open(member.Log, c.Log)
	n.t.Cleanup(member.log.Close)
	n.Nodes[name] = member
	n.Start(name)
	n.t.Cleanup(func() { member.Close() })
	return member
}

// Start starts a node that has been closed, at its old address.
func (n *Network) Start(name string) {
	n.t.Helper()
	member := n.Nodes[name]
	var started *node.Node
	var err error
	// A process that another test is starting holds copies of all sockets until it runs its program.
	Eventually(n.t, "the node's port is free", func() bool {
		member.registry = prometheus.NewRegistry()
		started, err = node.Start(node.Host{Log: member.log, Registry: member.registry}, member.Config)
		return !errors.Is(err, syscall.EADDRINUSE)
	})
	Must(n.t, err)
	member.Node = started
	if member.Config.Role != config.Edge {
		member.Config.Listen = units.Address(member.Addr)
	}
}

func (n *Network) connect(from, to string, shaped bool) {
	address := n.Nodes[to].Addr
	if shaped {
		link, err := shaper.Listen(address, shaper.Shape{})
		Must(n.t, err)
		n.t.Cleanup(link.Close)
		n.links[[2]string{from, to}] = link
		address = link.Addr()
	}
	n.Reload(from, func(c *config.Config) {
		c.Neighbours = append(c.Neighbours, config.Neighbour{Address: units.Address(address)})
	})
}

// Connect adds a link.
func (n *Network) Connect(from, to string) { n.connect(from, to, false) }

// Reload changes the config of a running node.
func (n *Network) Reload(name string, change Adjust) {
	n.t.Helper()
	c := *n.Nodes[name].Config
	change(&c)
	Must(n.t, n.Nodes[name].Reload(&c))
	n.Nodes[name].Config = &c
}

// Link returns a link that was written with "~".
func (n *Network) Link(from, to string) *shaper.Link { return n.links[[2]string{from, to}] }

// Settle waits until every node knows every link, and every gateway the purge log.
func (n *Network) Settle() {
	n.t.Helper()
	ends := 0
	for _, member := range n.Nodes {
		ends += 2 * len(member.Config.Neighbours)
	}
	for name, member := range n.Nodes {
		Eventually(n.t, name+" has joined", func() bool {
			if member.Mesh == nil {
				return member.Feed.Synced()
			}
			return member.Mesh.Table().Links == ends && member.Feed.Synced() && n.measured(member)
		})
	}
}

// measured reports whether a node is past the slow first pings of a busy machine, which would move homes.
func (n *Network) measured(member *Node) bool {
	for _, link := range n.links {
		if link.Shape() != (shaper.Shape{}) {
			return true
		}
	}
	for _, route := range member.Mesh.Table().Routes {
		if route.Delay > time.Duration(route.Hops+10)*time.Millisecond {
			return false
		}
	}
	return true
}

// At returns a client of an ingress or edge.
func (n *Network) At(name string) *Client { return NewClient(n.t, n.Nodes[name].Addr) }

// Edge starts an edge before some ingresses, and returns its client.
func (n *Network) Edge(name string, ingresses []string, adjust ...Adjust) *Client {
	n.t.Helper()
	n.Add(name, config.Edge, append(adjust, func(c *config.Config) {
		for _, ingress := range ingresses {
			c.Ingresses = append(c.Ingresses, site.Origin{Scheme: "http", Host: n.Nodes[ingress].Addr})
		}
	})...)
	n.Settle()
	return n.At(name)
}

// Purge purges through the first ingress, and checks that every node has applied it.
func (n *Network) Purge(mode purge.Mode, kind purge.Kind, value string) {
	n.t.Helper()
	result, err := n.Nodes[n.first].Purge(n.t.Context(), []purge.Entry{{Mode: mode, Kind: kind, Value: value}})
	Must(n.t, err)
	Equal(n.t, "nodes pending", len(result.Pending), 0)
}

// Front returns the first ingress, or the first node of a tier.
func (n *Network) Front() *Node { return n.Nodes[n.first] }

// Says waits until the log of some node holds text.
func (n *Network) Says(text string) {
	n.t.Helper()
	Eventually(n.t, "a log says "+text, func() bool {
		for _, member := range n.Nodes {
			if strings.Contains(member.Log.String(), text) {
				return true
			}
		}
		return false
	})
}

// Manifest returns the manifest that an egress holds for a path of Host.
func (n *Network) Manifest(egress, path string) *manifest.Manifest {
	n.t.Helper()
	o := n.Nodes[egress].Catalog.Get(manifest.URLID("http://" + Host + path))
	if o == nil {
		n.t.Fatalf("%s holds no manifest of %s", egress, path)
	}
	return o.Manifest
}

// Evict drops a chunk from every store.
func (n *Network) Evict(id manifest.ID) {
	for _, member := range n.Nodes {
		if member.Store != nil {
			member.Store.Delete(id)
		}
		if member.Config.Role == config.Node {
			member.Catalog.Chunks.Delete(id)
		}
	}
}

// Registered waits until the NRS names exactly these holders of an ID.
func (n *Network) Registered(id manifest.ID, holders ...transport.NodeName) {
	n.t.Helper()
	slices.Sort(holders)
	Eventually(n.t, "the NRS knows the holders", func() bool {
		got, err := nrsclient.NewResolver(n.Nodes[n.first].NRS).Resolve(context.Background(), []manifest.ID{id})
		return err == nil && slices.Equal(slices.Sorted(slices.Values(got[0])), holders)
	})
}

// Admin starts the node's admin routes, and returns their address.
func (m *Node) Admin(t testing.TB, token string) string {
	server, err := admin.Listen("127.0.0.1:0", token)
	Must(t, err)
	t.Cleanup(server.Close)
	server.Serve(m.Node, admin.Options{Metrics: m.registry, Log: m.log})
	return server.Addr()
}

// Metric sums the node's counters or gauges of a name that have all the label values.
func (m *Node) Metric(name string, values ...string) (sum float64) {
	families, _ := m.registry.Gather() // what is missing reads as zero
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			matches := 0
			for _, label := range metric.GetLabel() {
				if label.GetName() != "node" && slices.Contains(values, label.GetValue()) {
					matches++
				}
			}
			if family.GetName() == "iecdn_"+name && matches == len(values) {
				sum += metric.GetCounter().GetValue() + metric.GetGauge().GetValue()
			}
		}
	}
	return sum
}

// Finished waits until the first ingress, or any node of a tier, holds the finished manifest of a path.
func (n *Network) Finished(path string) *manifest.Manifest {
	n.t.Helper()
	var o *catalog.Object
	Eventually(n.t, "the finished manifest of "+path, func() bool {
		for name, member := range n.Nodes {
			if name == n.first || member.Config.Role == config.Node {
				o = member.Catalog.Get(manifest.URLID("http://" + Host + path))
				if o != nil && o.Finished {
					return true
				}
			}
		}
		return false
	})
	return o.Manifest
}

// NewTier returns a network without nodes.
func NewTier(t testing.TB, origin string, adjust ...Adjust) *Network {
	t.Helper()
	n := &Network{t: t, Nodes: make(map[string]*Node), adjust: adjust, links: make(map[[2]string]*shaper.Link)}
	n.secrets = config.Secrets{NetworkKeys: []keyfile.Key{keyfile.New()}, ContentKeys: []keyfile.Key{keyfile.New()}}
	Must(t, n.origin.UnmarshalText([]byte(origin)))
	return n
}
