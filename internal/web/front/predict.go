package front

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// A live playlist is polled at each expiry, or else four times for each segment, within these bounds.
	leastPoll  = 250 * time.Millisecond
	mostPoll   = 2 * time.Second
	maxPolling = 1024
)

// mayGuessFrom reports whether an object is of a kind that a guess could have brought.
func mayGuessFrom(o *catalog.Object) bool {
	return o.Status == 200 && !o.AlwaysAsks() && !o.Rules.Guarded && !o.Rules.NoPrefetch
}

// readsPlaylists reports whether the request may teach the predictors anything. An edge
// reads playlists only to send their segments to the ingress that has seen them.
func (x *call) readsPlaylists() bool {
	return x.req.Method == "GET" && x.req.Tracer == nil && x.Site.Prefetches()
}

// predicts reports whether the request may cause guesses.
func (x *call) predicts() bool {
	return !x.gateway.Edge && x.req.Purpose == message.ForClient && x.readsPlaylists()
}

// key names the request as a playlist would.
func (x *call) key() prefetch.Key {
	key := prefetch.Key{ID: x.base}
	if x.match.Route != "" {
		key.ID, _ = x.idOf(playlist.Link{Host: x.req.Host, Target: x.req.Target})
	}
	if ranges := httpcache.ParseRange(x.req.Header.Get("Range")); len(ranges) == 1 {
		key.Start = ranges[0].First
	}
	return key
}

// lookAhead starts the guesses that follow from a client's read of an object that can be shared.
func (x *call) lookAhead(o *catalog.Object, read prefetch.Read) {
	if !x.predicts() || !mayGuessFrom(o) {
		return
	}
	ahead, key := x.gateway.ahead, prefetch.Key{ID: x.base, Start: read.Start}
	link, hinted := prefetch.Hinted(x.req)
	if hinted {
		x.followHint(link)
	}
	switch kind := ahead.streams.KindOf(key); {
	case kind != prefetch.Unlisted:
		stream := x.view(key, read.Pace)
		if kind == prefetch.Live {
			ahead.watch(stream)
		}
	case hinted && link.Range.End > 0: // the player knows better than a run
	case read.Length() > 0 && read.Length() < o.Length && !o.IsInline() && !o.Provisional():
		x.continueRun(o, read)
	}
}

// lookAheadOfMiss lets a viewer's next segments start before its own has
// been answered, where earlier ones could be shared.
func (x *call) lookAheadOfMiss() {
	if !x.predicts() {
		return
	}
	if key := x.key(); x.gateway.ahead.streams.Proven(key) {
		x.view(key, prefetch.Waiting)
	}
}

// view fetches the segments after one, and returns the ID of their playlist.
func (x *call) view(key prefetch.Key, pace prefetch.Pace) manifest.ID {
	guesses, stream := x.gateway.ahead.streams.View(key, pace, x.req, time.Now())
	x.gateway.ahead.start(x.req, byPlaylist, guesses...)
	return stream
}

func (x *call) followHint(link playlist.Link) {
	if id, ok := x.idOf(link); ok {
		x.gateway.ahead.start(x.req, byHint, prefetch.Guess{Link: link, ID: id})
	}
}

// idOf returns the ID of a link, unless that leads away from this request's site.
func (x *call) idOf(link playlist.Link) (manifest.ID, bool) {
	s, err := x.settings.table.Route(link.Host, link.Target)
	if err != nil || s.Whole() != x.Site.Whole() {
		return manifest.ID{}, false
	}
	return manifest.URLID(keyOf(x.req.Scheme, s, link)), true
}

// continueRun makes a guess of each chunk that the read's run is to be ahead by.
func (x *call) continueRun(o *catalog.Object, read prefetch.Read) {
	ahead := x.gateway.ahead
	if _, known := ahead.runs.Get(o.Version); !known && read.Pace == prefetch.Served {
		return
	}
	var next httpcache.Range
	ahead.runs.Update(o.Version, func(runs prefetch.Runs) prefetch.Runs {
		runs, next = runs.After(read, o.ChunkSize)
		return runs
	})
	end := min(next.End, o.Length)
	for index := next.Start / o.ChunkSize; next.Start < end && index*o.ChunkSize < end; index++ {
		if ahead.hasChunk(o.ChunkID(index)) {
			continue
		}
		chunk := httpcache.Range{Start: index * o.ChunkSize, End: min(o.Length, (index+1)*o.ChunkSize)}
		link := playlist.Link{Host: x.req.Host, Target: x.req.Target, Range: chunk}
		ahead.start(x.req, byRun, prefetch.Guess{Link: link, ID: x.base})
	}
}

// watch polls a live playlist while a viewer is at its end. That viewer
// would else be the one to learn of each new segment, and would ask for it at once.
func (p *prefetcher) watch(stream manifest.ID) {
	if req, _ := p.streams.AwaitsNews(stream, time.Now()); req == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, polling := p.polling[stream]; polling || len(p.polling) >= maxPolling {
		return
	}
	p.polling[stream] = struct{}{}
	p.gateway.tasks.Go(func(ctx context.Context) {
		p.poll(ctx, stream)
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.polling, stream)
	})
}

func (p *prefetcher) poll(ctx context.Context, stream manifest.ID) {
	last, interval := p.streams.AwaitsNews(stream, time.Now())
	for last != nil && env.Sleep(ctx, p.pause(stream, last, interval)) {
		last, interval = p.streams.AwaitsNews(stream, time.Now())
		if last == nil {
			return
		}
		req := likeRequest(last, playlist.Link{Host: last.Host, Target: last.Target}, message.Poll)
		if p.ask(ctx, req, nil) != nil {
			return
		}
	}
}

func (p *prefetcher) pause(stream manifest.ID, req *message.Request, interval time.Duration) time.Duration {
	pause := min(mostPoll, max(leastPoll, interval/4))
	s, err := p.gateway.Sites().Route(req.Host, req.Target)
	if err != nil {
		return pause
	}
	url := keyOf(req.Scheme, s, playlist.Link{Host: req.Host, Target: req.Target})
	if o, _ := p.gateway.Catalog.Peek(url, stream, req.Header); o != nil {
		if left := o.Policy.Lifetime - o.Age(time.Now()); left > 0 {
			return min(mostPoll, left+time.Millisecond)
		}
	}
	return pause
}
