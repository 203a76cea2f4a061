// Package message is HTTP requests and responses as the gateways pass them on:
// byte for byte, and tied to no server or client library.
package message

import (
	"errors"
	"io"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/fair"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// MaxTarget is the length of the longest request target.
	MaxTarget = 32 << 10
	// MaxHeader bounds the header lines of one message together.
	MaxHeader = 64 << 10
	// MaxFields is the most header lines in one message.
	MaxFields = 2000
	// MaxDecodedHead is what HTTP/2 and HTTP/3 decode of a request's head. It leaves
	// room above the other limits, so that a request over them gets a clear answer.
	MaxDecodedHead = MaxTarget + 2*MaxHeader
)

// Request has no hop-by-hop header, and no Host or Content-Length header.
type Request struct {
	Method string
	Scheme string
	// Host is in lower case, without the default port.
	Host string
	// Target is the path and query exactly as received.
	Target string
	Header manifest.Header
	// Upgrade is the protocol that the client wants to switch to, if any.
	Upgrade string
	// Body is nil if there is none. BodyLength may be manifest.UnknownLength.
	Body       io.Reader
	BodyLength int64
	// DeclaresEmpty is true for "Content-Length: 0".
	DeclaresEmpty bool

	ID transport.RequestID
	// Peer and Version are of the client's connection. Version reads like "1.1".
	Peer    netip.Addr
	Version string
	// Connection is nil unless the client speaks HTTP/1.
	Connection *Connection
	// Caller is known if the client has its connection to itself. With LoggedIn,
	// the request must use the origin connection that is kept for that caller.
	Caller   Caller
	LoggedIn bool
	// Interim, if not nil, is given each 1xx response before the final one.
	Interim func(status int, header manifest.Header)
	// Shortcut, if not empty, is where an earlier request for the object was redirected to. It is asked directly.
	Shortcut string
	Purpose  Purpose
	// Tenant stands for the site, wherever sites share something.
	Tenant fair.Tenant
	// Live says that a live playlist names the object, so other viewers will ask for it in a moment.
	Live bool
	// Playlist is the target of the one that names the object, if that is known. An edge sends both to one ingress.
	Playlist string
	// Route, if not empty, is what the ingress has chosen by more than the path. Rewritten, if not
	// empty, is the origin's target.
	Route     RouteID
	Rewritten string
	// Tracer may be nil.
	Tracer Tracer
}

// Replayable reports whether the request may be sent again after a failure.
func (r *Request) Replayable() bool { return r.Body == nil && httpcache.Idempotent(r.Method) }

// WithHeader returns a copy of the request with other headers.
func (r *Request) WithHeader(h manifest.Header) *Request {
	out := *r
	out.Header = h
	return &out
}

// Response has no hop-by-hop header, and no Content-Length header.
type Response struct {
	Status int
	Header manifest.Header
	// Length may be manifest.UnknownLength. For HEAD it is that of a GET.
	Length int64
	// Body is never nil. It ends with io.EOF only if it is whole. Close may be
	// called at any time, and ends a Read in progress.
	Body io.ReadCloser
	// Opening is a copy of the first bytes of a large Body, if they came with the head.
	Opening []byte
	// Arrived says that all of Body came with the head, so reading it never waits.
	Arrived bool
	// Hurried, if not nil, has the next read of Body fail with os.ErrDeadlineExceeded rather than wait
	// beyond a time. That does no harm to the reads after it.
	Hurried interface{ Hurry(until time.Time) }
	// Redirects are those that were followed to get here, the origin's first.
	Redirects []Redirect
	// Upgrade and Upload are set on a 101. Closing Upload ends that direction.
	Upgrade string
	Upload  io.WriteCloser
}

// Redirect is a response that was followed.
type Redirect struct {
	Status int
	Header manifest.Header
	// To is the absolute URL that it led to. Away says that this is not at the site's origin.
	To   string
	Away bool
}

// WatchedBody lets a copy that failed tell whether its source was at fault.
type WatchedBody struct {
	io.Reader
	Failed atomic.Bool
}

func (b *WatchedBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	b.Failed.Store(err != nil && !errors.Is(err, io.EOF))
	return n, err
}

// Bodiless reports whether a response has no body, whatever its headers say.
func Bodiless(method string, status int) bool {
	return method == "HEAD" || status == 204 || status == 304
}

// NormalHost lowers a host, drops the default port, and reports whether it is valid.
func NormalHost(scheme, host string) (string, bool) {
	host = strings.TrimSuffix(strings.ToLower(host), ":")
	if scheme == "https" {
		host = strings.TrimSuffix(host, ":443")
	} else {
		host = strings.TrimSuffix(host, ":80")
	}
	for _, c := range []byte(host) {
		if (c < 'a' || c > 'z') && (c < '0' || c > ':') && !strings.ContainsRune("-._[]", rune(c)) {
			return host, false
		}
	}
	return host, host != "" && len(host) <= 261
}

// SplitURL splits an absolute http or https URL without decoding anything.
func SplitURL(url string) (scheme, host, target string, ok bool) {
	scheme, rest, _ := strings.Cut(url, "://")
	scheme = strings.ToLower(scheme)
	if scheme != "http" && scheme != "https" {
		return "", "", "", false
	}
	rest, _, _ = strings.Cut(rest, "#")
	at := strings.IndexAny(rest+"/", "/?")
	target = rest[at:]
	if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	host, ok = NormalHost(scheme, rest[:at])
	return scheme, host, target, ok && ValidTarget(target)
}

// ValidTarget reports whether a target can stand in a request line.
func ValidTarget(target string) bool {
	for _, c := range []byte(target) {
		if c <= ' ' || c == 0x7f {
			return false
		}
	}
	return target != ""
}

// TooLarge is the refusal of a request whose target, or else header, is too large.
func TooLarge(target bool) *Failure {
	if target {
		return Fail(414, RequestError, "the URL is longer than %d KiB", MaxTarget>>10)
	}
	return Fail(
		431,
		RequestError,
		"the request's headers are larger than %d KiB, or more than %d",
		MaxHeader>>10,
		MaxFields,
	)
}

// TooManyConnections is the refusal of a request on a connection beyond the limit.
func TooManyConnections() *Failure {
	return Fail(503, ConnectionLimit, "the gateway has too many connections")
}

// SetTarget takes the Host header and the target of a request line, in any form.
func (r *Request) SetTarget(host, target string) error {
	ok := ValidTarget(target)
	switch {
	case len(target) > MaxTarget:
		return TooLarge(true)
	case r.Method == "CONNECT":
		return Fail(405, RequestDenied, "CONNECT is not served")
	case strings.HasPrefix(target, "/") || target == "*" && r.Method == "OPTIONS":
	default:
		_, host, target, ok = SplitURL(target)
	}
	host, valid := NormalHost(r.Scheme, host)
	if !ok || !valid {
		return Fail(400, RequestError, "the request's target or host is not valid")
	}
	r.Host, r.Target = host, target
	return nil
}

// RouteID names a route of a site alike at all gateways that have it.
type RouteID string

// Hostname returns a host without its port.
func Hostname(host string) string {
	if at := strings.LastIndexByte(host, ':'); at > strings.LastIndexByte(host, ']') {
		return host[:at]
	}
	return host
}
