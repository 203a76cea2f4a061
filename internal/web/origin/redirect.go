package origin

import (
	"context"
	"io"
	"net/url"
	"slices"
	"sync"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

const (
	maxRedirects = 5
	// maxElsewhere bounds the hosts of one site's redirects to which connections are kept.
	maxElsewhere = 256
	// The body of a redirect is read this far, to keep its connection.
	maxRedirectBody = 8 << 10
)

// elsewhere is the servers that redirects have led to.
type elsewhere struct {
	mu      sync.Mutex
	servers map[site.Origin]*server
	closed  bool
}

func (p *Pool) serverAt(o site.Origin) *server {
	e := &p.elsewhere
	e.mu.Lock()
	defer e.mu.Unlock()
	if s := e.servers[o]; s != nil {
		return s
	}
	s := p.newServer(o, p.roots)
	s.closed = e.closed || len(e.servers) == maxElsewhere
	if e.servers == nil {
		e.servers = make(map[site.Origin]*server)
	}
	if !s.closed {
		e.servers[o] = s
	}
	return s
}

func (e *elsewhere) tend(ctx context.Context) {
	for running := true; running; {
		running = env.Sleep(ctx, maxIdleTime)
		e.mu.Lock()
		for _, s := range e.servers {
			s.closeIdle(0, true)
		}
		e.servers, e.closed = nil, !running
		e.mu.Unlock()
	}
}

// readsOnly keeps the headers that say which bytes are wanted, and none that could be a credential.
func readsOnly(h manifest.Header) manifest.Header {
	kept := []string{
		"Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since",
		"Accept", "Accept-Encoding", "User-Agent",
	}
	return slices.DeleteFunc(slices.Clone(h), func(f manifest.Field) bool { return !slices.ContainsFunc(kept, f.Is) })
}

// nextHop returns where a response redirects to, if the site follows that.
func (p *Pool) nextHop(b *body, host string) (to site.Origin, target string, ok bool) {
	location := b.response.Header.Get("Location")
	if !slices.Contains([]int{301, 302, 303, 307, 308}, b.response.Status) || location == "" {
		return to, "", false
	}
	from := b.conn.server.origin
	if _, _, _, absolute := message.SplitURL(location); !absolute { // a signed URL must pass byte for byte
		base, err := url.Parse(from.Scheme + "://" + host + b.target)
		if err != nil {
			return to, "", false
		}
		resolved, err := base.Parse(location)
		if err != nil {
			return to, "", false
		}
		location = resolved.String()
	}
	to.Scheme, to.Host, target, ok = message.SplitURL(location)
	downgrade := from.Scheme == "https" && to.Scheme == "http"
	return to, target, ok && !downgrade && p.Site.Follows(to.Host)
}

// follow follows the redirects of a response to the hosts that the site names.
func (p *Pool) follow(ctx context.Context, req *message.Request, b *body) (*body, error) {
	if len(p.Site.FollowRedirects) == 0 || req.Body != nil || req.Method != "GET" && req.Method != "HEAD" {
		return b, nil
	}
	first, origin := b.response.Header, b.conn.server
	ownHost := p.Site.HostFor(origin.origin, req.Host)
	next, host := *req, ownHost
	for hops := 0; ; hops++ {
		to, target, ok := p.nextHop(b, host)
		if !ok && hops > 0 {
			b.response.Header = behindRedirect(req.Header, first, b.response.Header)
		}
		if !ok {
			return b, nil
		}
		discard(b)
		if hops == maxRedirects {
			return nil, message.Fail(
				502,
				message.LoopDetected,
				"the origin redirected more than %d times",
				maxRedirects,
			)
		}
		server := origin
		names := p.certifiedNames(origin, req.Host)
		if to.Scheme != origin.origin.Scheme || to.Host != ownHost {
			server, names = p.serverAt(to), []string{""}
			next.Header = readsOnly(next.Header)
			next.LoggedIn = false
			if server.tls != nil {
				names[0] = site.BareName(to.Host)
			}
		}
		host, next.Target = to.Host, target
		var err error
		b, _, err = p.send(ctx, server, host, &next, names)
		if err != nil {
			return nil, err
		}
	}
}

// discard reads a short body that has arrived, so that its connection can be used again.
func discard(b *body) {
	if b.response.Arrived {
		_, _ = io.CopyN(io.Discard, b, maxRedirectBody)
	}
	_ = b.Close()
}

// behindRedirect returns the headers of a response that a redirect led to. The other
// host knows nothing of who may see it, so the origin's word on that counts.
func behindRedirect(request, redirect, final manifest.Header) manifest.Header {
	final = final.Without("Set-Cookie", "Set-Cookie2")
	if vary, found := redirect.Joined("Vary"); found {
		final = append(final, manifest.Field{Name: "Vary", Value: vary})
	}
	said := httpcache.ResponseDirectives(redirect)
	if said.Private || request.Has("Authorization") && !said.Public {
		return httpcache.ForOneClient(final)
	}
	return final
}
