package origin

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iecdn/iecdn/internal/base/recent"
	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

const (
	maxIdle     = 256
	maxIdleTime = 30 * time.Second
	// surelyOpenFor is shorter than the time for which servers keep an idle connection.
	surelyOpenFor   = 500 * time.Millisecond
	rememberedNames = 4096
)

// server is one origin and its idle connections.
type server struct {
	origin site.Origin
	tls    *tls.Config
	// proxied says that the addresses are those of an outbound proxy.
	proxied bool
	weight  int
	// proved holds, for a name that the origin has no certificate for, the one that it has.
	proved    *recent.Map[string, string]
	logins    *logins
	addresses *addresses
	vitals    *vitals
	sick      atomic.Bool
	shunUntil atomic.Int64

	mu     sync.Mutex
	idle   []*conn
	closed bool
}

type conn struct {
	net.Conn
	server    *server
	socket    *socket.Conn // under TLS
	reader    *bufio.Reader
	address   netip.Addr
	idleSince time.Time
	// uses counts the responses so far, and idleLimit is how long the origin has last said that it waits.
	uses      int
	idleLimit time.Duration
	// certified is the name that the origin has proved on it, or "" without TLS.
	certified string
}

// likeliest puts the name first that has worked before.
func (s *server) likeliest(names []string) []string {
	if len(names) == 2 {
		if proved, _ := s.proved.Get(names[0]); proved == names[1] {
			return []string{names[1], names[0]}
		}
	}
	return names
}

// dial connects under the first of the names for which the TLS handshake succeeds.
func (s *server) dial(ctx context.Context, names []string, timeout time.Duration) (c *conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for _, name := range s.likeliest(names) {
		c, err = s.dialAs(ctx, name)
		if err == nil && len(names) > 1 {
			s.proved.Set(names[0], name)
		}
		if err == nil || message.AsFailure(err).Unreached() {
			break
		}
	}
	return c, err
}

func (s *server) dialAs(ctx context.Context, name string) (*conn, error) {
	plain, address, err := s.addresses.dial(ctx)
	if err != nil {
		return nil, dialFailure(err, message.DestinationDown, "the origin can't be reached")
	}
	c := &conn{Conn: plain, server: s, socket: plain, address: address, idleLimit: maxIdleTime, certified: name}
	if s.tls != nil && s.proxied {
		if err := s.tunnel(ctx, plain); err != nil {
			_ = plain.Close()
			return nil, dialFailure(err, message.DestinationDown, "the outbound proxy does not connect to the origin")
		}
	}
	if s.tls != nil {
		config := s.tls.Clone()
		config.ServerName = name
		secure := tls.Client(plain, config)
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = plain.Close()
			c.noteFailure(err)
			return nil, dialFailure(err, message.TLSProtocolError, "the TLS handshake with the origin failed")
		}
		c.Conn = secure
	}
	c.reader = bufio.NewReaderSize(c.Conn, 16<<10)
	return c, nil
}

func dialFailure(err error, kind message.ProxyError, detail string) error {
	status := 502
	switch {
	case errors.Is(err, errPrivate):
		kind = message.DestinationProhibited
		detail = `the host has a private address, and the site has no "private_origins"`
	case errors.As(err, new(*net.DNSError)):
		kind, detail = message.DNSError, "the origin's name can't be resolved"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		kind, detail = message.TLSCertificateError, "the origin's certificate is not trusted"
	case errors.Is(err, syscall.ECONNREFUSED):
		kind, detail = message.ConnectionRefused, "the origin refused the connection"
	case isTimeout(err):
		status = 504
		kind = message.ConnectionTimeout
		detail = "connecting to the origin timed out"
	}
	return &message.Failure{Status: status, Type: kind, Detail: detail, Cause: err}
}

func isTimeout(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout()
}

// takeIdle returns a sound connection on which the origin has proved a name, or nil.
func (s *server) takeIdle(certified string, idleLimit time.Duration) *conn {
	for {
		c := s.takeLatest(certified, idleLimit)
		if c == nil || c.current() && c.quiet() {
			return c
		}
		_ = c.socket.Close()
	}
}

func (s *server) takeLatest(certified string, idleLimit time.Duration) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, c := range slices.Backward(s.idle) {
		if c.certified == certified && time.Since(c.idleSince) < idleLimit {
			s.idle = slices.Delete(s.idle, i, i+1)
			return c
		}
	}
	return nil
}

// current reports whether the origin still expects requests on an idle connection.
func (c *conn) current() bool {
	return time.Since(c.idleSince) < c.idleLimit && c.server.addresses.inUse(c.address)
}

// noteFailure has an address that is silent tried last.
func (c *conn) noteFailure(err error) {
	if isTimeout(err) {
		c.server.addresses.setSilent(c.address, true)
	}
}

// readKeepAlive takes the limits that a response announces, and reports whether they allow another request.
func (c *conn) readKeepAlive(h manifest.Header) (more bool) {
	c.uses++
	more = true
	list, _ := h.Joined("Keep-Alive")
	for parameter := range httpcache.Members(strings.ToLower(strings.ReplaceAll(list, ";", ","))) {
		name, value, _ := strings.Cut(parameter, "=")
		number, err := strconv.ParseUint(strings.Trim(value, ` "`), 10, 24)
		switch name = strings.TrimSpace(name); {
		case err != nil:
		case name == "timeout": // its clock has started before ours
			announced := time.Duration(number) * time.Second
			c.idleLimit = announced - min(time.Second, announced/2)
		case name == "max": // some servers count it down, and some repeat the total
			more = c.uses < int(number)
		}
	}
	return more
}

// quiet reports whether the origin has neither closed an idle connection nor
// sent anything on it (RFC 9112 §6.3).
func (c *conn) quiet() bool {
	if c.reader.Buffered() > 0 || !socket.Quiet(c.socket) {
		return false
	}
	if c.server.tls == nil {
		return true
	}
	// Past its deadline, a read still returns what TLS has taken from the socket.
	_ = c.SetReadDeadline(time.Unix(1, 0))
	_, err := c.reader.Peek(1)
	return isTimeout(err)
}

func (s *server) putIdle(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		_ = c.socket.Close()
		return
	}
	if len(s.idle) == maxIdle {
		_ = s.idle[0].socket.Close()
		s.idle = slices.Delete(s.idle, 0, 1)
	}
	c.idleSince = time.Now()
	s.idle = append(s.idle, c)
}

func (s *server) closeIdle(olderThan time.Duration, forGood bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = forGood
	s.idle = slices.DeleteFunc(s.idle, func(c *conn) bool {
		if time.Since(c.idleSince) < olderThan {
			return false
		}
		_ = c.socket.Close()
		return true
	})
}

// tunnel has the proxy connect to the origin. Nothing follows its answer before the TLS handshake.
func (s *server) tunnel(ctx context.Context, proxy *socket.Conn) error {
	defer context.AfterFunc(ctx, func() { _ = proxy.Close() })()
	if _, err := fmt.Fprintf(proxy, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", s.origin.Address()); err != nil {
		return err
	}
	head, err := message.ReadBlock(bufio.NewReader(proxy))
	if line, _, _ := strings.Cut(head, "\n"); err == nil && !strings.Contains(line, " 200") {
		return fmt.Errorf("it answers %.100q", strings.TrimSpace(line))
	}
	return err
}
