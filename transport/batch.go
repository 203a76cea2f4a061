package transport

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
)

// batchedConn lies under TLS. It gathers records from many streams into one
// system call, and reads many with one.
type batchedConn struct {
	net.Conn
	reader   *bufio.Reader
	received atomic.Uint64
	batching bool // false during the handshake
	// unread is what is left of the handshake's current record.
	unread []byte
	ready  chan struct{}

	mu     sync.Mutex
	room   sync.Cond
	outbox []byte
	closed bool
}

func newBatchedConn(conn net.Conn) *batchedConn {
	socket.UseBBR(conn)
	socket.LimitUnsent(conn, outboxLimit/2) // or one stream would queue ahead of all others
	c := &batchedConn{Conn: conn, ready: make(chan struct{}, 1)}
	c.room.L = &c.mu
	return c
}

func (c *batchedConn) startBatching() {
	c.batching = true
	c.reader = bufio.NewReaderSize(io.MultiReader(bytes.NewReader(c.unread), c.Conn), outboxLimit)
}

func (c *batchedConn) Read(p []byte) (int, error) {
	if !c.batching {
		return c.readHandshake(p)
	}
	n, err := c.reader.Read(p)
	c.received.Add(uint64(n))
	return n, err
}

// readHandshake takes one TLS record at a time from the socket, since what follows the handshake may not be TLS.
func (c *batchedConn) readHandshake(p []byte) (int, error) {
	if len(c.unread) == 0 {
		const headerSize = 5
		record := make([]byte, headerSize)
		if _, err := io.ReadFull(c.Conn, record); err != nil {
			return 0, err
		}
		// For anything but TLS 1.x, the header is enough to be refused.
		if record[1] == 3 {
			record = append(record, make([]byte, binary.BigEndian.Uint16(record[3:]))...)
		}
		if _, err := io.ReadFull(c.Conn, record[headerSize:]); err != nil {
			return 0, err
		}
		c.unread = record
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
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
