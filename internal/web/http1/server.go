// Package http1 serves HTTP/1.0 and 1.1 for a gateway. fasthttp reads and
// checks each request head. The connection loop and the responses are our own:
// fasthttp's server holds a buffer of the header limit for each open
// connection, can't tell that a client has left, and rewrites headers.
package http1

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/front"
)

const (
	// DefaultMaxConnections bounds the open client connections of one listener.
	DefaultMaxConnections = 50_000
	// Past that, so many more are told 503. Further ones are just closed.
	maxRefusals = 256
)

// Timeouts bound the waits for a client. Zero values mean the defaults.
type Timeouts struct {
	// Idle is the wait for the next request, and Head for the rest of its head.
	Idle time.Duration `yaml:"idle"`
	Head time.Duration `yaml:"head"`
	// Stall is how long a body may make no progress, in either direction.
	Stall time.Duration `yaml:"stall"`
}

// OrDefaults fills in the zero values.
func (t Timeouts) OrDefaults() Timeouts {
	return Timeouts{cmp.Or(t.Idle, 75*time.Second), cmp.Or(t.Head, 15*time.Second), cmp.Or(t.Stall, time.Minute)}
}

// Options configure a server.
type Options struct {
	MaxConnections int
	Timeouts       Timeouts
	// TLS, if not nil, is spoken on every connection.
	TLS *tls.Config
	// AlsoPlain serves connections that do not start with a TLS handshake, too.
	AlsoPlain bool
	// H2 takes over a connection that chose HTTP/2, and returns how long the client may still be reading.
	H2 func(context.Context, Handover) time.Duration
	// OffersH3 has each response over TLS say that HTTP/3 is served on the same port.
	OffersH3 bool
}

// Handover is a connection that has chosen HTTP/2.
type Handover struct {
	Conn *socket.Secure
	Peer netip.Addr
	// Draining ends when the server wants its connections to wind down.
	Draining context.Context //nolint:containedctx // a signal, not a call's lifetime
	// Crowded says that the connection is beyond the limit.
	Crowded bool
}

// Server serves one listener.
type Server struct {
	options  Options
	gateway  *front.Gateway
	listener net.Listener
	tasks    *env.Tasks
	parsers  sync.Pool
	scratch  socket.Scratch
	draining context.Context //nolint:containedctx // ends with Drain
	drain    context.CancelFunc
	emptied  env.Event

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// Serve starts serving, and owns the TCP listener from now on.
func Serve(listener net.Listener, gateway *front.Gateway, options Options) *Server {
	options.MaxConnections = cmp.Or(options.MaxConnections, DefaultMaxConnections)
	options.Timeouts = options.Timeouts.OrDefaults()
	s := &Server{
		options: options, gateway: gateway, listener: listener, tasks: env.NewTasks(), conns: make(map[*conn]struct{}),
	}
	s.draining, s.drain = context.WithCancel(s.tasks.Context())
	s.tasks.Go(s.accept)
	return s
}

func (s *Server) isDraining() bool { return s.draining.Err() != nil }

// Addr returns the listening address.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Connections returns the number of open connections.
func (s *Server) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

func (s *Server) accept(ctx context.Context) {
	for {
		accepted, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // most likely out of file descriptors
			env.Sleep(ctx, 20*time.Millisecond)
			continue
		}
		wrapped, err := socket.Wrap(accepted)
		if err != nil {
			_ = accepted.Close()
			continue
		}
		c := newConn(s, wrapped)
		s.mu.Lock()
		over := len(s.conns) - s.options.MaxConnections
		if over < maxRefusals {
			s.conns[c] = struct{}{}
		}
		s.mu.Unlock()
		if over >= maxRefusals {
			_ = accepted.Close()
			continue
		}
		s.tasks.Go(func(ctx context.Context) {
			c.serve(ctx, over >= 0)
			s.mu.Lock()
			delete(s.conns, c)
			s.mu.Unlock()
			s.emptied.Fire()
		})
	}
}

// Drain stops accepting, and waits for the requests in progress or the end of ctx.
func (s *Server) Drain(ctx context.Context) {
	s.drain()
	_ = s.listener.Close()
	// A client may be about to use its idle connection, so that gets a moment.
	wait, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = s.emptied.Await(wait, func() bool { return s.Connections() == 0 })
	s.mu.Lock()
	for c := range s.conns {
		if c.idle.CompareAndSwap(true, false) {
			_ = c.socket.Close()
		}
	}
	s.mu.Unlock()
	_ = s.emptied.Await(ctx, func() bool { return s.Connections() == 0 })
}

// Close resets all connections, and waits for their goroutines.
func (s *Server) Close() {
	_ = s.listener.Close()
	s.tasks.Close()
}
