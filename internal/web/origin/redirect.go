package origin

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/iecdn/iecdn/internal/env"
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
	s := p.newServer(o, p.publicRoots)
	if s.tls != nil && p.Site.AsksClientsHost() && !p.Site.Follows(o.Host) {
		s.tls.Certificates = p.certificates
	}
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
	origin := b.conn.server
	ownHost := p.Site.HostFor(origin.origin, req.Host)
	next, host := *req, ownHost
	var followed []message.Redirect
	for {
		to, target, ok := p.nextHop(b, host)
		if !ok {
			b.response.Redirects = followed
			return b, nil
		}
		away := to.Scheme != origin.origin.Scheme || to.Host != ownHost
		followed = append(followed, message.Redirect{
			Status: b.response.Status, Header: b.response.Header, To: to.String() + target, Away: away,
		})
		discard(b)
		if len(followed) > maxRedirects {
			return nil, message.Fail(502, message.LoopDetected, "the origin redirected more than %d times",
				maxRedirects)
		}
		host, next.Target = to.Host, target
		var err error
		if away {
			next.Header = readsOnly(next.Header)
			next.LoggedIn = false
			b, err = p.askElsewhere(ctx, to, next)
		} else {
			b, _, err = p.send(ctx, origin, host, &next, p.certifiedNames(origin, req.Host))
		}
		if err != nil {
			return nil, err
		}
	}
}

// askElsewhere asks a host that is not the origin. A URL that is signed
// for GET refuses a HEAD, whose answer is then that of a GET, less its body.
func (p *Pool) askElsewhere(ctx context.Context, to site.Origin, req message.Request) (*body, error) {
	server, names := p.serverAt(to), []string{""}
	if server.tls != nil {
		names[0] = site.BareName(to.Host)
	}
	b, _, err := p.send(ctx, server, to.Host, &req, names)
	if err != nil || req.Method != "HEAD" || b.response.Status != 403 && b.response.Status != 405 {
		return b, err
	}
	req.Method = "GET"
	b, _, err = p.send(ctx, server, to.Host, &req, names)
	if err == nil {
		dropBody(b)
	}
	return b, err
}

// askShortcut asks where the origin has sent an earlier request for the same object.
func (p *Pool) askShortcut(ctx context.Context, req message.Request) (*body, error) {
	url := req.Shortcut
	scheme, host, target, ok := message.SplitURL(url)
	if !ok || !p.Site.Follows(host) {
		return nil, message.Fail(502, message.ConfigurationError, "the site no longer follows redirects to that host")
	}
	req.Target, req.Header = target, readsOnly(req.Header)
	b, err := p.askElsewhere(ctx, site.Origin{Scheme: scheme, Host: host}, req)
	if err == nil {
		b.response.Redirects = []message.Redirect{{Status: 302, To: url, Away: true}}
	}
	return b, err
}

// dropBody leaves a response its head.
func dropBody(b *body) {
	discard(b)
	b.response.Body, b.response.Opening = http.NoBody, nil
	b.response.Arrived = false
}

// discard reads a short body that has arrived, so that its connection can be used again.
func discard(b *body) {
	if b.response.Arrived {
		_, _ = io.CopyN(io.Discard, b, maxRedirectBody)
	}
	_ = b.Close()
}
