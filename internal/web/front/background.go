package front

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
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
	out.Caller = message.Caller{}
	return out
}

// refresh revalidates an object in the background (RFC 5861 §3).
func (g *Gateway) refresh(f found, req *message.Request) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, running := g.refreshing[f.id]; running || g.refreshes.Pressure(req.Tenant, maxRefreshing) >= maxRefreshing {
		return
	}
	g.refreshes.Add(req.Tenant, 1)
	g.refreshing[f.id] = struct{}{}
	q := &message.Query{
		ID:        f.id,
		URL:       f.URL,
		Request:   detached(req),
		Stale:     f.Manifest,
		Outdated:  f.Manifest,
		Reach:     message.NewerCopy,
		Freshness: message.FreshOnly,
		Purge:     g.Catalog.Feed.Position(),
	}
	g.tasks.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
		defer cancel()
		switch answer, _ := g.fetch(ctx, q, g.keep); { // after an error, the next request tries again
		case answer.Response != nil:
			_ = answer.Response.Body.Close()
			if answer.Response.Status < 500 {
				g.Catalog.Drop(f.id, f.Version)
				g.Catalog.Condemn(f.Version)
			}
		case answer.Object != nil && answer.Object.Provisional():
			// This gateway can't keep it yet, so the next request must ask for it.
			g.Catalog.Condemn(f.Version)
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.refreshing, f.id)
		g.refreshes.Add(req.Tenant, -1)
	})
}
