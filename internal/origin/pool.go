// Package origin is the HTTP/1.1 client for origins. It sends a target and
// headers byte for byte and keeps the order of the response's, which net/http
// can't. It adds no header, follows no redirect and decodes no content.
package origin

import (
	"cmp"
	"context"
	"crypto/sha1"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/message"
	"github.com/iecdn/iecdn/internal/site"
	"github.com/iecdn/iecdn/manifest"
)

// DefaultResponseTimeout is how long an origin may be silent.
const DefaultResponseTimeout = time.Minute

const (
	defaultConnectTimeout = 5 * time.Second
	defaultMaxConnections = 4096
	defaultHealthInterval = 5 * time.Second
	// An origin that could not be reached goes to the end of the list for this long.
	shunFor = 5 * time.Second
)

// Pool is the connections to the origins of one site.
type Pool struct {
	Site *site.Site
	// ResponseTimeout is how long an origin may be silent.
	ResponseTimeout time.Duration

	node           env.Node
	connectTimeout time.Duration
	servers        []*server
	slots          chan struct{}
	tasks          *env.Tasks
}

// LoadCA reads the site's private certificate authorities, if it has any.
func LoadCA(s *site.Site) (*x509.CertPool, error) {
	if s.CA == "" {
		return nil, nil //nolint:nilnil // nil stands for the system's roots
	}
	pem, err := os.ReadFile(string(s.CA))
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", s.CA)
	}
	return roots, nil
}

// NewPool starts the site's health checks.
func NewPool(node env.Node, s *site.Site) (*Pool, error) {
	roots, err := LoadCA(s)
	if err != nil {
		return nil, err
	}
	p := &Pool{
		Site: s, node: node, tasks: env.NewTasks(), slots: make(chan struct{}, cmp.Or(s.MaxConnections, defaultMaxConnections)),
		connectTimeout: cmp.Or(s.ConnectTimeout, defaultConnectTimeout), ResponseTimeout: cmp.Or(s.ResponseTimeout, DefaultResponseTimeout),
	}
	for _, o := range s.Origins {
		server := &server{origin: o}
		if o.Scheme == "https" {
			name, _, _ := net.SplitHostPort(site.Origin{Host: p.host(o, o.Host)}.Address())
			server.tls = &tls.Config{ServerName: name, RootCAs: roots, MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(8)}
		}
		p.servers = append(p.servers, server)
		p.tasks.Go(func(ctx context.Context) { p.tend(ctx, server) })
	}
	return p, nil
}

// Close stops the checks and closes idle connections. Responses in progress go on.
func (p *Pool) Close() { p.tasks.Close() }

func (p *Pool) host(o site.Origin, client string) string {
	if p.Site.HostHeader == site.KeepHost {
		return client
	}
	return cmp.Or(p.Site.HostHeader, o.Host)
}

// Do sends a request to the first origin that answers. The context governs the
// wait for the response's head; after that, closing the body ends the request.
func (p *Pool) Do(ctx context.Context, req *message.Request) (*message.Response, error) {
	select {
	case p.slots <- struct{}{}:
	case <-time.After(p.connectTimeout):
		return nil, message.Fail(503, message.ConnectionLimit, "the site's limit of connections to its origin is reached")
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	req = req.WithHeader(p.Site.RequestHeaders.Apply(req.Header))
	var err error = message.Fail(502, message.ConfigurationError, "the site has no origin")
	servers := p.order(req)
	for i, s := range servers {
		var b *body
		var sent bool
		if b, sent, err = p.ask(ctx, s, req); err == nil {
			if status := b.response.Status; status >= 502 && status <= 504 && req.Replayable() && i+1 < len(servers) {
				_ = b.Close()
				continue
			}
			b.onDone(func() { <-p.slots })
			b.response.Header = p.Site.ResponseHeaders.Apply(b.response.Header)
			return &b.response, nil
		}
		if ctx.Err() != nil || sent && !req.Replayable() {
			break
		}
		s.shunUntil.Store(time.Now().Add(shunFor).UnixNano())
	}
	<-p.slots
	return nil, err
}

// order puts the healthy origins first.
func (p *Pool) order(req *message.Request) []*server {
	if len(p.servers) == 1 {
		return p.servers
	}
	servers := slices.Clone(p.servers)
	if p.Site.Spread {
		score := func(s *server) []byte {
			sum := sha1.Sum([]byte(s.origin.Host + " " + req.Host + req.Target))
			return sum[:]
		}
		slices.SortFunc(servers, func(a, b *server) int { return slices.Compare(score(a), score(b)) })
	}
	var up, down []*server
	for _, s := range servers {
		if s.sick.Load() || time.Now().UnixNano() < s.shunUntil.Load() {
			down = append(down, s)
		} else {
			up = append(up, s)
		}
	}
	return append(up, down...)
}

// ask tries one origin, and reports whether the request may have reached it.
func (p *Pool) ask(ctx context.Context, s *server, req *message.Request) (b *body, sent bool, err error) {
	host := p.host(s.origin, req.Host)
	if c := s.takeIdle(); c != nil {
		b, err = c.roundTrip(ctx, host, req, p.ResponseTimeout)
		if !errors.Is(err, errNoAnswer) || !req.Replayable() || ctx.Err() != nil {
			return b, true, err
		}
	}
	c, err := s.dial(ctx, p.connectTimeout)
	if err != nil {
		return nil, false, err
	}
	b, err = c.roundTrip(ctx, host, req, p.ResponseTimeout)
	return b, true, err
}

// tend checks an origin's health, and closes connections that were idle for long.
func (p *Pool) tend(ctx context.Context, s *server) {
	defer s.closeIdle(0, true)
	interval := cmp.Or(p.Site.Health.Interval, defaultHealthInterval)
	for failures := 0; env.Sleep(ctx, interval); {
		s.closeIdle(maxIdleTime, false)
		if p.Site.Health.Path == "" {
			continue
		}
		err := p.check(ctx, s, max(interval, time.Second))
		if failures++; err == nil {
			failures = 0
		}
		if sick := failures >= 2; s.sick.Swap(sick) != sick && ctx.Err() == nil {
			p.node.Log.Warn().Stringer("origin", s.origin).Bool("healthy", !sick).Err(err).Msg("an origin's health has changed")
		}
	}
}

func (p *Pool) check(ctx context.Context, s *server, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	header := p.Site.RequestHeaders.Apply(manifest.Header{{Name: "User-Agent", Value: "iecdn-health"}})
	b, _, err := p.ask(ctx, s, &message.Request{Method: "GET", Host: s.origin.Host, Target: p.Site.Health.Path, Header: header})
	if err != nil {
		return err
	}
	if _ = b.Close(); b.response.Status >= 400 {
		return fmt.Errorf("status %d", b.response.Status)
	}
	return nil
}
