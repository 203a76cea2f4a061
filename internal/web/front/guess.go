package front

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/recent"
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
	// maxGuessed is how much of one segment is fetched ahead.
	maxGuessed = 16 << 20
	// rememberedGuesses is for how many versions a trace can tell that they were fetched ahead.
	rememberedGuesses = 16384
)

var errNoRoom = errors.New("there is no room for what a guess would fetch")

// predictor is what has made a guess.
type predictor int

const (
	byRun predictor = iota
	byPlaylist
	byHint
)

// guess is a request that the gateway makes in a client's name.
type guess struct {
	prefetch.Guess
	by     predictor
	credit *prefetch.Credit
	live   bool
}

func (g *guess) holdFor() time.Duration {
	if g.by == byRun {
		return holdRange
	}
	return holdSegment
}

// prefetcher takes the guesses of all predictors, and owns their budgets.
type prefetcher struct {
	gateway  *Gateway
	reserve  *reserve
	runs     *recent.Map[manifest.Version, prefetch.Runs]
	streams  prefetch.Streams
	credits  *recent.Map[*site.Policy, *prefetch.Credit]
	versions *recent.Map[manifest.Version, struct{}]
	// tapping counts the playlists that are being read.
	tapping atomic.Int64

	mu      sync.Mutex
	running map[prefetch.Key]struct{}
	polling map[manifest.ID]struct{}
}

func newPrefetcher(g *Gateway) *prefetcher {
	const objects, sites = 8192, 16384
	p := &prefetcher{
		gateway: g, reserve: newReserve(g),
		runs:     recent.New[manifest.Version, prefetch.Runs](objects),
		credits:  recent.New[*site.Policy, *prefetch.Credit](sites),
		versions: recent.New[manifest.Version, struct{}](rememberedGuesses),
		running:  make(map[prefetch.Key]struct{}), polling: make(map[manifest.ID]struct{}),
	}
	g.node.Gauge("prefetch_guesses", "Guesses in progress, and playlists that are being read.", nil, func() float64 {
		p.mu.Lock()
		defer p.mu.Unlock()
		return float64(len(p.running)) + float64(p.tapping.Load())
	})
	return p
}

// Prefetched reports whether this gateway has lately fetched some of a version ahead of its clients.
func (g *Gateway) Prefetched(version manifest.Version) bool {
	_, found := g.ahead.versions.Get(version)
	return found
}

func (p *prefetcher) creditOf(s *site.Policy) (credit *prefetch.Credit) {
	p.credits.Update(s.Whole(), func(known *prefetch.Credit) *prefetch.Credit {
		credit = cmp.Or(known, new(prefetch.Credit))
		return credit
	})
	return credit
}

// start fetches what a client is likely to ask for after a request, unless that is at hand or a budget is used up.
func (p *prefetcher) start(cause *message.Request, by predictor, guesses ...prefetch.Guess) {
	table := p.gateway.Sites()
	for _, next := range guesses {
		s, err := table.Route(next.Host, next.Target)
		if err != nil || next.Host != cause.Host || !s.Prefetches() || s.Bypasses(cause.Header) {
			continue
		}
		if p.atHand(keyOf(cause.Scheme, s, next.Link), next, cause.Header) {
			continue
		}
		g := &guess{Guess: next, by: by, credit: p.creditOf(s)}
		g.live = p.streams.KindOf(next.Key()) == prefetch.Live
		if p.reserve.hasRoom(manifest.DefaultChunkSize) && g.credit.Allows() && p.begin(next.Key()) {
			req := likeRequest(cause, next.Link, message.Guess)
			p.gateway.tasks.Go(func(ctx context.Context) { p.run(ctx, g, req) })
		}
	}
}

// keyOf returns the URL under which a link is cached.
func keyOf(scheme string, s *site.Policy, link playlist.Link) string {
	return scheme + "://" + link.Host + s.CacheKey.Target(link.Target)
}

func (p *prefetcher) atHand(url string, next prefetch.Guess, header manifest.Header) bool {
	known := p.gateway.Catalog
	o, id := known.Peek(url, next.ID, header)
	if o == nil {
		_, o = p.reserve.find(next.ID, message.Guess)
	}
	switch {
	case o == nil:
		return known.OnDisk(id) || known.Solo(id)
	case o.AlwaysAsks():
		return true // a guess would gain nothing
	case o.Age(time.Now()) >= o.Policy.Lifetime:
		return false
	case o.IsInline() || o.Status != 200:
		return true
	}
	end := min(cmp.Or(next.Range.End, o.Length), o.Length, next.Range.Start+maxGuessed)
	for index := next.Range.Start / o.ChunkSize; index*o.ChunkSize < end; index++ {
		if !p.hasChunk(o.ChunkID(index)) {
			return false
		}
	}
	return true
}

func (p *prefetcher) hasChunk(id manifest.ID) bool {
	if b := p.gateway.Catalog.InMemory(id); b != nil {
		b.Release()
		return true
	}
	return p.reserve.has(id) || p.gateway.Catalog.OnDisk(id)
}

func (p *prefetcher) begin(key prefetch.Key) bool {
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
		"Cache-Control", "Pragma", "Priority", "Traceparent", "Tracestate", "Sec-Purpose", RequestIDHeader, PurgeHeader,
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

func (p *prefetcher) run(ctx context.Context, g *guess, req *message.Request) {
	err := p.ask(ctx, req, g)
	p.mu.Lock()
	delete(p.running, g.Key())
	p.mu.Unlock()
	if err != nil && !errors.Is(err, errNoRoom) {
		g.credit.Spend()
		p.streams.Failed(g.Key())
	}
}

// ask sends a guess or a poll down the path of every request, and drops the response.
func (p *prefetcher) ask(ctx context.Context, req *message.Request, g *guess) error {
	ctx, cancel := context.WithTimeout(ctx, guessTimeout)
	defer cancel()
	x := &call{gateway: p.gateway, req: req, responder: nobody{}, settings: p.gateway.settings.Load(), guess: g}
	x.Began = time.Now()
	err := x.serveAhead(ctx)
	x.finishTap(err)
	if err != nil {
		p.gateway.node.Log.Debug().Stringer("request", &req.ID).Err(err).Msg("a request ahead of its clients failed")
	}
	return err
}

// serveAhead is serve without the ways around the cache.
func (x *call) serveAhead(ctx context.Context) error {
	x.believeProxies()
	if err := x.admit(ctx); err != nil {
		return err
	}
	if !x.match.Answer().IsZero() || !x.Site.Prefetches() {
		return message.ErrUnwanted
	}
	f, resp, err := x.usableManifest(ctx)
	switch {
	case err != nil:
		return err
	case resp != nil && resp.Status == 200: // a polled playlist that may not be stored
		return x.relay(ctx, resp)
	case resp != nil:
		return errors.Join(message.ErrUnwanted, resp.Body.Close())
	case x.guess == nil:
		return x.respond(ctx, f)
	case !mayGuessFrom(f.Object):
		return errors.New("the object is not one to fetch ahead")
	}
	if x.guess.by == byPlaylist {
		x.gateway.ahead.start(x.req, byPlaylist, x.gateway.ahead.streams.Succeeded(x.guess.Key())...)
	}
	return x.respond(ctx, f)
}

// keepGuessed holds a guess's manifest in the reserve. A body inside it reaches the cache only when it is used.
func (x *call) keepGuessed(id manifest.ID, answer message.Answer) {
	answer.Pin()
	o := answer.Object
	held := o != nil && !o.Provisional() && x.gateway.ahead.reserve.holdObject(x.base, o, x.guess)
	if o != nil {
		x.gateway.ahead.versions.Set(o.Version, struct{}{})
	}
	if !held || !o.IsInline() {
		x.gateway.keep(id, answer)
	}
}

// fromReserve returns the manifest that a guess has fetched for this request, or else what the catalog had.
func (x *call) fromReserve(own found) found {
	_, o := x.gateway.ahead.reserve.find(x.base, x.req.Purpose)
	if o == nil || o.URL != x.url || !httpcache.Matches(x.req.Header, o.Manifest) {
		return own
	}
	if own.Object != nil && own.Stamp() >= o.Stamp() {
		return own
	}
	if x.req.Purpose == message.ForClient {
		x.gateway.Catalog.Put(own.id, o)
	}
	return found{Object: o, id: own.id}
}

// nobody is the client of a guess.
type nobody struct{}

func (nobody) Head(int, int64, ...manifest.Header) {}
func (nobody) Write(p []byte) (int, error)         { return len(p), nil }
func (nobody) Flush() error                        { return nil }
func (nobody) Abort()                              {}

func (nobody) Offer(parts [][]byte) (n int, err error) {
	for _, part := range parts {
		n += len(part)
	}
	return n, nil
}

func (nobody) Switch(*message.Response, manifest.Header) (int64, error) {
	return 0, message.ErrNoSwitch
}
