package transport

import (
	"bufio"
	"context"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/socket"
)

// batchedConn lies under TLS. It gathers records from many streams into one
// system call, and reads many with one.
type batchedConn struct {
	net.Conn
	reader   *bufio.Reader
	received atomic.Uint64
	batching bool // false during the handshake
	ready    chan struct{}

	mu     sync.Mutex
	room   sync.Cond
	outbox []byte
	closed bool
}

func newBatchedConn(conn net.Conn) *batchedConn {
	socket.UseBBR(conn)
	socket.LimitUnsent(conn, outboxLimit) // or one stream would queue ahead of all others
	c := &batchedConn{Conn: conn, reader: bufio.NewReaderSize(conn, outboxLimit), ready: make(chan struct{}, 1)}
	c.room.L = &c.mu
	return c
}

func (c *batchedConn) Read(p []byte) (int, error) {
	n, err := c.reader.Read(p)
	c.received.Add(uint64(n))
	return n, err
}

func (c *batchedConn) Write(p []byte) (int, error) {
	if !c.batching {
		return c.Conn.Write(p)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.outbox) >= outboxLimit && !c.closed {
		signal(c.ready)
		c.room.Wait()
	}
	if c.closed {
		return 0, errFaceClosed
	}
	c.outbox = append(c.outbox, p...)
	return len(p), nil
}

func (c *batchedConn) flush(ctx context.Context) error {
	var batch []byte
	for {
		select {
		case <-c.ready:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		runtime.Gosched() // streams that are about to send get into this batch
		c.mu.Lock()
		batch, c.outbox = c.outbox, batch[:0]
		c.room.Broadcast()
		c.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		_ = c.SetWriteDeadline(time.Now().Add(sendTimeout))
		if _, err := c.Conn.Write(batch); err != nil {
			return err
		}
	}
}

func (c *batchedConn) shut() {
	_ = c.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.room.Broadcast()
}
