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
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
)

func (n *Node) openCatalog(c *config.Config) (*catalog.Catalog, error) {
	if n.NRS != nil {
		n.Feed = purgefeed.Follow(n.env, n.NRS, n.dataDir)
		n.closes = append(n.closes, n.Feed.Close)
	}
	n.env.PublishTraffic(c.Role == config.Edge)
	var large store.Store
	if disk := n.openDisks(); disk != nil {
		large = disk
	}
	cat, err := catalog.New(int64(c.Cache), large, n.Feed)
	if err == nil {
		store.Report(n.env, "memory", cat.Usage)
		n.Catalog = cat
		n.Store = cat.Chunks
		n.closes = append(n.closes, cat.Close)
	}
	return cat, err
}

// openGateway starts what an ingress and an egress have in common.
func (n *Node) openGateway(c *config.Config) (*catalog.Catalog, *chunker.Codec, error) {
	codec, err := chunker.NewCodec(convert[chunker.Key](c.Secrets.ContentKeys)...)
	if err != nil {
		return nil, nil, err
	}
	n.reloads = append(
		n.reloads,
		func(c *config.Config) error { return codec.SetKeys(convert[chunker.Key](c.Secrets.ContentKeys)...) },
	)
	n.codec = codec
	cat, err := n.openCatalog(c)
	if err == nil && c.Role == config.Egress {
		err = n.joinMesh(c, routing.Egress, c.Listen)
	} else if err == nil {
		err = n.joinMesh(c, routing.Ingress, "")
	}
	return cat, codec, err
}

func (n *Node) startEgress(c *config.Config) error {
	cat, codec, err := n.openGateway(c)
	if err != nil {
		return err
	}
	e, err := egress.New(
		n.env,
		egress.Options{
			Mesh:         n.Mesh,
			Codec:        codec,
			Catalog:      cat,
			Sites:        c.Sites,
			ChunkSize:    int64(c.ChunkSize),
			AdaptsChunks: c.AdaptsChunks,
			Strategies:   n.strategies(c, nil),
		},
	)
	if err != nil {
		return err
	}
	n.egress = e
	n.closes = append(n.closes, e.Close, n.Mesh.Close)
	n.reloads = append(n.reloads, func(c *config.Config) error { return e.SetSites(c.Sites) })
	return nil
}

func (n *Node) startIngress(c *config.Config) error {
	cat, codec, err := n.openGateway(c)
	if err != nil {
		return err
	}
	options := ingress.Options{Mesh: n.Mesh, Codec: codec, Strategies: n.strategies(c, nil), Pool: c.Pool}
	if n.NRS != nil && c.Strategy.Resolves() {
		options.Resolver = n.joinDomains(c, nil).Resolver(c.ResolveAtOnce)
	}
	source := ingress.New(n.env, options)
	n.closes = append(n.closes, source.Close)
	n.drains = nil // no interest comes this way
	n.ingress = source
	n.ready = source.Readiness
	err = n.serveHTTP(c, source, cat)
	n.tracer = trace.Ingress{
		Name:     n.env.Name,
		Gateway:  n.Gateway,
		Mesh:     n.Mesh,
		Resolver: options.Resolver,
		Home:     source.Home,
	}
	return err
}

func (n *Node) startEdge(c *config.Config) error {
	cat, err := n.openCatalog(c)
	if err != nil {
		return err
	}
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
	plain := n.drains
	n.SecureAddr = secure.Addr()
	n.Addr = cmp.Or(n.Addr, n.SecureAddr)
	n.closes = append(n.closes, secure.Close)
	n.drains = []func(context.Context){together(append(plain, secure.Drain))}
	return n.startCertificates(c, secure)
}

func together(drains []func(context.Context)) func(context.Context) {
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		for _, drain := range drains {
			wg.Go(func() { drain(ctx) })
		}
		wg.Wait()
	}
}

func serverOptions(c *config.Config) http1.Options {
	return http1.Options{
		MaxConnections: c.MaxConnections,
		Timeouts:       c.ClientTimeouts,
		AlsoPlain:      c.Listen == c.ListenTLS,
	}
}

func (n *Node) serveHTTP(c *config.Config, source front.Source, cat *catalog.Catalog) error {
	settings := func(c *config.Config) front.Settings {
		return front.Settings{
			Sites: c.Sites, Trusted: c.TrustedEdges, LoopID: c.CDNID, PurgeFrom: c.PurgeFrom, Proxies: c.ProxyProtocol,
		}
	}
	edge := c.Role == config.Edge
	n.Gateway = front.New(n.env, front.Options{
		Purge:   n.Purge,
		Source:  source,
		Catalog: cat,
		Edge:    edge,
		Budget:  int64(c.ResponseMemory),
		Access:  n.host.Log.Access(c.Name, edge),
	}, settings(c))
	n.closes = append(n.closes, n.Gateway.Close)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		n.Gateway.Configure(settings(c))
		return nil
	})
	if c.Listen == c.ListenTLS { // the secure server takes both
		return n.serveHTTPS(c)
	}
	listener, err := net.Listen("tcp", string(c.Listen))
	if err != nil {
		return err
	}
	server := http1.Serve(listener, n.Gateway, serverOptions(c))
	n.env.Gauge(
		"http_connections",
		"Open client connections, without TLS.",
		nil,
		func() float64 { return float64(server.Connections()) },
	)
	n.Addr = server.Addr()
	n.closes = append(n.closes, server.Close)
	n.drains = append(n.drains, server.Drain)
	if c.ListenTLS == "" {
		return nil
	}
	return n.serveHTTPS(c)
}
