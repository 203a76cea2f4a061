package socket

import (
	"crypto/tls"
	"errors"
	"sync"
	"time"
)

// Secure is the server's end of TLS. Left alone, that makes a system call for each record of 16 KiB.
type Secure struct {
	*tls.Conn
	under *corked
}

// Scratch is memory that the connections of one server share while they send. The zero value is ready.
type Scratch struct{ free sync.Pool }

// Get returns an empty slice, for Put to take back.
func (s *Scratch) Get() *[]byte {
	if b, ok := s.free.Get().(*[]byte); ok {
		*b = (*b)[:0]
		return b
	}
	return new([]byte)
}

// Put takes a slice back.
func (s *Scratch) Put(b *[]byte) { s.free.Put(b) }

// NewSecure does not start the handshake yet. Any write fails when the peer has taken nothing for stall.
func NewSecure(conn *Conn, config *tls.Config, stall time.Duration, scratch *Scratch) *Secure {
	under := &corked{Conn: conn, stall: stall, scratch: scratch}
	return &Secure{tls.Server(under, config), under}
}

// Send writes all of the parts, and their records share a system call. Only one Send may run at a time.
func (s *Secure) Send(parts ...[]byte) (err error) {
	s.under.cork()
	for _, p := range parts {
		if len(p) > 0 && err == nil {
			_, err = s.Write(p)
		}
	}
	return errors.Join(err, s.under.uncork())
}

// corked gathers what is written between cork and uncork.
type corked struct {
	*Conn
	stall   time.Duration
	scratch *Scratch

	mu       sync.Mutex
	gathered *[]byte
}

func (c *corked) cork() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gathered = c.scratch.Get()
}

func (c *corked) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered != nil {
		*c.gathered = append(*c.gathered, p...)
	} else if err := c.Send(c.stall, p); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (c *corked) uncork() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.Send(c.stall, *c.gathered)
	c.scratch.Put(c.gathered)
	c.gathered = nil
	return err
}
