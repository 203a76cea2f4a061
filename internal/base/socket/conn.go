package socket

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// maxParts is how many parts one system call takes. It is well under IOV_MAX.
const maxParts = 65

// Conn is a TCP connection whose reads and writes do not tell Go's scheduler.
// They never block, so it need not know. If it did, each one that copies much
// would hand its goroutine's processor to another thread.
type Conn struct {
	stream
	raw     syscall.RawConn
	in, out direction
	// readsEnd is the read deadline, if ReadWithin has set it, as a time since opened.
	opened   time.Time
	readsEnd atomic.Int64
}

// direction holds the arguments and results of a call, so that it allocates nothing.
type direction struct {
	mu      sync.Mutex
	parts   [][]byte
	waits   bool
	moved   int
	failure error
	call    func(fd uintptr) (done bool)
}

// stream is a socket of TCP, or a Unix socket.
type stream interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// SetLinger does nothing to a Unix socket.
func (c *Conn) SetLinger(seconds int) error {
	if tcp, ok := c.stream.(*net.TCPConn); ok {
		return tcp.SetLinger(seconds)
	}
	return nil
}

// Dial connects to a TCP address or, if that is a file's path, to a Unix socket.
func Dial(ctx context.Context, address string) (*Conn, error) {
	network := "tcp"
	if strings.HasPrefix(address, "/") {
		network = "unix"
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return Wrap(conn)
}

// Wrap takes over a TCP connection.
func Wrap(conn net.Conn) (*Conn, error) {
	tcp, ok := conn.(stream)
	if !ok {
		return nil, errors.New("the connection is no socket of a stream")
	}
	raw, err := tcp.SyscallConn()
	c := &Conn{stream: tcp, raw: raw, opened: time.Now()}
	c.in.call = func(fd uintptr) bool { return c.in.attempt(fd, readv) }
	c.out.call = func(fd uintptr) bool { return c.out.attempt(fd, writev) }
	return c, err
}

func (d *direction) attempt(fd uintptr, move func(uintptr, [][]byte) (int, error)) (done bool) {
	for {
		d.moved, d.failure = move(fd, d.parts[:min(len(d.parts), maxParts)])
		switch {
		case errors.Is(d.failure, syscall.EINTR):
		case errors.Is(d.failure, syscall.EAGAIN):
			d.moved, d.failure = 0, nil
			return !d.waits
		default:
			return true
		}
	}
}

func (d *direction) begin(waits bool, parts [][]byte) {
	d.mu.Lock()
	d.waits = waits
	d.parts = d.parts[:0]
	for _, p := range parts {
		if len(p) > 0 {
			d.parts = append(d.parts, p)
		}
	}
}

func (d *direction) end() {
	clear(d.parts)
	d.mu.Unlock()
}

// advance drops what the last call has moved.
func (d *direction) advance() {
	done := 0
	for ; done < len(d.parts) && d.moved >= len(d.parts[done]); done++ {
		d.moved -= len(d.parts[done])
	}
	d.parts = slices.Delete(d.parts, 0, done)
	if d.moved > 0 {
		d.parts[0] = d.parts[0][d.moved:]
	}
}

func (c *Conn) failed(operation string, cause error) error {
	cause = os.NewSyscallError(operation, cause)
	return &net.OpError{Op: operation, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: cause}
}

func (c *Conn) Read(p []byte) (int, error) { return c.ReadParts(p) }

// ReadParts is Read into several places, in their order.
func (c *Conn) ReadParts(parts ...[]byte) (int, error) {
	c.in.begin(true, parts)
	defer c.in.end()
	if len(c.in.parts) == 0 {
		return 0, nil
	}
	switch err := c.raw.Read(c.in.call); {
	case err != nil:
		return 0, err
	case c.in.failure != nil:
		return 0, c.failed("read", c.in.failure)
	case c.in.moved == 0:
		return 0, io.EOF
	}
	return c.in.moved, nil
}

func (c *Conn) Write(p []byte) (int, error) { return c.WriteParts(p) }

// WriteParts writes all of the parts, unless it fails.
func (c *Conn) WriteParts(parts ...[]byte) (written int, err error) {
	c.out.begin(true, parts)
	defer c.out.end()
	for len(c.out.parts) > 0 {
		if err := c.writeOnce(); err != nil {
			return written, err
		}
		written += c.out.moved
		c.out.advance()
	}
	return written, nil
}

// Send writes all of the parts, for as long as the peer takes anything at all within each stall.
func (c *Conn) Send(stall time.Duration, parts ...[]byte) error {
	c.out.begin(false, parts)
	defer c.out.end()
	for stalled := false; len(c.out.parts) > 0; c.out.advance() {
		// The kernel wakes a writer only when much has drained, so each wait ends with a try for less.
		err := c.writeOnce()
		switch {
		case err != nil:
		case c.out.moved > 0:
			stalled = false
		case stalled:
			err = c.failed("write", os.ErrDeadlineExceeded)
		default:
			stalled, err = c.writeWithin(stall)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// writeWithin waits for room, and makes one call.
func (c *Conn) writeWithin(wait time.Duration) (stalled bool, err error) {
	c.out.waits = true
	_ = c.SetWriteDeadline(time.Now().Add(wait))
	err = c.writeOnce()
	_ = c.SetWriteDeadline(time.Time{})
	c.out.waits = false
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return true, nil
	}
	return false, err
}

// Offer writes as much of the parts as one call takes without waiting.
func (c *Conn) Offer(parts ...[]byte) (int, error) {
	c.out.begin(false, parts)
	defer c.out.end()
	if len(c.out.parts) == 0 {
		return 0, nil
	}
	if err := c.writeOnce(); err != nil {
		return 0, err
	}
	return c.out.moved, nil
}

func (c *Conn) writeOnce() error {
	if err := c.raw.Write(c.out.call); err != nil {
		return err
	}
	if c.out.failure != nil {
		return c.failed("write", c.out.failure)
	}
	return nil
}

// Peek waits for the next byte, and returns it without taking it. It returns 0 if none comes.
func (c *Conn) Peek() byte {
	var next [1]byte
	_ = c.raw.Read(func(fd uintptr) bool {
		_, _, err := syscall.Recvfrom(int(fd), next[:], syscall.MSG_PEEK)
		return !errors.Is(err, syscall.EAGAIN)
	})
	return next[0]
}

// ReadWithin sets the read deadline to at least wait from now, and at most a
// 64th more. That slack spares a busy connection most changes of its timer.
func (c *Conn) ReadWithin(wait time.Duration) {
	least := time.Since(c.opened) + wait
	most := least + wait/64
	if current := time.Duration(c.readsEnd.Load()); current < least || current > most {
		c.readsEnd.Store(int64(most))
		_ = c.stream.SetReadDeadline(c.opened.Add(most)) // a closed connection fails its read
	}
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(at time.Time) error {
	c.readsEnd.Store(0)
	return c.stream.SetReadDeadline(at)
}

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(at time.Time) error {
	return errors.Join(c.SetReadDeadline(at), c.SetWriteDeadline(at))
}
