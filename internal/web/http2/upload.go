package http2

import (
	"io"

	wire "golang.org/x/net/http2"

	"github.com/iecdn/iecdn/manifest"
)

// upload is what has arrived of a request's body.
type upload struct {
	data []byte
	// due is what is still to come of a declared length, or manifest.UnknownLength.
	due   int64
	ended bool
	// window bounds data and owed, which has been read but not granted again.
	window, owed int
}

// takeData takes a frame that the connection has counted as unread. The caller holds s.conn.mu.
func (s *stream) takeData(f *wire.DataFrame) error {
	u, data := &s.upload, f.Data()
	if len(u.data)+u.owed+int(f.Length) > u.window {
		return errFlowControl
	}
	tooLong := u.due != manifest.UnknownLength && int64(len(data)) > u.due
	if u.ended || tooLong {
		s.conn.noteRead(int(f.Length))
		s.refuseFrame()
		return nil
	}
	if u.due != manifest.UnknownLength {
		u.due -= int64(len(data))
	}
	u.data = append(u.data, data...)
	s.noteRead(int(f.Length) - len(data))
	if f.StreamEnded() {
		s.endUpload()
	}
	s.conn.changed.Broadcast()
	return nil
}

// takeTrailers drops them. The caller holds s.conn.mu.
func (s *stream) takeTrailers(f *wire.MetaHeadersFrame) {
	if s.upload.ended || !f.StreamEnded() || len(f.PseudoFields()) > 0 {
		s.refuseFrame()
		return
	}
	s.endUpload()
	s.conn.changed.Broadcast()
}

func (s *stream) refuseFrame() {
	if s.upload.ended {
		s.conn.reset(s.id, wire.ErrCodeStreamClosed)
	} else {
		s.conn.reset(s.id, wire.ErrCodeProtocol)
	}
}

func (s *stream) endUpload() {
	if s.upload.due > 0 {
		s.conn.reset(s.id, wire.ErrCodeProtocol)
		return
	}
	s.upload.ended = true
}

func (s *stream) noteRead(bytes int) {
	s.conn.noteRead(bytes)
	s.upload.owed += bytes
	if s.upload.owed >= frameSize && !s.upload.ended {
		s.conn.out.grant(s.id, s.upload.owed)
		s.upload.owed = 0
	}
}

// body reads a stream's upload. Another goroutine may do that, also beyond the response.
type body struct{ *stream }

func (b body) Read(p []byte) (int, error) {
	b.conn.mu.Lock()
	defer b.conn.mu.Unlock()
	u := &b.upload
	if err := b.await(func() bool { return u.readable() > 0 || u.ended }); err != nil {
		return 0, err
	}
	n := copy(p, u.data[:u.readable()])
	u.data = u.data[n:]
	b.noteRead(n)
	if len(u.data) > 0 {
		return n, nil
	}
	b.growWindow(n)
	u.data = nil
	if u.ended {
		return n, io.EOF
	}
	return n, nil
}

// growWindow follows a read that has left nothing. The caller holds s.conn.mu.
func (s *stream) growWindow(read int) {
	growth := min(read, lastWindow-s.upload.window, windowGrowth-s.conn.grown)
	if s.upload.ended || growth <= 0 {
		return
	}
	s.conn.grown += growth
	s.upload.window += growth
	s.conn.out.grant(s.id, growth)
}

// readable holds the last declared byte back until the stream has ended. Else an
// origin could take a request for whole that then turns out to be malformed.
func (u *upload) readable() int {
	if u.due == 0 && !u.ended {
		return max(0, len(u.data)-1)
	}
	return len(u.data)
}
