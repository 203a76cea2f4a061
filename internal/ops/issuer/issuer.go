// Package issuer gets and renews certificates by ACME, with the TLS-ALPN-01 challenge. The
// nodes behind one name share challenges and results on a board. It serves no connection.
package issuer

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"
	"golang.org/x/time/rate"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/web/site"
)

const (
	// A node that lacks a certificate looks at the board each lookEvery, and others each shareEvery.
	lookEvery  = time.Second
	shareEvery = time.Minute
	// Failed orders wait ever longer, since authorities limit them.
	firstRetry = 5 * time.Second
	lastRetry  = 20 * time.Minute
	// challengesPerSecond bounds the looks at the board that strangers can cause.
	challengesPerSecond = 50
)

// Options are the parts of an issuer.
type Options struct {
	// Dir keeps the account and the certificates.
	Dir              string
	Directory, Email string
	Roots            *x509.CertPool
	// Board is nil at a node without an NRS.
	Board *Board
}

// Issuer is safe for concurrent use.
type Issuer struct {
	Options
	node    env.Node
	client  *acme.Client
	files   autocert.DirCache
	tasks   *env.Tasks
	changed env.Event
	looks   *rate.Limiter
	// due belongs to the goroutine that tends the names.
	due map[site.Pattern]schedule

	mu                       sync.Mutex
	hosts                    []site.Pattern
	certificates, challenges map[site.Pattern]*tls.Certificate
}

// schedule is when a name is next looked at, and may next be ordered.
type schedule struct {
	look, order time.Time
	backoff     time.Duration
}

// New starts an issuer without names.
func New(node env.Node, o Options) *Issuer {
	web := &http.Client{Timeout: time.Minute, Transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: o.Roots},
	}}
	i := &Issuer{
		Options: o, node: node, files: autocert.DirCache(o.Dir), tasks: env.NewTasks(),
		client:       &acme.Client{DirectoryURL: o.Directory, HTTPClient: web, UserAgent: "iecdn"},
		looks:        rate.NewLimiter(challengesPerSecond, challengesPerSecond),
		due:          make(map[site.Pattern]schedule),
		certificates: make(map[site.Pattern]*tls.Certificate),
		challenges:   make(map[site.Pattern]*tls.Certificate),
	}
	i.tasks.Go(i.run)
	return i
}

// Close ends the order in progress.
func (i *Issuer) Close() { i.tasks.Close() }

// SetHosts replaces the names, and reads their certificates from the disk.
func (i *Issuer) SetHosts(hosts []site.Pattern) {
	for _, host := range hosts {
		text, _ := i.files.Get(context.Background(), string(host)) // one that can't be read is ordered again
		i.adopt(host, text)
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	i.hosts = hosts
	i.changed.Fire()
}

// Hosts returns the names.
func (i *Issuer) Hosts() []site.Pattern {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.hosts
}

// Certificate returns the latest certificate of one of the names, even if it has expired, or nil.
func (i *Issuer) Certificate(host site.Pattern) *tls.Certificate {
	i.mu.Lock()
	defer i.mu.Unlock()
	if !slices.Contains(i.hosts, host) {
		return nil
	}
	return i.certificates[host]
}

func hostOf(name string) site.Pattern {
	return site.Pattern(strings.ToLower(strings.TrimSuffix(name, ".")))
}

func isChallenge(hello *tls.ClientHelloInfo) bool {
	return slices.Equal(hello.SupportedProtos, []string{acme.ALPNProto})
}

// Covers reports whether GetCertificate may have an answer. Any node answers the challenges of all.
func (i *Issuer) Covers(name string) bool { return name != "" }

// GetCertificate answers a handshake, or fails if there is no valid certificate for its name.
func (i *Issuer) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host := hostOf(hello.ServerName)
	if isChallenge(hello) {
		return i.challenge(hello.Context(), host)
	}
	certificate := i.Certificate(host)
	if certificate == nil || time.Now().After(certificate.Leaf.NotAfter) {
		return nil, errors.New("no certificate has been issued for this name")
	}
	return certificate, nil
}

func (i *Issuer) challenge(ctx context.Context, host site.Pattern) (*tls.Certificate, error) {
	i.mu.Lock()
	own := i.challenges[host]
	i.mu.Unlock()
	if own != nil {
		return own, nil
	}
	if !i.looks.Allow() {
		return nil, errors.New("too many challenges")
	}
	text, err := i.Board.post(ctx, challengeOf(host), nrswire.Notice{})
	if err != nil {
		return nil, err
	}
	return decode(text)
}

// adopt takes a certificate if it is for the name and lasts longer than the one in use.
func (i *Issuer) adopt(host site.Pattern, text []byte) bool {
	certificate, err := decode(text)
	if err != nil || certificate.Leaf.VerifyHostname(string(host)) != nil {
		return false
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	if old := i.certificates[host]; old != nil && !certificate.Leaf.NotAfter.After(old.Leaf.NotAfter) {
		return false
	}
	i.certificates[host] = certificate
	return true
}

func (i *Issuer) keep(ctx context.Context, host site.Pattern, text []byte) {
	if !i.adopt(host, text) {
		return
	}
	i.node.Log.Info().Str("host", string(host)).Msg("has a new certificate")
	if err := i.files.Put(ctx, string(host), text); err != nil {
		i.node.Log.Warn().Str("host", string(host)).Err(err).Msg("can't keep a certificate on disk")
	}
}

func (i *Issuer) run(ctx context.Context) {
	for {
		changed := i.changed.Next()
		for _, host := range i.Hosts() {
			if i.needsOrder(host) || time.Now().After(i.due[host].look) {
				i.tend(ctx, host)
			}
		}
		select {
		case <-changed:
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return
		}
	}
}

// needsOrder reports whether a name has no certificate with a third of its life left.
func (i *Issuer) needsOrder(host site.Pattern) bool {
	c := i.Certificate(host)
	return c == nil || time.Until(c.Leaf.NotAfter) < c.Leaf.NotAfter.Sub(c.Leaf.NotBefore)/3
}

// tend shares a name's certificate, and orders one if that is due and no other node is at it.
func (i *Issuer) tend(ctx context.Context, host site.Pattern) {
	next := i.due[host]
	defer func() { i.due[host] = next }()
	next.look = time.Now().Add(shareEvery)
	_ = i.share(ctx, host) // the node reports an NRS that is away
	if !i.needsOrder(host) || time.Now().Before(next.order) {
		return
	}
	release, claimed := i.Board.claim(ctx, host)
	if !claimed {
		return
	}
	defer release()
	_ = i.share(ctx, host) // the node that had the claim may have just finished
	if !i.needsOrder(host) {
		return
	}
	text, err := i.order(ctx, host)
	if err != nil {
		next.backoff = min(max(firstRetry, 4*next.backoff), lastRetry)
		next.order = time.Now().Add(next.backoff)
		i.node.Log.Warn().Str("host", string(host)).Err(err).Msg("can't get a certificate by ACME")
		return
	}
	next.backoff, next.order = 0, time.Now().Add(firstRetry)
	i.keep(ctx, host, text)
	if err := i.share(ctx, host); err != nil {
		i.node.Log.Warn().Str("host", string(host)).Err(err).Msg("can't share a certificate with the other nodes")
	}
}

// share leaves the later of this node's certificate and the board's in both places.
func (i *Issuer) share(ctx context.Context, host site.Pattern) error {
	theirs, err := i.Board.post(ctx, certificateOf(host), nrswire.Notice{})
	if err != nil {
		return err
	}
	i.keep(ctx, host, theirs)
	own := i.Certificate(host)
	if own == nil {
		return nil
	}
	text, err := encode(own)
	if err == nil {
		_, err = i.Board.post(ctx, certificateOf(host), nrswire.Notice{Content: text, Keep: time.Hour, Replaces: true})
	}
	return err
}
