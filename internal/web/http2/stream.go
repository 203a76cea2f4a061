package http2

import (
	"cmp"
	"errors"
	"time"

	wire "golang.org/x/net/http2"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/web/message"
)

var (
	errClosed  = errors.New("the stream is closed")
	errStalled = errors.New("the client has stalled")
)

type streamID uint32

// stream is one request. It is the front.Responder of that.
type stream struct {
	conn              *conn
	id                streamID
	method, authority string
	life              halt.Context // ends when the client has left

	// The rest belongs to the connection's lock.
	closed bool
	upload upload
	// window is what the client lets this stream send.
	window int64
	// answered says that the final head is queued. Left is what is due of a body with a length.
	answered bool
	left     int64
}

// begin starts on a request. The caller holds c.mu.
func (c *conn) begin(id streamID, h head) {
	s := &stream{
		conn: c, id: id, method: h.method, authority: cmp.Or(h.authority, h.header.Get("Host")), window: c.streamWindow,
	}
	s.upload = upload{due: h.length, ended: h.bodiless, window: firstWindow}
	c.streams[id] = s
	c.running++
	c.workers.Go(func() { s.serve(h) })
}

func (s *stream) serve(h head) {
	c := s.conn
	if req, err := s.request(h); err != nil {
		c.server.gateway.Refuse(req, s, message.AsFailure(err))
	} else {
		c.server.gateway.Serve(&s.life, req, s)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running--
	switch {
	case s.closed:
	case s.answered && s.left < 0:
		c.out.data(s.id, nil, true)
		s.finish()
	default:
		c.reset(s.id, wire.ErrCodeInternal)
	}
	s.life.Cancel()
}

// finish follows the response's last frame. A client that is still sending is asked to stop.
// The caller holds s.conn.mu.
func (s *stream) finish() {
	s.forget()
	if !s.upload.ended {
		s.conn.reset(s.id, wire.ErrCodeNo)
	}
}

// close ends a stream that will get no whole response. The caller holds s.conn.mu.
func (s *stream) close() {
	s.forget()
	s.life.Cancel()
}

func (s *stream) forget() {
	c := s.conn
	s.closed = true
	c.noteRead(len(s.upload.data))
	s.upload.data = nil
	c.grown -= s.upload.window - firstWindow
	s.upload.window = firstWindow
	delete(c.streams, s.id)
	if len(c.streams) == 0 {
		c.idleSince = time.Now()
	}
	c.changed.Broadcast()
	c.stopIfDone()
}

// await waits under the lock until something is ready, for as long as a client may stall.
func (s *stream) await(ready func() bool) error {
	c := s.conn
	if !s.closed && ready() {
		return nil
	}
	late := false
	defer time.AfterFunc(c.server.timeouts.Stall, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		late = true
		c.changed.Broadcast()
	}).Stop()
	for {
		switch {
		case s.closed:
			return errClosed
		case ready():
			return nil
		case late:
			return errStalled
		}
		c.changed.Wait()
	}
}
