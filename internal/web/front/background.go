package front

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/web/ahead"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// followLinger gives a finished manifest time to arrive after the last byte.
	followLinger   = time.Second
	maxRefreshing  = 1024
	refreshTimeout = 2 * time.Minute
)

// follower waits for the finished manifest of a version while clients read it.
// Its interest also tells the egress that the open response is still wanted.
type follower struct {
	readers int
	linger  *time.Timer
}

// follow counts a reader of an unfinished object until leave is called.
func (g *Gateway) follow(f found, req *message.Request) (leave func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	w := g.followers[f.Version]
	if w == nil {
		ctx, cancel := context.WithCancel(g.tasks.Context())
		w = new(follower)
		w.linger = time.AfterFunc(followLinger, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			if w.readers == 0 && g.followers[f.Version] == w {
				delete(g.followers, f.Version)
				cancel()
			}
		})
		g.followers[f.Version] = w
		g.tasks.Go(func(context.Context) {
			if m, err := g.Source.Finished(ctx, f.id, f.Manifest, detached(req)); err == nil {
				g.keep(f.id, message.Answer{Object: catalog.NewObject(m)})
			}
		})
	}
	w.readers++
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		w.readers--
		if w.readers == 0 {
			w.linger.Reset(followLinger)
		}
	}
}

// detached returns a request for use after its client has been answered.
func detached(req *message.Request) *message.Request {
	out := req.WithHeader(httpcache.ForWhole(req.Header))
	out.Method, out.Interim = "GET", nil
	out.Body, out.BodyLength, out.DeclaresEmpty = nil, 0, false
	out.Caller, out.LoggedIn = message.Caller{}, false
	return out
}

// refreshed is the object that a refresh has set out from.
type refreshed struct {
	id      manifest.ID
	version manifest.Version
	// isNew says that it is fresh, but that nobody has read its body yet.
	isNew bool
}

// refresh repeats a request with nobody as its client, to revalidate its object (RFC 5861 §3) or to store its body.
func (x *call) refresh(from refreshed) {
	g, tenant := x.gateway, x.tenant()
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, running := g.refreshing[from.id]; running || g.refreshes.Pressure(tenant, maxRefreshing) >= maxRefreshing {
		return
	}
	g.refreshes.Add(tenant, 1)
	g.refreshing[from.id] = struct{}{}
	req := detached(x.received)
	req.Header, req.Purpose = req.Header.Without("Cache-Control", "Pragma"), message.Refresh
	req.Connection, req.Tracer = nil, nil
	g.tasks.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
		defer cancel()
		again := g.newCall(req, nobody{})
		again.refreshed = &from
		_ = again.serveNobody(ctx) // after an error, the next request tries again
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.refreshing, from.id)
		g.refreshes.Add(tenant, -1)
	})
}

// ServeNobody sends a guess or a poll down the path of every request, and drops the response.
func (g *Gateway) ServeNobody(ctx context.Context, req *message.Request, guess *ahead.Guess) error {
	x := g.newCall(req, nobody{})
	x.guess = guess
	return x.serveNobody(ctx)
}

func (x *call) serveNobody(ctx context.Context) error {
	err := x.serve(ctx)
	if err != nil {
		x.gateway.node.Log.Debug().Stringer("request", &x.req.ID).Err(err).Msg("a request without a client failed")
	}
	return err
}

// wantsBody says whether a request without a client is to read what it has found, or why it has failed.
func (x *call) wantsBody(f found) (bool, error) {
	resp, from := f.response, x.refreshed
	// What can't be kept here, or not yet, must still end the use of the old version.
	if from != nil && !from.isNew && (resp != nil && resp.Status < 500 || resp == nil && f.Provisional()) {
		x.gateway.Catalog.Drop(from.id, from.version)
		x.gateway.Catalog.Condemn(from.version)
	}
	switch {
	case resp != nil && (resp.Status != 200 || from != nil): // only a polled playlist is of use unshared
		return false, errors.Join(message.ErrUnwanted, resp.Body.Close())
	case from != nil:
		return from.isNew || x.OriginStatus == 200, nil
	case x.guess != nil:
		err := x.watch.Guessed(x.guess, f.Object)
		return err == nil, err
	}
	return true, nil
}

// nobody is the client of a guess, a poll or a refresh.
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
