// Package front answers HTTP from manifests and chunks. It depends on no
// server library, and does not know whether its source is the ICN or an HTTP
// upstream, so the ingress and the edge share one set of caching rules.
package front

import (
	"cmp"
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/base/flight"
	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/web/ahead"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// DefaultBudget is the memory for chunks on their way to clients.
const DefaultBudget = 256 << 20

// Source is where a gateway gets what its catalog lacks. Each context governs
// only its call: a response's body lives until it is closed.
type Source interface {
	Manifest(ctx context.Context, q *message.Query) (message.Answer, error)
	// Finished waits for the finished form of m, which lives under id.
	Finished(
		ctx context.Context,
		id manifest.ID,
		m *manifest.Manifest,
		req *message.Request,
	) (*manifest.Manifest, error)
	// Chunks starts on one response. BrandNew says that m has just been made.
	Chunks(m *manifest.Manifest, req *message.Request, brandNew bool) Puller
	Exchange(ctx context.Context, url string, req *message.Request) (*message.Response, error)
	// Logout closes the upstream connection that is kept for a caller, on the way that url picks.
	Logout(ctx context.Context, url string, caller message.Caller)
}

// Piece is a chunk or, if Limit is not zero, at least so many of its bytes from First.
type Piece struct{ Index, First, Limit int64 }

// Puller gets the chunks of one response.
type Puller interface {
	// Pull starts the blob with the first verified segment, and appends the rest.
	Pull(ctx context.Context, piece Piece, into *blob.Blob) error
}

// Responder is a server's side of one response.
type Responder interface {
	// Head holds the head back until the first write or Flush. Length may be
	// manifest.UnknownLength. A bodiless response only states it.
	Head(status int, length int64, header ...manifest.Header)
	// Offer writes as many of the bytes as it can without waiting.
	Offer(parts [][]byte) (int, error)
	Write(p []byte) (int, error)
	Flush() error
	// Abort makes the response fail in a way that the client can't miss.
	Abort()
	// Switch sends a 101, and relays both ways until either side is done.
	Switch(resp *message.Response, header manifest.Header) (int64, error)
}

// Settings are what a reload may change.
type Settings struct {
	Sites site.List
	// Trusted are the edges whose Forwarded and X-Forwarded-* are believed.
	Trusted []units.Network
	// LoopID names this tier in CDN-Loop.
	LoopID string
	// PurgeFrom may send PURGE, and Proxies start each connection with a PROXY header.
	PurgeFrom, Proxies []units.Network
}

type settings struct {
	Settings
	table site.Table
	since time.Time
}

// Options are the parts of a gateway.
type Options struct {
	Source  Source
	Catalog *catalog.Catalog
	// Edge gateways name themselves iecdn-edge, and their own cache "edge".
	Edge bool
	// Budget bounds the memory of chunks on their way to clients.
	Budget int64
	// Access, if not nil, is told of every request.
	Access func(*message.Request, *Outcome)
	// FormerKeys, if not nil, says whether the source may hold objects under the keys of an earlier release.
	FormerKeys func() routing.NetworkKeys
	// Purge carries out a PURGE request.
	Purge func(context.Context, []purge.Entry) (purgefeed.Result, error)
}

// Gateway answers requests. It is safe for concurrent use.
type Gateway struct {
	Options
	node      env.Node
	name, via string
	settings  atomic.Pointer[settings]
	flights   flight.Group[flightKey, message.Answer]
	pending   blob.Table[struct{}]
	// held is the bytes of chunks that responses hold on to.
	held    fair.Shares
	tasks   *env.Tasks
	metrics metrics
	limits  *recent.Map[limited, *rate.Limiter]
	// unusedKeys are the IDs of former keys under which nothing is stored.
	unusedKeys *recent.Map[manifest.ID, struct{}]
	encoders   encoders
	ahead      *ahead.Prefetcher

	mu         sync.Mutex
	followers  map[manifest.Version]*follower
	refreshing map[manifest.ID]struct{}
	refreshes  fair.Shares
}

// New returns a gateway.
func New(node env.Node, options Options, s Settings) *Gateway {
	options.Budget = cmp.Or(options.Budget, DefaultBudget)
	g := &Gateway{
		Options: options, node: node, name: "iecdn", tasks: env.NewTasks(),
		followers: make(map[manifest.Version]*follower), refreshing: make(map[manifest.ID]struct{}),
	}
	if options.Edge {
		g.name = "iecdn-edge"
	}
	g.via, g.metrics = "1.1 "+g.name, newMetrics(g)
	g.limits = recent.New[limited, *rate.Limiter](limitedClients)
	g.unusedKeys = recent.New[manifest.ID, struct{}](rememberedKeys)
	g.ahead = ahead.New(node, ahead.Options{
		Path: g, Catalog: g.Catalog, Held: &g.held, Budget: g.Budget, OnlyReads: g.Edge,
	})
	g.flights.Lifetime, g.flights.ForFollowers = node.Lifetime, message.Answer.ForFollowers
	g.Configure(s)
	return g
}

// Configure replaces the settings for requests from now on.
func (g *Gateway) Configure(s Settings) {
	s.LoopID = cmp.Or(s.LoopID, g.name)
	sites := s.Sites
	if g.Edge {
		sites = sites.ForEdge()
	}
	g.settings.Store(&settings{s, site.NewTable(sites), time.Now()})
}

// IsProxy reports whether a peer starts each connection with a PROXY header.
func (g *Gateway) IsProxy(peer netip.Addr) bool { return among(g.settings.Load().Proxies, peer) }

// Sites returns the current sites.
func (g *Gateway) Sites() site.Table { return g.settings.Load().table }

// Close ends the background work. Stop the servers first.
func (g *Gateway) Close() {
	g.tasks.Close()
	g.ahead.Close()
}

// Prefetched reports whether this gateway has lately fetched some of a version ahead of its clients.
func (g *Gateway) Prefetched(version manifest.Version) bool { return g.ahead.Fetched(version) }

// Refuse answers a request that a server could not read or will not accept.
func (g *Gateway) Refuse(req *message.Request, w Responder, why *message.Failure) {
	x := g.newCall(req, w)
	x.Client, x.Err = req.Peer, why
	x.fail(context.Background())
	g.record(req, &x.Outcome)
}
