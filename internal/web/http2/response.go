package http2

import (
	"errors"
	"strconv"

	wire "golang.org/x/net/http2"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// awaitRoomForHead reports whether a head may be queued now.
func (s *stream) awaitRoomForHead() bool {
	for s.conn.out.size() >= 4*maxQueued && !s.closed { // the writer gives up on a client that stalls
		s.conn.changed.Wait()
	}
	return !s.closed && !s.answered
}

func (s *stream) interim(status int, header manifest.Header) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.awaitRoomForHead() {
		s.conn.out.head(s.id, status, false, header)
	}
}

// Head implements front.Responder. The outbox joins it with what follows.
func (s *stream) Head(status int, length int64, headers ...manifest.Header) {
	own := append(make(manifest.Header, 0, 2), manifest.Field{Name: "Alt-Svc", Value: message.AltSvc(s.authority)})
	if length >= 0 && status != 204 {
		own = append(own, manifest.Field{Name: "Content-Length", Value: strconv.FormatInt(length, 10)})
	}
	last := length == 0 || message.Bodiless(s.method, status)
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if !s.awaitRoomForHead() {
		return
	}
	s.answered, s.left = true, length
	s.conn.out.head(s.id, status, last, append(headers, own)...)
	if last {
		s.finish()
	}
}

// Offer implements front.Responder.
func (*stream) Offer([][]byte) (int, error) { return 0, nil }

// Write implements front.Responder. Streams take turns, a frame at a time.
func (s *stream) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		n, err = s.writeFrame(p[written:])
		written += n
	}
	return written, err
}

func (s *stream) writeFrame(p []byte) (int, error) {
	c := s.conn
	if err := s.awaitTurn(); err != nil {
		return 0, err
	}
	defer func() { <-c.turn }()
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.out.size() >= maxQueued && !s.closed {
		c.changed.Wait()
	}
	if err := s.await(func() bool { return c.sendWindow > 0 }); err != nil {
		if errors.Is(err, errStalled) { // all other streams would wait as long, one after the other
			c.stop()
		}
		return 0, err
	}
	if s.left >= 0 && int64(len(p)) > s.left {
		return 0, errors.New("the body is longer than its head has said")
	}
	n := max(0, min(int64(len(p)), frameSize, s.window, c.sendWindow)) // a setting may have shrunk the window
	s.window -= n
	c.sendWindow -= n
	if s.left >= 0 {
		s.left -= n
	}
	c.out.data(s.id, p[:n], s.left == 0)
	if s.left == 0 {
		s.finish()
	}
	return int(n), nil
}

// awaitTurn waits for the stream's own window first, so that a stream which is not read holds up no other.
func (s *stream) awaitTurn() error {
	s.conn.mu.Lock()
	err := s.await(func() bool { return s.window > 0 })
	s.conn.mu.Unlock()
	if err != nil {
		return err
	}
	select {
	case s.conn.turn <- struct{}{}:
		return nil
	default: // only a wait is worth the context's channel
	}
	select {
	case s.conn.turn <- struct{}{}:
		return nil
	case <-s.life.Done():
		return errClosed
	}
}

// Flush implements front.Responder. What is queued leaves by itself.
func (*stream) Flush() error { return nil }

// Abort implements front.Responder.
func (s *stream) Abort() {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if !s.closed {
		s.conn.reset(s.id, wire.ErrCodeInternal)
	}
}

// Switch implements front.Responder.
func (*stream) Switch(*message.Response, manifest.Header) (int64, error) {
	return 0, message.ErrNoSwitch
}
