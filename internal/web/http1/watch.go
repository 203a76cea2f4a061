package http1

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
)

const (
	// A request that runs this long, or at most twice that, gets a watcher that notices its client leaving.
	watchAfter = 100 * time.Millisecond
	// A connection that has nothing more to read is checked this often.
	lookForReset = 250 * time.Millisecond
)

// startWatch leaves a running timer alone, so that quick requests cost no timer each.
func (c *conn) startWatch(b *body) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.body, c.watched = b, true
	c.fresh = c.armed
	if !c.armed {
		c.lookIn(watchAfter)
	}
}

func (c *conn) lookIn(wait time.Duration) {
	c.armed = true
	if c.watch == nil {
		c.watch = time.AfterFunc(wait, c.watchClient)
	} else {
		c.watch.Reset(wait)
	}
}

// watchClient notices a client that resets its connection. One that only closes
// its sending half is still waiting for the response.
func (c *conn) watchClient() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.armed = false
	switch {
	case !c.watched || c.watching != nil:
	case c.fresh || !c.body.finished():
		c.fresh = false
		c.lookIn(watchAfter)
	case len(c.unread) == 0 && !c.halfClosed:
		c.readAhead()
	case socket.WasReset(c.socket):
		c.life.Cancel()
	default:
		c.lookIn(lookForReset)
	}
}

// readAhead waits, without the lock, for whatever the client does next.
func (c *conn) readAhead() {
	done := make(chan struct{})
	defer close(done)
	c.watching = done
	_ = c.stream.SetReadDeadline(time.Time{})
	c.mu.Unlock()
	n, err := c.stream.Read(c.small[:])
	c.mu.Lock()
	c.unread = c.small[:n]
	c.watching = nil
	c.halfClosed = errors.Is(err, io.EOF)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
	case err != nil && !c.halfClosed:
		c.life.Cancel()
	case c.watched:
		c.lookIn(lookForReset)
	}
}

func (c *conn) stopWatch() {
	c.mu.Lock()
	watching := c.watching
	c.watched, c.watching = false, nil
	c.mu.Unlock()
	if watching != nil {
		_ = c.stream.SetReadDeadline(time.Unix(1, 0))
		<-watching
	}
}
