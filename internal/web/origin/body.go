package origin

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
)

// idleLimit is how long an event stream or an upgraded connection may be silent.
const idleLimit = time.Hour

// body is a response body. At its clean end the connection goes back to the pool.
type body struct {
	response           message.Response
	conn               *conn
	source             io.Reader
	left               int64 // or manifest.UnknownLength
	chunked, keepAlive bool
	uploaded           chan struct{}
	uploadErr          error // valid once uploaded is closed
	// A private connection has carried a login or a challenge, and may serve only caller.
	private bool
	caller  message.Caller
	// target is what the origin was asked for.
	target string
	// readingSince is when the read in progress began, in nanoseconds since 1970, or 0.
	readingSince atomic.Int64
	// until, if not zero, is how long the next read may wait.
	until time.Time

	mu   sync.Mutex
	err  error
	done func()
}

func (b *body) Read(p []byte) (int, error) {
	b.mu.Lock()
	err := b.err
	b.mu.Unlock()
	if err != nil {
		return 0, err
	}
	if b.left >= 0 {
		p = p[:min(int64(len(p)), b.left)]
	}
	hurried := !b.until.IsZero()
	if hurried {
		_ = b.conn.socket.SetReadDeadline(b.until) // a closed connection fails its read
		b.until = time.Time{}
	} else {
		b.conn.socket.ReadWithin(idleLimit)
	}
	b.readingSince.Store(time.Now().UnixNano())
	n, err := b.source.Read(p)
	b.readingSince.Store(0)
	switch {
	case b.left >= 0:
		b.left -= int64(n)
		if b.left == 0 {
			err = io.EOF
		} else if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
	case b.chunked && errors.Is(err, io.EOF):
		// Trailers are dropped. The body is whole even if they are cut short.
		_ = b.conn.SetReadDeadline(time.Now().Add(time.Second))
		if _, err := message.ReadBlock(b.conn.reader); err != nil {
			b.keepAlive = false
		}
	}
	resumable := hurried && isTimeout(err)
	if err != nil && !resumable {
		err = b.finish(err)
	}
	return n, err
}

// Hurry limits the wait of the next read.
func (b *body) Hurry(until time.Time) { b.until = until }

func (b *body) Close() error {
	_ = b.finish(net.ErrClosed)
	return nil
}

// finish ends the body, unless it has ended, and returns how it ended.
func (b *body) finish(err error) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		return b.err
	}
	b.err = err
	b.conn.server.vitals.forget(b)

	reusable := errors.Is(err, io.EOF) && b.keepAlive && b.sentWhole()
	switch {
	case !reusable:
		_ = b.conn.socket.Close()
	case b.private:
		b.conn.server.logins.keep(b.caller, b.conn)
	default:
		b.conn.server.putIdle(b.conn)
	}
	if b.done != nil {
		b.done()
	}
	return err
}

func (b *body) sentWhole() bool {
	select {
	case <-b.uploaded:
		return b.uploadErr == nil
	default:
		return false
	}
}

// onDone calls done once, when the body has ended.
func (b *body) onDone(done func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		done()
	} else {
		b.done = done
	}
}
