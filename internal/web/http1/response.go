package http1

import (
	"bytes"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// Over TLS, a body this small shares a record with the head.
	joinLimit = 12 << 10
	// A connection keeps a head buffer up to this size between requests.
	keptHead = 2 << 10
)

// response implements front.Responder on a connection.
type response struct {
	conn    *conn
	vectors [][]byte
	interim func(int, manifest.Header)

	req  *message.Request
	body *body
	// head is what is due before the next body bytes.
	head, room                  []byte
	left                        int64
	chunked, keepAlive, aborted bool
}

func (w *response) begin(req *message.Request, b *body, keepAlive bool) {
	w.req = req
	w.body = b
	w.keepAlive = keepAlive
	w.chunked = false
	w.left = 0
	if req.Version == "1.1" {
		req.Interim = w.interim
	}
}

func appendStatus(b []byte, status int) []byte {
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(status), 10)
	return append(append(append(b, ' '), http.StatusText(status)...), "\r\n"...)
}

func (w *response) sendInterim(status int, header manifest.Header) {
	head := append(message.AppendFields(appendStatus(nil, status), header), "\r\n"...)
	_ = w.send(head) // the final response fails too
}

// Head implements front.Responder.
func (w *response) Head(status int, length int64, headers ...manifest.Header) {
	b := appendStatus(w.room[:0], status)
	for _, h := range headers {
		b = message.AppendFields(b, h)
	}
	if w.conn.server.options.OffersH3 && w.conn.scheme == "https" && w.req.Host != "" {
		b = append(append(append(b, "Alt-Svc: "...), message.AltSvc(w.req.Host)...), "\r\n"...)
	}
	bodiless := message.Bodiless(w.req.Method, status)
	switch {
	case status == 204:
	case length >= 0:
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), length, 10), "\r\n"...)
	case bodiless:
	case w.req.Version == "1.1":
		b = append(b, "Transfer-Encoding: chunked\r\n"...)
		w.chunked = true
	default:
		w.keepAlive = false
	}
	if !bodiless {
		w.left = length
	}
	w.keepAlive = w.keepAlive && w.body.finished() && !w.conn.server.isDraining()
	if !w.keepAlive {
		b = append(b, "Connection: close\r\n"...)
	} else if w.req.Version != "1.1" {
		b = append(b, "Connection: keep-alive\r\n"...)
	}
	w.head = append(b, "\r\n"...)
	if cap(w.head) <= keptHead {
		w.room = w.head
	}
}

// Offer implements front.Responder.
func (w *response) Offer(parts [][]byte) (int, error) { return w.offer(parts...) }

func (w *response) offer(parts ...[]byte) (int, error) {
	if w.conn.secure != nil || w.chunked {
		return 0, nil
	}
	w.vectors = append(append(w.vectors[:0], w.head), parts...)
	n, err := w.conn.socket.Offer(w.vectors...)
	clear(w.vectors)
	ofHead := min(n, len(w.head))
	w.head = w.head[ofHead:]
	w.left -= int64(n - ofHead)
	return n - ofHead, err
}

// Write implements front.Responder.
func (w *response) Write(p []byte) (int, error) {
	n, err := w.offer(p)
	if err != nil || n == len(p) {
		return n, err
	}
	rest, tail := p[n:], []byte(nil)
	if w.chunked {
		w.head = append(strconv.AppendInt(w.head, int64(len(p)), 16), "\r\n"...)
		tail = []byte("\r\n")
	}
	if len(rest) <= joinLimit {
		w.head = append(append(w.head, rest...), tail...)
		rest = nil
		tail = nil
	}
	head := w.head
	w.head = nil
	if err := w.send(head, rest, tail); err != nil {
		return n, err
	}
	w.left -= int64(len(p) - n)
	return len(p), nil
}

// send writes all, for as long as the client takes anything at all.
func (w *response) send(parts ...[]byte) error {
	if w.conn.secure != nil {
		return w.conn.secure.Send(parts...)
	}
	return w.conn.socket.Send(w.conn.server.options.Timeouts.Stall, parts...)
}

// Flush implements front.Responder.
func (w *response) Flush() (err error) {
	if len(w.head) > 0 {
		err = w.send(w.head)
		w.head = nil
	}
	return err
}

// Abort implements front.Responder.
func (w *response) Abort() {
	w.aborted = true
	w.conn.reset()
}

// finish ends the response, and reports whether the connection can take another.
func (w *response) finish() bool {
	if w.chunked {
		w.head = append(w.head, "0\r\n\r\n"...)
	}
	if w.aborted || w.left > 0 || w.Flush() != nil {
		w.Abort()
	}
	w.req, w.body = nil, nil
	return w.keepAlive && !w.aborted
}

// Switch implements front.Responder.
func (w *response) Switch(resp *message.Response, header manifest.Header) (int64, error) {
	c := w.conn
	c.stopWatch()
	w.keepAlive, w.left = false, manifest.UnknownLength
	header = append(header, manifest.Field{Name: "Connection", Value: "Upgrade"},
		manifest.Field{Name: "Upgrade", Value: resp.Upgrade})
	if err := w.send(append(message.AppendFields(appendStatus(nil, 101), header), "\r\n"...)); err != nil {
		return 0, err
	}
	_ = c.stream.SetReadDeadline(time.Time{})
	uploaded := make(chan struct{})
	go func() {
		defer close(uploaded)
		_, err := io.Copy(resp.Upload, io.MultiReader(bytes.NewReader(c.unread), c.stream))
		if err != nil || resp.Upload.Close() != nil {
			_ = resp.Body.Close()
		}
	}()
	n, err := io.Copy(w, struct{ io.Reader }{resp.Body})
	_ = resp.Body.Close()
	_ = c.stream.SetReadDeadline(time.Unix(1, 0))
	<-uploaded
	return n, err
}
