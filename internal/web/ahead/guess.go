// Package ahead fetches what clients are likely to ask for next. It watches the requests that pass a gateway, asks
// the predictors of the package prefetch, and sends each guess down the gateway's own path. It knows nothing of
// servers or of the network.
package ahead

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// maxGuesses bounds those in progress.
	maxGuesses   = 128
	guessTimeout = time.Minute
	// MaxGuessed is how much of one segment is fetched ahead.
	MaxGuessed = 16 << 20
	// rememberedGuesses is for how many versions a trace can tell that they were fetched ahead.
	rememberedGuesses = 16384
)

// ErrNoRoom ends a guess for which memory, or its client's rate limit, has no room.
var ErrNoRoom = errors.New("there is no room for what a guess would fetch")

// Path is the way that a gateway's requests take.
type Path interface {
	Plan(req *message.Request) (site.Plan, error)
	// ServeNobody answers a request that has no client. Guess is nil for a poll.
	ServeNobody(ctx context.Context, req *message.Request, guess *Guess) error
}

// Options are the parts of the gateway that a prefetcher shares.
type Options struct {
	Path    Path
	Catalog *catalog.Catalog
	// Held is the memory that responses hold, and Budget its bound.
	Held   *fair.Shares
	Budget int64
	// OnlyReads is for an edge, which reads playlists to send their segments to the ingress that has seen them.
	OnlyReads bool
}

// predictor is what has made a guess.
type predictor int

const (
	byRun predictor = iota
	byPlaylist
	byHint
)

// Guess is a request that the gateway makes in a client's name.
type Guess struct {
	prefetch.Guess
	by     predictor
	credit *prefetch.Credit
	live   bool
}

func (g *Guess) holdFor() time.Duration {
	if g.by == byRun {
		return holdRange
	}
	return holdSegment
}

// Prefetcher takes the guesses of all predictors, and owns their budgets.
type Prefetcher struct {
	*Reserve
	tasks   *env.Tasks
	runs    *recent.Map[manifest.Version, prefetch.Runs]
	streams prefetch.Streams
	// credits are by the label of a site.
	credits  *recent.Map[string, *prefetch.Credit]
	versions *recent.Map[manifest.Version, struct{}]
	// tapping counts the playlists that are being read.
	tapping atomic.Int64

	mu      sync.Mutex
	running map[prefetch.Key]struct{}
	polling map[manifest.ID]struct{}
}

// New returns a prefetcher that knows no playlist yet.
func New(node env.Node, options Options) *Prefetcher {
	const objects, sites = 8192, 16384
	p := &Prefetcher{
		Reserve: newReserve(node, options), tasks: env.NewTasks(),
		runs:     recent.New[manifest.Version, prefetch.Runs](objects),
		credits:  recent.New[string, *prefetch.Credit](sites),
		versions: recent.New[manifest.Version, struct{}](rememberedGuesses),
		running:  make(map[prefetch.Key]struct{}), polling: make(map[manifest.ID]struct{}),
	}
	node.Gauge("prefetch_guesses", "Guesses in progress, and playlists that are being read.", nil, func() float64 {
		p.mu.Lock()
		defer p.mu.Unlock()
		return float64(len(p.running)) + float64(p.tapping.Load())
	})
	return p
}

// Close ends the guesses, and drops what they have brought.
func (p *Prefetcher) Close() {
	p.tasks.Close()
	p.close()
}

// Fetched reports whether some of a version has lately been fetched ahead.
func (p *Prefetcher) Fetched(version manifest.Version) bool {
	_, found := p.versions.Get(version)
	return found
}

// HoldObject takes the manifest that a guess has brought, and reports whether there was room.
func (p *Prefetcher) HoldObject(id manifest.ID, o *catalog.Object, by *Guess) bool {
	p.versions.Set(o.Version, struct{}{})
	return !o.Provisional() && p.holdObject(id, o.Clone(), by)
}

// ExpectChunk has a chunk held once it has come. If the room has just gone, it goes to the cache like any other.
func (p *Prefetcher) ExpectChunk(o *catalog.Object, index int64, by *Guess) {
	cost := o.ChunkLength(index)
	if cost < 0 {
		cost = o.ChunkSize
	}
	p.expect(o.ChunkID(index), cost, by)
	p.versions.Set(o.Version, struct{}{})
}

func (p *Prefetcher) creditOf(s *site.Policy) (credit *prefetch.Credit) {
	p.credits.Update(s.Label(), func(known *prefetch.Credit) *prefetch.Credit {
		credit = cmp.Or(known, new(prefetch.Credit))
		return credit
	})
	return credit
}

// start fetches what a client is likely to ask for after a request, unless that is at hand or a budget is used up.
// A guess stays on the client's host, so it is made only if that gives the link's own key.
func (p *Prefetcher) start(cause *message.Request, by predictor, guesses ...prefetch.Guess) {
	for _, next := range guesses {
		next.Host = cause.Host
		req := likeRequest(cause, next.Link, message.Guess)
		plan, err := p.options.Path.Plan(req)
		wanted := err == nil && manifest.URLID(plan.URL) == next.ID && plan.Prefetches() && !plan.Bypasses(req.Header)
		if !wanted || p.atHand(plan.Key, next.Range, req.Header) {
			continue
		}
		g := &Guess{Guess: next, by: by, credit: p.creditOf(plan.Policy)}
		g.live = p.streams.KindOf(next.Key()) == prefetch.Live
		if p.HasRoom(manifest.DefaultChunkSize) && g.credit.Allows() && p.begin(next.Key()) {
			p.tasks.Go(func(ctx context.Context) { p.run(ctx, g, req) })
		}
	}
}

func (p *Prefetcher) atHand(key string, part httpcache.Range, header manifest.Header) bool {
	known, base := p.options.Catalog, manifest.URLID(key)
	o, id := known.Peek(key, base, header)
	if o == nil {
		_, o = p.Find(base, message.Guess)
	}
	switch {
	case o == nil:
		return known.OnDisk(id) || known.Solo(id) != catalog.NotSolo
	case o.AlwaysAsks():
		return true // a guess would gain nothing
	case o.Age(time.Now()) >= o.Policy.Lifetime:
		return false
	case o.IsInline() || o.Status != 200:
		return true
	}
	end := min(cmp.Or(part.End, o.Length), o.Length, part.Start+MaxGuessed)
	for index := part.Start / o.ChunkSize; index*o.ChunkSize < end; index++ {
		if !p.hasChunk(o.ChunkID(index)) {
			return false
		}
	}
	return true
}

func (p *Prefetcher) hasChunk(id manifest.ID) bool {
	if b := p.options.Catalog.InMemory(id); b != nil {
		b.Release()
		return true
	}
	return p.has(id) || p.options.Catalog.OnDisk(id)
}

func (p *Prefetcher) begin(key prefetch.Key) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, running := p.running[key]; running || len(p.running) >= maxGuesses {
		return false
	}
	p.running[key] = struct{}{}
	return true
}

// likeRequest returns a request for a link, with the headers of a client that do not belong to its own request.
func likeRequest(cause *message.Request, link playlist.Link, purpose message.Purpose) *message.Request {
	header := httpcache.ForWhole(cause.Header).Without(
		"Cache-Control", "Pragma", "Priority", "Traceparent", "Tracestate", "Sec-Purpose", message.RequestIDHeader,
		message.PurgeHeader,
		message.ConnectionHeader, "CMCD-Request", "CMCD-Object", "CMCD-Status", "CMCD-Session",
	).With("Sec-Purpose", "prefetch")
	if link.Range.End > 0 {
		header = header.With("Range", link.Range.Header())
	}
	return &message.Request{
		Method: "GET", Scheme: cause.Scheme, Host: link.Host, Target: link.Target, Header: header,
		ID: transport.NewRequestID(), Peer: cause.Peer, Version: cause.Version, Purpose: purpose,
	}
}

func (p *Prefetcher) run(ctx context.Context, g *Guess, req *message.Request) {
	err := p.ask(ctx, req, g)
	p.mu.Lock()
	delete(p.running, g.Key())
	p.mu.Unlock()
	if err != nil && !errors.Is(err, ErrNoRoom) {
		g.credit.Spend()
		p.streams.Failed(g.Key())
	}
}

func (p *Prefetcher) ask(ctx context.Context, req *message.Request, g *Guess) error {
	ctx, cancel := context.WithTimeout(ctx, guessTimeout)
	defer cancel()
	return p.options.Path.ServeNobody(ctx, req, g)
}
