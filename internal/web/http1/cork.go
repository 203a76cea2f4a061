package http1

import (
	"net"
	"net/netip"
	"sync"
	"time"
)

// corked lies under TLS, which makes a system call for each record of 16 KiB.
// Between cork and uncork, records gather for one call.
type corked struct {
	net.Conn
	spare *sync.Pool
	peer  netip.Addr

	mu       sync.Mutex
	gathered *[]byte
	// lazy, if not nil, has taken over all writes.
	lazy *lazyWriter
}

func (c *corked) cork() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gathered = spareBytes(c.spare)
}

func (c *corked) Write(p []byte) (int, error) {
	if c.lazy != nil {
		return c.lazy.Write(p)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		return c.Conn.Write(p)
	}
	*c.gathered = append(*c.gathered, p...)
	return len(p), nil
}

func (c *corked) uncork() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.Conn.Write(*c.gathered)
	c.spare.Put(c.gathered)
	c.gathered = nil
	return err
}

// SetWriteDeadline leaves the deadlines to a lazy writer.
func (c *corked) SetWriteDeadline(at time.Time) error {
	if c.lazy != nil {
		return nil
	}
	return c.Conn.SetWriteDeadline(at)
}

func (c *corked) Close() error {
	if c.lazy != nil {
		c.lazy.finish()
	}
	return c.Conn.Close()
}

// RemoteAddr returns the client, also behind a load balancer.
func (c *corked) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.peer, 0)) }
