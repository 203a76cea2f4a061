package origin

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iecdn/iecdn/internal/message"
	"github.com/iecdn/iecdn/internal/site"
)

const (
	maxIdle     = 256
	maxIdleTime = 30 * time.Second
)

// server is one origin and its idle connections.
type server struct {
	origin    site.Origin
	tls       *tls.Config
	sick      atomic.Bool
	shunUntil atomic.Int64

	mu     sync.Mutex
	idle   []*conn
	closed bool
}

type conn struct {
	net.Conn
	server    *server
	socket    net.Conn // under TLS
	reader    *bufio.Reader
	idleSince time.Time
}

func (s *server) dial(ctx context.Context, timeout time.Duration) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", s.origin.Address())
	if err != nil {
		return nil, dialFailure(err, message.DestinationDown, "the origin can't be reached")
	}
	c := &conn{Conn: socket, server: s, socket: socket}
	if s.tls != nil {
		secure := tls.Client(socket, s.tls)
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = socket.Close()
			return nil, dialFailure(err, message.TLSProtocolError, "the TLS handshake with the origin failed")
		}
		c.Conn = secure
	}
	c.reader = bufio.NewReaderSize(c.Conn, 8<<10)
	return c, nil
}

func dialFailure(err error, kind message.ProxyError, detail string) error {
	status := 502
	switch {
	case errors.As(err, new(*net.DNSError)):
		kind, detail = message.DNSError, "the origin's name can't be resolved"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		kind, detail = message.TLSCertificateError, "the origin's certificate is not trusted"
	case errors.Is(err, syscall.ECONNREFUSED):
		kind, detail = message.ConnectionRefused, "the origin refused the connection"
	case isTimeout(err):
		status, kind, detail = 504, message.ConnectionTimeout, "connecting to the origin timed out"
	}
	return &message.Failure{Status: status, Type: kind, Detail: detail, Cause: err}
}

func isTimeout(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout()
}

func (s *server) takeIdle() *conn {
	for {
		s.mu.Lock()
		if len(s.idle) == 0 {
			s.mu.Unlock()
			return nil
		}
		c := s.idle[len(s.idle)-1]
		s.idle = s.idle[:len(s.idle)-1]
		s.mu.Unlock()
		if c.quiet() {
			return c
		}
		_ = c.socket.Close()
	}
}

// quiet reports whether the origin has neither closed an idle connection nor
// sent anything on it. A request that can't be repeated depends on this look.
func (c *conn) quiet() bool {
	socket, ok := c.socket.(syscall.Conn)
	if !ok || c.reader.Buffered() > 0 {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	quiet := false
	err = raw.Control(func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		quiet = errors.Is(err, syscall.EAGAIN)
	})
	return quiet && err == nil
}

func (s *server) putIdle(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || len(s.idle) == maxIdle {
		_ = c.socket.Close()
		return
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
