package http1

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/transport"
)

const (
	// Unread input is taken for this long before a close, which else would
	// reset the connection under the response.
	lingerFor = 2 * time.Second
	// An idle connection holds only a buffer of this size.
	smallBuffer = 1024
	// maxUnsent bounds the kernel's memory for a slow client.
	maxUnsent = 256 << 10
)

// conn is one client connection. Its goroutine owns all that has no lock.
type conn struct {
	server *Server
	socket *socket.Conn
	stream net.Conn       // socket, or TLS over it
	secure *socket.Secure // nil without TLS
	scheme string
	peer   netip.Addr
	idle   atomic.Bool
	life   halt.Context // ends when the client has left
	// unread are bytes that have arrived but are not parsed yet.
	unread []byte
	small  [smallBuffer]byte
	out    response

	watch   *time.Timer
	mu      sync.Mutex
	body    *body // of the request being watched
	watched bool
	// armed says that the timer runs, and fresh that the request has begun since it was set.
	armed, fresh bool
	halfClosed   bool          // the client has sent all that it will
	watching     chan struct{} // closed when the watcher's read has returned
}

func newConn(s *Server, accepted *socket.Conn) *conn {
	socket.LimitUnsent(accepted, maxUnsent)
	c := &conn{server: s, socket: accepted, stream: accepted, scheme: "http"}
	if addr, ok := accepted.RemoteAddr().(*net.TCPAddr); ok {
		c.peer = addr.AddrPort().Addr().Unmap().WithZone("")
	}
	return c
}

func (c *conn) serve(ctx context.Context, refuse bool) {
	defer context.AfterFunc(ctx, c.reset)()
	defer func() { _ = c.stream.Close() }()
	defer context.AfterFunc(ctx, c.life.Cancel)()
	defer c.life.Cancel()
	ctx = &c.life
	if c.server.gateway.IsProxy(c.peer) && !c.readProxyHeader() {
		return
	}
	if !c.handshake(ctx) {
		return
	}
	if c.secure != nil && c.secure.ConnectionState().NegotiatedProtocol == "h2" {
		handed := Handover{Conn: c.secure, Peer: c.peer, Draining: c.server.draining, Crowded: refuse}
		c.linger(max(lingerFor, c.server.options.H2(ctx, handed)))
		return
	}
	c.out.conn, c.out.interim = c, c.out.sendInterim
	connection := &message.Connection{Caller: message.NewCaller()}
	defer c.server.gateway.Logout(connection)
	for c.await(refuse) {
		req := &message.Request{
			Method: "GET", Scheme: c.scheme, Version: "1.1", ID: transport.NewRequestID(), Peer: c.peer,
		}
		req.Connection = connection
		b, keepAlive, err := c.read(req)
		if err == nil && refuse {
			err = message.TooManyConnections()
		}
		c.out.begin(req, b, keepAlive && err == nil)
		if failure, ok := errors.AsType[*message.Failure](err); ok {
			c.server.gateway.Refuse(req, &c.out, failure)
		} else if err != nil {
			return
		} else {
			c.startWatch(b)
			c.server.gateway.Serve(ctx, req, &c.out)
		}
		again := c.out.finish()
		c.stopWatch()
		if whole := b.close(); !again || !whole {
			if unreadInput := !whole || err != nil || len(c.unread) > 0; unreadInput {
				c.linger(lingerFor)
			}
			return
		}
	}
}

// handshake starts TLS if the connection is for that, and reports whether it can be used.
func (c *conn) handshake(ctx context.Context) bool {
	options := &c.server.options
	if options.TLS == nil || options.AlsoPlain && !c.startsWithTLS() {
		return true
	}
	secure := socket.NewSecure(c.socket, options.TLS, options.Timeouts.Stall, &c.server.scratch)
	ctx, cancel := context.WithTimeout(ctx, options.Timeouts.Head)
	defer cancel()
	if secure.HandshakeContext(ctx) != nil {
		return false
	}
	c.secure, c.stream = secure, secure
	c.scheme = "https"
	return true
}

// startsWithTLS looks at the first byte without taking it.
func (c *conn) startsWithTLS() bool {
	const handshakeRecord = 22
	_ = c.socket.SetReadDeadline(time.Now().Add(c.server.options.Timeouts.Head))
	defer func() { _ = c.socket.SetReadDeadline(time.Time{}) }()
	return c.socket.Peek() == handshakeRecord
}

// await waits for the first bytes of a request.
func (c *conn) await(briefly bool) bool {
	if len(c.unread) > 0 {
		return true
	}
	wait := c.server.options.Timeouts.Idle
	if briefly || c.server.isDraining() {
		wait = time.Second
	}
	c.socket.ReadWithin(wait)
	c.idle.Store(true)
	n, _ := c.stream.Read(c.small[:])
	c.unread = c.small[:n]
	return c.idle.Swap(false) && n > 0
}

// readBy reads what has arrived, or else from the client until a deadline.
func (c *conn) readBy(p []byte, deadline func() time.Time) (int, error) {
	if len(c.unread) > 0 {
		n := copy(p, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	_ = c.stream.SetReadDeadline(deadline())
	return c.stream.Read(p)
}

func (c *conn) linger(limit time.Duration) {
	if half, ok := c.stream.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.socket.SetReadDeadline(time.Now().Add(limit))
		_, _ = io.Copy(io.Discard, c.socket)
	}
}

// reset closes so that even a client who reads until the close sees a failure.
func (c *conn) reset() {
	if c.idle.Load() {
		_ = c.socket.Close()
	} else {
		socket.Reset(c.socket)
	}
}
