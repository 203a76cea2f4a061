package front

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

// tap copies a playlist on its way to a client.
type tap struct {
	Responder
	call    *call
	version manifest.Version
	coding  string
	length  int64
	body    []byte
	done    bool
}

// tapStored reads a playlist that a manifest describes, if the response has all of it and it is new.
func (x *call) tapStored(f found, sent httpcache.Range) {
	wanted := f.Playlist && f.Status == 200 && !f.Rules.Guarded && !f.Rules.NoPrefetch && x.readsPlaylists()
	if !wanted || x.gateway.ahead.streams.Knows(f.Version) {
		return
	}
	if f.IsInline() { // also when an edge only revalidates its copy
		if t := x.newTap(f.Version, f.Header, f.Length); t != nil {
			t.body = f.Inline
			t.learn()
		}
	} else if sent == (httpcache.Range{End: f.Length}) {
		x.install(x.newTap(f.Version, f.Header, f.Length))
	}
}

// tapRelayed reads a playlist that was not stored only because it has no lifetime, as live ones often have not.
func (x *call) tapRelayed(resp *message.Response) {
	if x.Reason != httpcache.ByNoLifetime || !x.readsPlaylists() || x.req.Header.Has("Authorization") {
		return
	}
	part, total, ranged := httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	whole := resp.Status == 200 || resp.Status == 206 && ranged && part.Length() == total
	if whole && catalog.IsPlaylist(x.req.Target, resp.Header.Get("Content-Type")) {
		x.install(x.newTap(manifest.Version{}, resp.Header, resp.Length))
	}
}

func (x *call) newTap(version manifest.Version, header manifest.Header, length int64) *tap {
	tapping := &x.gateway.ahead.tapping
	if length > playlist.MaxBytes || x.tap != nil {
		return nil
	}
	if tapping.Add(1) > maxTaps {
		tapping.Add(-1)
		return nil
	}
	return &tap{
		Responder: x.responder,
		call:      x,
		version:   version,
		coding:    header.Get("Content-Encoding"),
		length:    length,
	}
}

func (x *call) install(t *tap) {
	if t != nil {
		x.tap, x.responder = t, t
	}
}

// finishTap takes the tap away, after a response that has ended with err.
func (x *call) finishTap(err error) {
	t := x.tap
	if t == nil {
		return
	}
	x.tap, x.responder = nil, t.Responder
	if err == nil && t.length == manifest.UnknownLength && len(t.body) > 0 {
		t.learn()
	}
	t.giveUp()
}

func (*tap) Offer([][]byte) (int, error) { return 0, nil }

func (t *tap) Write(p []byte) (int, error) {
	if len(t.body)+len(p) > playlist.MaxBytes {
		t.giveUp()
	}
	if !t.done {
		t.body = append(t.body, p...)
	}
	if int64(len(t.body)) == t.length {
		t.learn()
	}
	return t.Responder.Write(p)
}

func (t *tap) giveUp() {
	if !t.done {
		t.call.gateway.ahead.tapping.Add(-1)
	}
	t.done, t.body = true, nil
}

func (t *tap) learn() {
	if t.done {
		return
	}
	x, body := t.call, t.body
	t.done, t.body = true, nil
	link := playlist.Link{Host: x.req.Host, Target: withoutDirectives(x.req.Target)}
	own := &call{gateway: x.gateway, settings: x.settings, req: likeRequest(x.req, link, message.Poll)}
	own.Site = x.Site
	learnt := make(chan struct{})
	x.gateway.tasks.Go(func(context.Context) {
		defer close(learnt)
		defer own.gateway.ahead.tapping.Add(-1)
		own.learn(t.version, t.coding, body)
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
func (x *call) learn(version manifest.Version, coding string, body []byte) {
	ahead, req := x.gateway.ahead, x.req
	text, err := playlist.Decode(coding, body)
	var read *playlist.Playlist
	if err == nil {
		read, err = playlist.Parse(req.Scheme+"://"+req.Host+req.Target, text)
	}
	if err != nil {
		x.gateway.node.Log.Debug().Str("host", req.Host).Err(err).Msg("can't read a playlist")
		read = new(playlist.Playlist)
	}
	id := manifest.URLID(keyOf(req.Scheme, x.Site, playlist.Link{Host: req.Host, Target: req.Target}))
	for _, errand := range ahead.streams.Learn(prefetch.NewStream(id, version, req, read, x.idOf), time.Now()) {
		ahead.start(errand.Viewer, byPlaylist, errand.Guesses...)
	}
}
