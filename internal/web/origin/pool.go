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
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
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
	Site *site.Policy
	// ResponseTimeout is how long an origin may be silent.
	ResponseTimeout time.Duration

	node           env.Node
	connectTimeout time.Duration
	servers        []*server
	*shared
	logins logins
	// publicRoots are for the hosts that redirects lead to. Nil stands for the system's alone.
	publicRoots  *x509.CertPool
	certificates []tls.Certificate
	signer       *signer // nil unless the origins are a bucket
	elsewhere    elsewhere
	prober       prober
	tasks        *env.Tasks
}

// NewPool starts the health checks of a policy whose pool shares nothing with others.
func NewPool(node env.Node, s *site.Policy) (*Pool, error) {
	return newPool(node, s, newShared(s, nil))
}

func newPool(node env.Node, s *site.Policy, shared *shared) (*Pool, error) {
	roots, err := LoadCA(s.CA)
	if err != nil {
		return nil, err
	}
	public, err := publicRoots(s)
	if err != nil {
		return nil, err
	}
	signer, err := newSigner(s.Bucket)
	if err != nil {
		return nil, err
	}
	p := &Pool{
		Site: s, node: node, tasks: env.NewTasks(), publicRoots: public, signer: signer, shared: shared,
		connectTimeout:  cmp.Or(s.ConnectTimeout, defaultConnectTimeout),
		ResponseTimeout: cmp.Or(s.ResponseTimeout, DefaultResponseTimeout),
	}
	p.certificates, err = LoadCertificate(s.ClientCertificate)
	if err != nil {
		return nil, err
	}
	p.logins.limit = cap(p.slots)
	p.logins.conns = make(map[message.Caller]*conn)
	for i, o := range s.Origins {
		if o.IsClientsHost() {
			continue
		}
		server := p.newServer(o, roots)
		server.vitals = shared.vitals[endpointOf(s, o)]
		if server.tls != nil {
			server.tls.Certificates = p.certificates
		}
		if len(s.Weights) > 0 {
			server.weight = s.Weights[i]
		}
		p.servers = append(p.servers, server)
		p.tasks.Go(func(ctx context.Context) { p.tend(ctx, server) })
	}
	if len(s.FollowRedirects) > 0 || s.AsksClientsHost() {
		p.tasks.Go(p.elsewhere.tend)
	}
	return p, nil
}

// allFetches is what a site's share of the fetches is taken of: the interests that one face may have open.
const allFetches = 16384

func connectionLimit(s *site.Policy) int {
	if s.Share.Fetches == 0 {
		return cmp.Or(s.MaxConnections, defaultMaxConnections)
	}
	return min(cmp.Or(s.MaxConnections, allFetches), allFetches*int(s.Share.Fetches)/100)
}

func (p *Pool) newServer(o site.Origin, roots *x509.CertPool) *server {
	s := &server{origin: o, logins: &p.logins, weight: 1, vitals: new(vitals)}
	switch {
	case o.Socket != "":
		s.addresses = &addresses{fixed: true, file: o.Socket, latest: []netip.Addr{{}}}
	case p.Site.Proxy.Host != "":
		s.addresses, s.proxied = newAddresses(p.Site.Proxy.Address(), p.tasks), true
	default:
		s.addresses = newAddresses(o.Address(), p.tasks)
		s.addresses.publicOnly = !p.Site.MayBePrivate(o.Host)
	}
	if o.Scheme == "https" {
		sessions := tls.NewLRUClientSessionCache(64)
		s.tls = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12, ClientSessionCache: sessions}
		s.proved = recent.New[string, string](rememberedNames)
	}
	return s
}

// Close stops the checks and closes idle connections. Responses in progress go on.
func (p *Pool) Close() { p.tasks.Close() }

// Turn counts the earlier tries of a request. Each starts at the next origin.
type Turn int

// Origins returns how many origins the site has.
func (p *Pool) Origins() int { return max(1, len(p.servers)) }

// Spare returns how many connections guesses may open. They leave half of the limit to clients.
func (p *Pool) Spare() int { return cap(p.slots)/2 - len(p.slots) }

// Do sends a request to the first origin that answers. The context governs the
// wait for the response's head; after that, closing the body ends the request.
func (p *Pool) Do(ctx context.Context, req *message.Request, turn Turn) (*message.Response, error) {
	public := site.PublicOf(req)
	if req.Rewritten != "" {
		req = req.WithHeader(req.Header)
		req.Target = req.Rewritten
	}
	req, err := p.confine(req)
	if err != nil {
		return nil, err
	}
	if err := p.takeSlot(ctx); err != nil {
		return nil, err
	}
	edited := req.WithHeader(p.Site.RequestHeaders.Apply(req.Header))
	if req.Interim != nil {
		edited.Interim = func(status int, header manifest.Header) {
			header = slices.DeleteFunc(slices.Clone(header), p.Site.ResponseHeaders.Removes)
			req.Interim(status, p.Site.Rewrite(header, public))
		}
	}
	b, err := p.reach(ctx, edited, turn)
	if err != nil {
		<-p.slots
		return nil, err
	}
	b.onDone(func() { <-p.slots })
	if p.signer != nil {
		withoutBucketsError(b)
	}
	b.response.Header = p.Site.Rewrite(b.response.Header, public)
	for i, followed := range b.response.Redirects {
		b.response.Redirects[i].Header = p.Site.Rewrite(followed.Header, public)
	}
	return &b.response, nil
}

// reach returns the response at the end of the redirects that the site follows.
func (p *Pool) reach(ctx context.Context, req *message.Request, turn Turn) (*body, error) {
	if req.Shortcut != "" {
		return p.askShortcut(ctx, *req)
	}
	b, err := p.askAny(ctx, req, turn)
	if err != nil {
		return nil, err
	}
	return p.follow(ctx, req, b)
}

func (p *Pool) takeSlot(ctx context.Context) error {
	select {
	case p.slots <- struct{}{}:
		return nil
	default: // only a wait is worth a timer
	}
	select {
	case p.slots <- struct{}{}:
		return nil
	case <-time.After(p.connectTimeout):
		return message.Fail(503, message.ConnectionLimit, "the site's limit of connections to its origin is reached")
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (p *Pool) askAny(ctx context.Context, req *message.Request, turn Turn) (*body, error) {
	if req.LoggedIn {
		b, sent, err := p.askLoggedIn(ctx, req)
		if !errors.Is(err, errNoAnswer) || sent && !req.Replayable() {
			return b, err
		}
	}
	var failure error = message.Fail(502, message.ConfigurationError, "the site has no origin")
	servers := p.order(req)
	for i := range servers {
		s := servers[(i+int(turn))%len(servers)]
		began := s.vitals.begin(req)
		b, sent, err := p.askOrigin(ctx, s, req)
		s.vitals.end(ctx, req, began, b, err)
		if err != nil {
			if ctx.Err() != nil || sent && !req.Replayable() || message.AsFailure(err).Status < 500 {
				return nil, err
			}
			failure = err
			s.blame(req)
			continue
		}
		if cutOff(&b.response) {
			s.blame(req)
		}
		status := b.response.Status
		gatewayFailed := status >= 502 && status <= 504 || slices.Contains(p.Site.NextOriginOn, status)
		if last := i+1 == len(servers); last || !gatewayFailed || !req.Replayable() {
			return b, nil
		}
		_ = b.Close()
	}
	return nil, failure
}

// blame has a server asked last for a while, unless only a guess has failed there.
func (s *server) blame(req *message.Request) {
	if req.Purpose == message.ForClient {
		s.shunUntil.Store(time.Now().Add(shunFor).UnixNano())
	}
}

// cutOff reports whether a response is from a proxy, such as an ingress, that can't reach what is behind it.
func cutOff(resp *message.Response) bool {
	return resp.Status == 502 && strings.Contains(resp.Header.Get("Proxy-Status"), string(message.DestinationDown))
}

// certifiedNames returns the names that an origin's certificate may have, the preferred one first.
func (p *Pool) certifiedNames(s *server, client string) []string {
	if s.tls == nil {
		return []string{""}
	}
	names := []string{site.BareName(p.Site.HostFor(s.origin, client))}
	if p.Site.HostHeader == site.KeepHost {
		names = append(names, site.BareName(s.origin.Host))
	}
	return slices.Compact(names)
}

// order puts the healthy origins first.
func (p *Pool) order(req *message.Request) []*server {
	if p.Site.AsksClientsHost() {
		return []*server{p.serverAt(p.Site.Origins[0].For(req.Host))}
	}
	if len(p.servers) == 1 {
		return p.servers
	}
	servers := slices.Clone(p.servers)
	if p.Site.Spread || len(p.Site.Weights) > 0 {
		// A weighted rendezvous hash. With like weights, the order is that of the digests.
		cost := func(s *server) float64 {
			name := cmp.Or(req.Playlist, site.WithoutCMCD(req.Target))
			sum := sha1.Sum([]byte(s.origin.Host + s.origin.Socket + " " + req.Host + name))
			fraction := (float64(binary.BigEndian.Uint32(sum[:])) + 0.5) / (1 << 32)
			return -math.Log1p(-fraction) / float64(s.weight)
		}
		slices.SortStableFunc(servers, func(a, b *server) int { return cmp.Compare(cost(a), cost(b)) })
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

// askOrigin tries one origin, and reports whether the request may have reached it.
func (p *Pool) askOrigin(ctx context.Context, s *server, req *message.Request) (b *body, sent bool, err error) {
	if p.signer != nil {
		b, err = p.askBucket(ctx, s, req)
		return b, true, err
	}
	return p.ask(ctx, s, req)
}

func (p *Pool) ask(ctx context.Context, s *server, req *message.Request) (b *body, sent bool, err error) {
	host := p.Site.HostFor(s.origin, req.Host)
	addressed, err := p.address(ctx, s, host, req)
	if err != nil {
		return nil, false, err
	}
	return p.send(ctx, s, host, addressed, p.certifiedNames(s, req.Host))
}

// address gives a request the target that an origin knows it by, and a bucket's signature.
func (p *Pool) address(ctx context.Context, s *server, host string, req *message.Request) (*message.Request, error) {
	target, err := p.Site.TargetFor(s.origin, req.Target)
	if err != nil || target == req.Target && p.signer == nil {
		return req, err
	}
	addressed := *req
	addressed.Target = target
	if p.signer != nil {
		err = p.signer.sign(ctx, host, &addressed, time.Now())
	}
	return &addressed, err
}

func (p *Pool) send(
	ctx context.Context, s *server, host string, req *message.Request, names []string,
) (b *body, sent bool, err error) {
	s.addresses.refresh(ctx)
	if c := s.takeIdle(s.likeliest(names)[0], idleLimitFor(req)); c != nil {
		b, err = c.roundTrip(ctx, host, req, p.ResponseTimeout)
		if !errors.Is(err, errNoAnswer) || !req.Replayable() || ctx.Err() != nil {
			return b, true, err
		}
	}
	c, err := s.dial(ctx, names, p.connectTimeout)
	if err != nil {
		return nil, false, err
	}
	b, err = c.roundTrip(ctx, host, req, p.ResponseTimeout)
	return b, true, err
}

// idleLimitFor returns for how long a connection may have been idle. The origin may be
// closing it at this moment, which only a request that can be repeated would survive.
func idleLimitFor(req *message.Request) time.Duration {
	if req.Replayable() {
		return maxIdleTime
	}
	return surelyOpenFor
}

// tend checks an origin's health, and closes connections that were idle for long.
func (p *Pool) tend(ctx context.Context, s *server) {
	defer s.closeIdle(0, true)
	defer p.logins.closeIdle(0, true)
	interval := cmp.Or(p.Site.Health.Interval, defaultHealthInterval)
	for failures := 0; env.Sleep(ctx, interval); {
		s.closeIdle(maxIdleTime, false)
		p.logins.closeIdle(maxLoginIdle, false)
		if p.Site.Health.Path == "" {
			continue
		}
		err := p.check(ctx, s, max(interval, time.Second))
		failures++
		if err == nil {
			failures = 0
		}
		if sick := failures >= 2; s.sick.Swap(sick) != sick && ctx.Err() == nil {
			p.node.Log.Warn().Stringer("origin", s.origin).Bool("healthy", !sick).Err(err).
				Msg("an origin's health has changed")
		}
	}
}

func (p *Pool) check(ctx context.Context, s *server, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	header := p.Site.RequestHeaders.Apply(manifest.Header{{Name: "User-Agent", Value: "iecdn-health"}})
	req := &message.Request{Method: "GET", Host: s.origin.Host, Target: p.Site.Health.Path, Header: header}
	host := p.Site.HostFor(s.origin, s.origin.Host)
	if p.signer != nil {
		if err := p.signer.sign(ctx, host, req, time.Now()); err != nil {
			return err
		}
	}
	b, _, err := p.send(ctx, s, host, req, p.certifiedNames(s, cmp.Or(p.Site.Name(), s.origin.Host)))
	if err != nil {
		return err
	}
	_ = b.Close()
	if b.response.Status >= 400 {
		return fmt.Errorf("status %d", b.response.Status)
	}
	return nil
}
