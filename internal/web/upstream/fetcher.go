// Package upstream asks HTTP: it builds manifests from an upstream's responses
// and fills chunks from their bodies. The egress uses it toward origins, and
// the edge toward ingresses. It knows nothing of faces or sealing.
package upstream

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/flight"
	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/sharing"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// HandoverBytes holds chunks that have been cut, until they are delivered.
	HandoverBytes = 96 << 20
	handoverFor   = 30 * time.Second
	// maxVariants bounds the variants of one URL that are stored in an hour.
	maxVariants = 256
	knownURLs   = 200_000
)

// Packer turns the content of one chunk into its segments, in order.
type Packer func(span chunker.Span, content []byte) blob.Segment

// Options configure a fetcher.
type Options struct {
	Catalog *catalog.Catalog
	// Pack starts the segments of one chunk.
	Pack func(id manifest.ID, compress bool) Packer
	// ChunkSize is for new manifests. Zero means the default.
	ChunkSize int64
	// Storage, if not nil, returns that of a typical router, and lets the size of chunks adapt.
	Storage func() int64
	// Sequential never leaves a slow response for parallel ranges.
	Sequential bool
	// Relays says that the upstream is an ingress, whose notes count and whose headers are shaped already.
	Relays bool
	// Stamp, if not nil, returns headers to add to each request as it is sent.
	Stamp func(*message.Request) manifest.Header
	// Answered, if not nil, is told the upstream's usual round trip after each cacheable request.
	Answered func(time.Duration)
}

// Fetcher is safe for concurrent use.
type Fetcher struct {
	Options
	node     env.Node
	sites    atomic.Pointer[sites]
	flights  flight.Group[manifest.ID, message.Answer]
	pending  blob.Table[struct{}]
	handover *store.Memory
	// The first chunk of an object has an eager cutter, since a client waits for its first byte.
	cutter, firstCutter chunker.Cutter
	tasks               *env.Tasks
	// made lists, by URL without scheme, the variants that were stored lately.
	made *recent.Map[manifest.ID, variants]
	// duplicates lists, by URL, the large objects whose chunks a new variant may share.
	duplicates *recent.Map[manifest.ID, []*duplicate]
	// shortcuts holds, by version, the URL elsewhere to which the origin has last redirected.
	shortcuts *recent.Map[manifest.Version, string]
	// guardsHead says, by URL, when the origin has last refused a HEAD without credentials.
	guardsHead *recent.Map[manifest.ID, time.Time]
	// refused says when the origin has last answered 503 for a manifest.
	refused *recent.Map[manifest.ID, time.Time]
	// overdue holds the revalidations that nobody waits for any more. Each reports an error once it has ended.
	overdue *recent.Map[manifest.ID, func() error]
	// inlined holds, by slot, the versions whose fill has ended in a manifest with the body inside.
	inlined *recent.Map[manifest.ID, manifest.Version]
	// unwanted counts the chunks that are being cut for clients who have left.
	unwanted atomic.Int64
	// roundTrip is the smoothed time to a response's head.
	roundTrip atomic.Int64

	requests *prometheus.CounterVec
	received prometheus.Counter

	mu    sync.Mutex
	fills map[manifest.Version]*fill
}

type sites struct {
	table site.Table
	pools origin.Pools
}

type variants struct {
	since time.Time
	ids   map[manifest.ID]struct{}
}

// New returns a fetcher without sites.
func New(node env.Node, options Options) *Fetcher {
	options.ChunkSize = cmp.Or(options.ChunkSize, manifest.DefaultChunkSize)
	f := &Fetcher{
		Options:  options,
		node:     node,
		tasks:    env.NewTasks(),
		fills:    make(map[manifest.Version]*fill),
		handover: store.NewMemory(HandoverBytes, eviction.LRU),
		made:     recent.New[manifest.ID, variants](knownURLs),
		requests: node.Counter(
			"origin_requests_total",
			"Requests sent upstream, by status class or \"failed\".",
			"code",
		),
		received: node.Counter("origin_bytes_total", "Body bytes received from upstream.").WithLabelValues(),
	}
	f.firstCutter.Eager = true
	f.flights.Lifetime, f.flights.ForFollowers = node.Lifetime, message.Answer.ForFollowers
	f.duplicates = recent.New[manifest.ID, []*duplicate](knownDuplicates)
	f.shortcuts = recent.New[manifest.Version, string](knownShortcuts)
	f.guardsHead = recent.New[manifest.ID, time.Time](knownDuplicates)
	f.refused = recent.New[manifest.ID, time.Time](knownDuplicates)
	f.overdue = recent.New[manifest.ID, func() error](knownDuplicates)
	f.inlined = recent.New[manifest.ID, manifest.Version](knownShortcuts)
	f.sites.Store(new(sites))
	return f
}

// SetSites replaces the sites. On an error the old ones stay.
func (f *Fetcher) SetSites(list site.List) error {
	table := site.NewTable(list)
	pools, err := origin.NewPools(f.node, table, f.sites.Load().pools)
	if err != nil {
		return err
	}
	f.sites.Swap(&sites{table, pools}).pools.Close()
	return nil
}

// Close ends all fills.
func (f *Fetcher) Close() {
	f.mu.Lock()
	fills := f.fills
	f.fills = nil
	f.mu.Unlock()
	for _, o := range fills {
		o.die(context.Canceled)
		o.timer.Stop()
	}
	f.tasks.Close()
	f.sites.Load().pools.Close()
}

func (f *Fetcher) pool(req *message.Request) (*origin.Pool, error) {
	current := f.sites.Load()
	s, err := current.table.Chosen(req)
	return current.pools[s], err
}

// askShared sends a request whose response others may get.
func (f *Fetcher) askShared(
	ctx context.Context, pool *origin.Pool, req *message.Request, turn origin.Turn,
) (*message.Response, error) {
	req = req.WithHeader(message.ForSharing(req.Header, pool.Site.KeyedHeaders()))
	if !f.Relays { // an origin might repeat what is not in the key
		req.Target, req.Rewritten = site.WithoutCMCD(req.Target), site.WithoutCMCD(req.Rewritten)
	}
	began := time.Now()
	resp, err := f.ask(ctx, pool, req, turn)
	if err == nil && f.Answered != nil {
		change := (int64(time.Since(began)) - f.roundTrip.Load()) / 32
		f.Answered(time.Duration(f.roundTrip.Add(change)))
	}
	return resp, err
}

// pass sends a request whose response is for one client.
func (f *Fetcher) pass(ctx context.Context, pool *origin.Pool, req *message.Request) (*message.Response, error) {
	resp, err := f.ask(ctx, pool, req, 0)
	if err == nil {
		resp.Header = sharing.Header(f.exchangeOf(pool, req, resp))
	}
	return resp, err
}

// exchangeOf describes a response that has just come.
func (f *Fetcher) exchangeOf(pool *origin.Pool, req *message.Request, resp *message.Response) sharing.Exchange {
	now := time.Now()
	return sharing.Exchange{
		Site: pool.Site, Request: req, Redirects: resp.Redirects, Status: resp.Status, Header: resp.Header,
		RequestTime: now, ResponseTime: now, Relayed: f.Relays,
	}
}

// ask sends one request, and counts it. The response's headers are still the origin's.
func (f *Fetcher) ask(
	ctx context.Context,
	pool *origin.Pool,
	req *message.Request,
	turn origin.Turn,
) (*message.Response, error) {
	if f.Stamp != nil {
		req = req.WithHeader(slices.Concat(req.Header, f.Stamp(req)))
	}
	resp, err := pool.Do(ctx, req, turn)
	if err != nil {
		if message.AsFailure(err).Status >= 500 { // else it was refused here
			f.requests.WithLabelValues("failed").Inc()
		}
		return nil, err
	}
	f.node.Log.Debug().
		Stringer("request", &req.ID).
		Str("range", req.Header.Get("Range")).
		Int("status", resp.Status).
		Msg("asked upstream")
	f.requests.WithLabelValues(strconv.Itoa(resp.Status/100) + "xx").Inc()
	if !f.Relays {
		noteTarget(resp)
	}
	resp.Body = &countedBody{ReadCloser: resp.Body, fetcher: f, req: req, site: f.node.Traffic.Of(req.Host)}
	return resp, nil
}

// Exchange passes a request on as it is. An unsafe one that succeeds
// invalidates what it names.
func (f *Fetcher) Exchange(ctx context.Context, req *message.Request) (*message.Response, error) {
	pool, err := f.pool(req)
	if err != nil {
		return nil, err
	}
	resp, err := f.pass(ctx, pool, req)
	if err != nil {
		return nil, err
	}
	for _, target := range httpcache.Invalidated(req.Method, req.Host, req.Target, resp.Status, resp.Header) {
		for _, url := range f.sites.Load().table.Keys(req.Host, target) {
			f.Catalog.Invalidate(url)
			if f.made.Delete(manifest.URLID(url)) {
				f.Catalog.Feed.Changed(url)
			}
		}
	}
	return resp, nil
}

// Logout closes the connections that are kept for a caller.
func (f *Fetcher) Logout(caller message.Caller) {
	for _, pool := range f.sites.Load().pools {
		pool.Logout(caller)
	}
}

// admitVariant notes that a manifest is about to be stored, and reports false
// if its URL has too many variants.
func (f *Fetcher) admitVariant(m *manifest.Manifest, id manifest.ID) (admitted bool) {
	f.made.Update(manifest.URLID(purge.WithoutScheme(m.URL)), func(v variants) variants {
		admitted = id == manifest.URLID(m.URL)
		if admitted {
			return v
		}
		if time.Since(v.since) > time.Hour {
			v = variants{time.Now(), make(map[manifest.ID]struct{})}
		}
		_, admitted = v.ids[id]
		if !admitted && len(v.ids) < maxVariants-1 {
			v.ids[id], admitted = struct{}{}, true
		}
		return v
	})
	return admitted
}
