package ahead

import (
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// Watch follows one request along the path.
type Watch struct {
	prefetcher *Prefetcher
	// req is the request as it came, which guesses are to be like.
	req    *message.Request
	policy *site.Policy
	// id is that of its URL, which is how playlists name it whatever route it takes.
	id manifest.ID
}

// Watch begins to follow a request. ID is that of the plan's URL.
func (p *Prefetcher) Watch(req *message.Request, policy *site.Policy, id manifest.ID) Watch {
	return Watch{p, req, policy, id}
}

// mayGuessFrom reports whether an object is of a kind that a guess could have brought.
func mayGuessFrom(o *catalog.Object) bool {
	return o.Status == 200 && !o.AlwaysAsks() && !o.Rules.Guarded && !o.Rules.NoPrefetch
}

// readsPlaylists reports whether the request may teach the predictors anything.
func (w *Watch) readsPlaylists() bool {
	return w.req.Method == "GET" && w.req.Tracer == nil && w.policy.Prefetches()
}

// predicts reports whether the request may cause guesses.
func (w *Watch) predicts() bool {
	return !w.prefetcher.options.OnlyReads && w.req.Purpose == message.ForClient && w.readsPlaylists()
}

// key names the request as a playlist would.
func (w *Watch) key() prefetch.Key {
	key := prefetch.Key{ID: w.id}
	if ranges := httpcache.ParseRange(w.req.Header.Get("Range")); len(ranges) == 1 {
		key.Start = ranges[0].First
	}
	return key
}

// Listed returns what the playlists say of the request, and the target of the one that names it.
func (w *Watch) Listed() (prefetch.Kind, string) { return w.prefetcher.streams.Find(w.key()) }

// Missed lets a viewer's next segments start before its own has been answered, where earlier ones could be shared.
func (w *Watch) Missed() {
	if key := w.key(); w.predicts() && w.prefetcher.streams.Proven(key) {
		w.view(key, prefetch.Waiting)
	}
}

// Guessed is told the object that a guess has found, and returns an error if that is not worth its body.
func (w *Watch) Guessed(g *Guess, o *catalog.Object) error {
	if !mayGuessFrom(o) {
		return errors.New("the object is not one to fetch ahead")
	}
	if g.by == byPlaylist {
		w.prefetcher.start(w.req, byPlaylist, w.prefetcher.streams.Succeeded(g.Key())...)
	}
	return nil
}

// Read starts the guesses that follow from a client's read of an object that can be shared.
func (w *Watch) Read(o *catalog.Object, read prefetch.Read) {
	if !w.predicts() || !mayGuessFrom(o) {
		return
	}
	p, key := w.prefetcher, prefetch.Key{ID: w.id, Start: read.Start}
	link, hinted := prefetch.Hinted(w.req)
	if hinted {
		w.followHint(link)
	}
	switch kind := p.streams.KindOf(key); {
	case kind != prefetch.Unlisted:
		stream := w.view(key, read.Pace)
		if kind == prefetch.Live {
			p.startPolling(stream)
		}
	case hinted && link.Range.End > 0: // the player knows better than a run
	case read.Length() > 0 && read.Length() < o.Length && !o.IsInline() && !o.Provisional():
		w.continueRun(o, read)
	}
}

// view fetches the segments after one, and returns the ID of their playlist.
func (w *Watch) view(key prefetch.Key, pace prefetch.Pace) manifest.ID {
	guesses, stream := w.prefetcher.streams.View(key, pace, w.req, time.Now())
	w.prefetcher.start(w.req, byPlaylist, guesses...)
	return stream
}

func (w *Watch) followHint(link playlist.Link) {
	if id, ok := w.idOf(link); ok {
		w.prefetcher.start(w.req, byHint, prefetch.Guess{Link: link, ID: id})
	}
}

// idOf returns the ID of a link, unless that leads away from this request's site.
func (w *Watch) idOf(link playlist.Link) (manifest.ID, bool) {
	req := *w.req
	req.Host, req.Target = link.Host, link.Target
	plan, err := w.prefetcher.options.Path.Plan(&req)
	if err != nil || plan.Label() != w.policy.Label() {
		return manifest.ID{}, false
	}
	return manifest.URLID(plan.URL), true
}

// continueRun makes a guess of each chunk that the read's run is to be ahead by.
func (w *Watch) continueRun(o *catalog.Object, read prefetch.Read) {
	p := w.prefetcher
	if _, known := p.runs.Get(o.Version); !known && read.Pace == prefetch.Served {
		return
	}
	var next httpcache.Range
	p.runs.Update(o.Version, func(runs prefetch.Runs) prefetch.Runs {
		runs, next = runs.After(read, o.ChunkSize)
		return runs
	})
	end := min(next.End, o.Length)
	for index := next.Start / o.ChunkSize; next.Start < end && index*o.ChunkSize < end; index++ {
		if p.hasChunk(o.ChunkID(index)) {
			continue
		}
		chunk := httpcache.Range{Start: index * o.ChunkSize, End: min(o.Length, (index+1)*o.ChunkSize)}
		link := playlist.Link{Host: w.req.Host, Target: w.req.Target, Range: chunk}
		p.start(w.req, byRun, prefetch.Guess{Link: link, ID: w.id})
	}
}
