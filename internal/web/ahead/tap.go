package ahead

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/internal/web/prefetch"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// maxTaps bounds the playlists that are being read. Others pass unread.
	maxTaps = 8
	// learnWait is how long the end of a playlist waits for it to be read, so
	// that its first segment is known when that is asked for.
	learnWait = 5 * time.Millisecond
)

// Tap copies a playlist on its way to a client. It must be closed.
type Tap struct {
	watch   Watch
	version manifest.Version
	coding  string
	length  int64
	body    []byte
	done    bool
}

// TapStored returns a tap, or nil, for a playlist that a manifest describes, if the response has all of it and
// it is new. One that rides inside its manifest is read at once, also when an edge only revalidates its copy.
func (w *Watch) TapStored(o *catalog.Object, sent httpcache.Range) *Tap {
	wanted := o.Playlist && o.Status == 200 && !o.Rules.Guarded && !o.Rules.NoPrefetch && w.readsPlaylists()
	whole := o.IsInline() || sent == httpcache.Range{End: o.Length}
	if !wanted || !whole || w.prefetcher.streams.Knows(o.Version) {
		return nil
	}
	t := w.newTap(o.Version, o.Header, o.Length)
	if t != nil && o.IsInline() {
		t.Add(o.Inline)
		return nil
	}
	return t
}

// TapRelayed returns a tap, or nil, for a playlist that was not stored only because it has no lifetime, as
// live ones often have not.
func (w *Watch) TapRelayed(resp *message.Response, why httpcache.Reason) *Tap {
	if why != httpcache.ByNoLifetime || !w.readsPlaylists() || w.req.Header.Has("Authorization") {
		return nil
	}
	part, total, ranged := httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	whole := resp.Status == 200 || resp.Status == 206 && ranged && part.Length() == total
	if !whole || !catalog.IsPlaylist(w.req.Target, resp.Header.Get("Content-Type")) {
		return nil
	}
	return w.newTap(manifest.Version{}, resp.Header, resp.Length)
}

func (w *Watch) newTap(version manifest.Version, header manifest.Header, length int64) *Tap {
	if length > playlist.MaxBytes || length == 0 {
		return nil
	}
	if w.prefetcher.tapping.Add(1) > maxTaps {
		w.prefetcher.tapping.Add(-1)
		return nil
	}
	return &Tap{watch: *w, version: version, coding: header.Get("Content-Encoding"), length: length}
}

// Add takes the next bytes of the playlist, before its client does.
func (t *Tap) Add(p []byte) {
	if len(t.body)+len(p) > playlist.MaxBytes {
		t.giveUp()
	}
	if !t.done {
		t.body = append(t.body, p...)
	}
	if int64(len(t.body)) == t.length {
		t.learn()
	}
}

// Close ends the tap, after a response that has ended with err.
func (t *Tap) Close(err error) {
	if err == nil && t.length == manifest.UnknownLength && len(t.body) > 0 {
		t.learn()
	}
	t.giveUp()
}

func (t *Tap) giveUp() {
	if !t.done {
		t.watch.prefetcher.tapping.Add(-1)
	}
	t.done, t.body = true, nil
}

func (t *Tap) learn() {
	w, body := t.watch, t.body
	t.done, t.body = true, nil
	w.req = likeRequest(w.req, playlist.Link{Host: w.req.Host, Target: withoutDirectives(w.req.Target)}, message.Poll)
	learnt := make(chan struct{})
	w.prefetcher.tasks.Go(func(context.Context) {
		defer close(learnt)
		defer w.prefetcher.tapping.Add(-1)
		w.learn(t.version, t.coding, body)
	})
	select {
	case <-learnt:
	case <-time.After(learnWait):
	}
}

// withoutDirectives drops the parameters with which a player asks for one
// reload of a live playlist, or reports on itself.
func withoutDirectives(target string) string {
	return (&site.CacheKey{IgnoreQuery: []string{"_HLS_*"}}).Target(target)
}

// learn reads the playlist that the request names. One that can't be read is known as empty, and so is not read again.
func (w *Watch) learn(version manifest.Version, coding string, body []byte) {
	p, req := w.prefetcher, w.req
	text, err := playlist.Decode(coding, body)
	var read *playlist.Playlist
	if err == nil {
		read, err = playlist.Parse(req.Scheme+"://"+req.Host+req.Target, text)
	}
	if err != nil {
		p.node.Log.Debug().Str("host", req.Host).Err(err).Msg("can't read a playlist")
		read = new(playlist.Playlist)
	}
	id, ok := w.idOf(playlist.Link{Host: req.Host, Target: req.Target})
	if !ok {
		id = w.id
	}
	for _, next := range p.streams.Learn(prefetch.NewStream(id, version, req, read, w.idOf), time.Now()) {
		p.start(next.Viewer, byPlaylist, next.Guesses...)
	}
}
