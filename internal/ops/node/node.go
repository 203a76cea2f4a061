// Package node wires the parts of one node from its config, and of a whole
// network for "up".
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/egress"
	"github.com/iecdn/iecdn/ingress"
	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/router"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/names/group"
	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/logs"
	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Host is the process that nodes run in.
type Host struct {
	Log      *logs.Log
	Registry prometheus.Registerer
}

// Node is a running node of any role.
type Node struct {
	// Addr is what it listens on, and SecureAddr where an edge serves HTTPS.
	Addr, SecureAddr string
	// These are nil in the roles that lack them.
	Mesh       *mesh.Mesh
	Store      store.Store
	Feed       *purgefeed.Feed
	NRS        *nrswire.Conn
	Gateway    *front.Gateway
	Domains    *domain.Member
	Strategies *strategy.Node
	Catalog    *catalog.Catalog
	Group      *group.Group

	env          env.Node
	expire       context.CancelFunc
	host         Host
	keys         *transport.Keyring
	ownKeys      ownKeys
	followsNRS   bool
	sites        atomic.Pointer[site.Table]
	dataDir      string // empty unless it can be written
	volumes      []store.Volume
	disks        store.Disks
	draining     atomic.Bool
	ready        func() error
	tracer       trace.Ingress
	began        time.Time
	guard        *identity.Guard
	profile      atomic.Pointer[profile]
	codec        *chunker.Codec // at a gateway
	certificates *certificates  // where HTTPS is served
	server       *nrs.Server    // at an NRS
	ingress      *ingress.Ingress
	egress       *egress.Egress
	router       *router.Router
	tasks        *env.Tasks

	// Each part adds its own steps as it starts. Drains and closes run in reverse.
	reloads []func(*config.Config) error
	// httpDrains run together, before the others.
	drains, httpDrains []func(context.Context)
	closes             []func()
	once               sync.Once
}

// Start runs a node.
func Start(host Host, c *config.Config) (*Node, error) {
	n := &Node{
		env: env.New(transport.NodeName(c.Name), host.Log.Logger, host.Registry), host: host,
		began: time.Now(), tasks: env.NewTasks(), ready: func() error { return nil },
	}
	n.env.Lifetime, n.expire = context.WithCancel(context.Background())
	err := n.start(c)
	if err == nil {
		err = n.Reload(c)
	}
	if err != nil {
		n.Close()
		return nil, err
	}
	if n.Group != nil {
		n.Group.Start()
	}
	n.startReporting()
	n.publishHealth()
	if c.Role == config.Ingress {
		n.tasks.Go(n.learnSites)
	}
	return n, nil
}

// startGuard comes before any face.
func (n *Node) startGuard(c *config.Config) {
	n.guard = &identity.Guard{Log: n.env.Log}
	if c.DataDir != "" {
		n.guard.Path = filepath.Join(string(c.DataDir), "revocations.pem")
	}
	n.guard.Configure(c.Secrets.Identities)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		own := c.Secrets.Identities.Own
		if own != nil && own.Name != n.env.Name {
			return fmt.Errorf("the identity is for %q, and a new name needs a restart", own.Name)
		}
		n.guard.Configure(c.Secrets.Identities)
		return nil
	})
}

func (n *Node) start(c *config.Config) (err error) {
	if err := n.claimDirs(c); err != nil {
		return err
	}
	n.startGuard(c)
	n.countBySite(profileOf(c).hosts) // requests may come before the first Reload
	if err := n.openOwnKeys(c); err != nil {
		return err
	}
	n.keys, err = transport.NewKeyring(n.ownKeys.networkKeys(c)...)
	if err != nil {
		return err
	}
	n.reloads = append(n.reloads, func(c *config.Config) error { return n.keys.SetKeys(n.ownKeys.networkKeys(c)...) })
	n.followsNRS = len(c.NRS) > 0
	if n.followsNRS {
		n.dialNRS(c)
	}
	start, known := map[config.Role]func(*config.Config) error{
		config.Node: n.startCombined, config.Router: n.startRouter, config.NRS: n.startNRS,
		config.Ingress: n.startIngress, config.Egress: n.startEgress, config.Edge: n.startEdge,
	}[c.Role]
	if !known {
		return fmt.Errorf("%q is not the role of one node", c.Role)
	}
	return start(c)
}

func convert[K ~[32]byte](keys []keyfile.Key) (out []K) {
	for _, key := range keys {
		out = append(out, K(key))
	}
	return out
}

func texts(addresses []units.Address) (out []string) {
	for _, a := range addresses {
		out = append(out, string(a))
	}
	return out
}

// Reload applies the keys of a config that need no restart.
func (n *Node) Reload(c *config.Config) error {
	if n.followsNRS != (len(c.NRS) > 0) {
		return errors.New(`adding or removing "nrs" needs a restart`)
	}
	for _, reload := range n.reloads {
		if err := reload(c); err != nil {
			return err
		}
	}
	n.sites.Store(new(site.NewTable(c.Sites)))
	n.profile.Store(profileOf(c))
	n.countBySite(n.profile.Load().hosts)
	return nil
}

// Ready returns why the node should get no traffic, or nil.
func (n *Node) Ready() error {
	if n.draining.Load() {
		return errors.New("shutting down")
	}
	return cmp.Or(n.ready(), n.certificates.ready())
}

// LogStart says that the node has started.
func (n *Node) LogStart(adminAddr string) {
	role := string(n.profile.Load().role)
	n.env.Log.Info().Str("role", role).Str("listen", n.Addr).Str("admin", adminAddr).Msg("started")
}

// Name returns the node's name.
func (n *Node) Name() transport.NodeName { return n.env.Name }

// Sites returns the current sites.
func (n *Node) Sites() site.Table { return *n.sites.Load() }

// Purge adds entries to the log, and waits for them to be applied.
func (n *Node) Purge(ctx context.Context, entries []purge.Entry) (purgefeed.Result, error) {
	if n.NRS == nil {
		return purgefeed.Result{}, errors.New(
			`this node has no "nrs" to keep the purge log; ask a gateway that has one`)
	}
	result, err := purgefeed.Purge(ctx, n.NRS, entries, n.fronts)
	return result.Under(n.profile.Load().waiting), err
}

// fronts returns the nodes that are known here to serve clients. An egress
// that lacks a purge does no harm, since each query says what its ingress has applied.
func (n *Node) fronts() (names []transport.NodeName) {
	if n.Gateway != nil {
		names = append(names, n.env.Name)
	}
	if n.Mesh == nil {
		return names
	}
	for name, route := range n.Mesh.Table().Routes {
		if route.Role == routing.Ingress || route.Role == routing.Router && route.Combined {
			names = append(names, name)
		}
	}
	return names
}

// Home returns, at an ingress, the home of one chunk of a URL.
func (n *Node) Home(url string, index int64) transport.NodeName { return n.tracer.Home(url, index) }

// Trace fetches a URL, and tells how that went.
func (n *Node) Trace(ctx context.Context, url string, header manifest.Header) (*trace.Report, error) {
	if n.tracer.Gateway == nil {
		return nil, errors.New("only an ingress can trace; use the admin address of one")
	}
	return n.tracer.Run(ctx, url, header)
}

// Drain turns new work away, and waits for the rest or the end of ctx.
func (n *Node) Drain(ctx context.Context) {
	n.draining.Store(true)
	together(ctx, n.httpDrains)
	for _, drain := range slices.Backward(n.drains) {
		drain(ctx)
	}
}

// Close stops the node at once.
func (n *Node) Close() {
	n.once.Do(func() {
		n.draining.Store(true)
		n.expire()
		n.tasks.Close()
		for _, stop := range slices.Backward(n.closes) {
			stop()
		}
	})
}
