package node

import (
	"cmp"
	"context"
	"net"
	"sync"

	"github.com/iecdn/iecdn/cdnedge"
	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/egress"
	"github.com/iecdn/iecdn/ingress"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
)

// openCatalog starts the cache that is before clients or origins. Disks may be nil.
func (n *Node) openCatalog(c *config.Config, disks store.Disks) *catalog.Catalog {
	if n.NRS != nil {
		options := purgefeed.Options{Dir: n.dataDir}
		if n.Group != nil {
			options.Joining = n.Group.Joining
		}
		n.Feed = purgefeed.Follow(n.env, n.NRS, options)
		n.closes = append(n.closes, n.Feed.Close)
	}
	n.env.PublishTraffic(c.Role == config.Edge)
	var large store.Store
	if disks != nil {
		large = disks
	}
	cat := catalog.New(int64(c.FrontCache()), large, n.Feed)
	tier := "memory"
	if c.Role == config.Node {
		tier = "front"
	}
	store.Report(n.env, tier, cat.Usage)
	n.Catalog, n.Store = cat, cat.Chunks
	n.closes = append(n.closes, cat.Close)
	return cat
}

func (n *Node) startCodec(c *config.Config) (err error) {
	n.codec, err = chunker.NewCodec(n.ownKeys.contentKeys(c)...)
	n.reloads = append(n.reloads, func(c *config.Config) error { return n.codec.SetKeys(n.ownKeys.contentKeys(c)...) })
	return err
}

// openGateway starts what an ingress and an egress have in common.
func (n *Node) openGateway(c *config.Config, role routing.Role, listen units.Address) error {
	if err := n.startCodec(c); err != nil {
		return err
	}
	n.openCatalog(c, n.openDisks())
	return n.joinMesh(c, role, listen)
}

func (n *Node) startEgress(c *config.Config) error {
	if err := n.openGateway(c, routing.Egress, c.Listen); err != nil {
		return err
	}
	return n.runEgress(c, n.Catalog)
}

func (n *Node) runEgress(c *config.Config, cat *catalog.Catalog) error {
	part := n.env
	if c.Role == config.Node {
		part.Name = routing.EgressOf(part.Name)
	}
	e, err := egress.New(part, egress.Options{
		Mesh: n.Mesh, Codec: n.codec, Catalog: cat, Sites: c.Sites, ChunkSize: int64(c.ChunkSize),
		AdaptsChunks: c.AdaptsChunks, Strategies: n.strategies(c, nil),
	})
	if err != nil {
		return err
	}
	n.egress = e
	n.closes = append(n.closes, e.Close, n.Mesh.Close)
	n.reloads = append(n.reloads, func(c *config.Config) error { return e.SetSites(c.Sites) })
	return nil
}

func (n *Node) startIngress(c *config.Config) error {
	if err := n.openGateway(c, routing.Ingress, ""); err != nil {
		return err
	}
	n.drains = nil // no interest comes this way
	if n.NRS != nil && c.Strategy.Resolves() {
		n.joinDomains(c, nil)
	}
	return n.runIngress(c, n.Catalog)
}

func (n *Node) runIngress(c *config.Config, cat *catalog.Catalog) error {
	options := ingress.Options{Mesh: n.Mesh, Codec: n.codec, Strategies: n.strategies(c, nil), Pool: c.Pool}
	if n.Domains != nil {
		options.Resolver = n.Domains.Resolver(c.ResolveAtOnce)
	}
	if c.Role == config.Node {
		options.Router, options.Fetch = n.router, n.egress.Fetch
	}
	source := ingress.New(n.env, options)
	n.closes = append(n.closes, source.Close)
	n.ingress = source
	n.ready = source.Readiness
	err := n.serveHTTP(c, source, cat)
	n.tracer = trace.Ingress{
		Name: n.env.Name, Gateway: n.Gateway, Mesh: n.Mesh,
		Resolver: options.Resolver, Home: source.Home, Egress: source.Egress,
	}
	return err
}

func (n *Node) startEdge(c *config.Config) error {
	cat := n.openCatalog(c, n.openDisks())
	source := cdnedge.NewSource(n.env, cat)
	n.closes = append(n.closes, source.Close)
	n.reloads = append(n.reloads, func(c *config.Config) error { return source.Configure(c.Ingresses, c.Sites) })
	if err := source.Configure(c.Ingresses, c.Sites); err != nil {
		return err
	}
	return n.serveHTTP(c, source, cat)
}

func (n *Node) serveHTTPS(c *config.Config) error {
	secure, err := cdnedge.ListenSecure(string(c.ListenTLS), n.Gateway, serverOptions(c), c.Secrets.Certificates)
	if err != nil {
		return err
	}

	n.SecureAddr = secure.Addr()
	n.Addr = cmp.Or(n.Addr, n.SecureAddr)
	n.closes = append(n.closes, secure.Close)
	n.httpDrains = append(n.httpDrains, secure.Drain)
	return n.startCertificates(c, secure)
}

func together(ctx context.Context, drains []func(context.Context)) {
	var wg sync.WaitGroup
	for _, drain := range drains {
		wg.Go(func() { drain(ctx) })
	}
	wg.Wait()
}

func serverOptions(c *config.Config) http1.Options {
	return http1.Options{
		MaxConnections: c.MaxConnections, Timeouts: c.ClientTimeouts, AlsoPlain: c.Listen == c.ListenTLS,
	}
}

func (n *Node) serveHTTP(c *config.Config, source front.Source, cat *catalog.Catalog) error {
	settings := func(c *config.Config) front.Settings {
		return front.Settings{
			Sites: c.Sites, Trusted: c.TrustedEdges, LoopID: c.CDNID, PurgeFrom: c.PurgeFrom, Proxies: c.ProxyProtocol,
		}
	}
	edge := c.Role == config.Edge
	options := front.Options{
		Purge: n.Purge, Source: source, Catalog: cat, Edge: edge,
		Budget: int64(c.ResponseMemory), Access: n.host.Log.Access(c.Name, edge),
	}
	if n.Mesh != nil {
		options.FormerKeys = func() routing.NetworkKeys { return n.Mesh.Table().Keys }
	}
	n.Gateway = front.New(n.env, options, settings(c))
	n.closes = append(n.closes, n.Gateway.Close)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		n.Gateway.Configure(settings(c))
		return nil
	})
	if c.Listen == c.ListenTLS { // the secure server takes both
		n.Addr = ""
		return n.serveHTTPS(c)
	}
	listener, err := net.Listen("tcp", string(c.Listen))
	if err != nil {
		return err
	}
	server := http1.Serve(listener, n.Gateway, serverOptions(c))
	n.env.Gauge("http_connections", "Open client connections, without TLS.", nil,
		func() float64 { return float64(server.Connections()) })
	n.Addr = server.Addr()
	n.closes = append(n.closes, server.Close)
	n.httpDrains = append(n.httpDrains, server.Drain)
	if c.ListenTLS == "" {
		return nil
	}
	return n.serveHTTPS(c)
}
