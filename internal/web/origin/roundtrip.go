package origin

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http/httputil"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	maxInterim = 64
	// maxOpening fits in one packet with the rest of a receipt.
	maxOpening = 1024
)

// errNoAnswer says that the connection ended before any byte of a response.
var errNoAnswer = errors.New("the connection was closed before any answer")

func (c *conn) roundTrip(ctx context.Context, host string, req *message.Request, timeout time.Duration) (*body, error) {
	stop := halt.After(ctx, func() { socket.Reset(c.socket) }) // a close might be taken for a half one
	b := &body{conn: c, uploaded: make(chan struct{}), caller: req.Caller, target: req.Target}
	b.private = req.LoggedIn || httpcache.CarriesLogin(req.Header)
	// The origin's time to answer starts when the upload has ended.
	var mu sync.Mutex
	answered := false
	startClock := func(err error) {
		mu.Lock()
		defer mu.Unlock()
		b.uploadErr = err
		if !answered {
			_ = c.SetReadDeadline(time.Now().Add(timeout))
		}
		close(b.uploaded)
	}
	_ = c.SetReadDeadline(time.Time{})
	out := deadlineWriter{c, timeout}
	head := appendHead(make([]byte, 0, 512), host, c.server.requestTarget(req.Target), req)
	if _, err := out.Write(head); err != nil || req.Body == nil {
		startClock(err)
	} else {
		go func() { startClock(c.upload(out, req)) }() // ends with the connection or the client's body
	}
	err := b.readHead(req)
	mu.Lock()
	answered = true
	mu.Unlock()
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		_ = c.socket.Close()
		return nil, err
	}
	return b, nil
}

// requestTarget names the origin to a proxy, which then sets Host from that.
func (s *server) requestTarget(target string) string {
	if s.proxied && s.tls == nil {
		return "http://" + s.origin.Host + strings.TrimPrefix(target, "*")
	}
	return target
}

func appendHead(b []byte, host, target string, req *message.Request) []byte {
	for _, text := range []string{req.Method, " ", target, " HTTP/1.1\r\nHost: ", host, "\r\n"} {
		b = append(b, text...)
	}
	b = message.AppendFields(b, req.Header)
	switch {
	case req.Body != nil && req.BodyLength == manifest.UnknownLength:
		b = append(b, "Transfer-Encoding: chunked\r\n"...)
	case req.Body != nil || req.DeclaresEmpty:
		b = fmt.Appendf(b, "Content-Length: %d\r\n", req.BodyLength)
	}
	if req.Upgrade != "" {
		b = fmt.Appendf(b, "Connection: Upgrade\r\nUpgrade: %s\r\n", req.Upgrade)
	}
	return append(b, "\r\n"...)
}

// upload sends the body. If the client's body breaks, so does the connection,
// and the origin never takes a part for the whole.
func (c *conn) upload(out io.Writer, req *message.Request) (err error) {
	source := &message.WatchedBody{Reader: req.Body}
	if req.BodyLength == manifest.UnknownLength {
		buffered := bufio.NewWriterSize(out, 33<<10)
		chunked := httputil.NewChunkedWriter(buffered)
		_, err = io.Copy(flushingWriter{chunked, buffered}, source)
		if err == nil {
			_, err = io.WriteString(out, "0\r\n\r\n")
		}
	} else {
		_, err = io.CopyN(out, source, req.BodyLength)
		if errors.Is(err, io.EOF) {
			source.Failed.Store(true)
		}
	}
	if source.Failed.Load() {
		_ = c.socket.Close()
	}
	return err
}

type flushingWriter struct {
	io.Writer
	under *bufio.Writer
}

func (w flushingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	return n, errors.Join(err, w.under.Flush())
}

type deadlineWriter struct {
	*conn
	timeout time.Duration
}

func (w deadlineWriter) Write(p []byte) (int, error) {
	_ = w.SetWriteDeadline(time.Now().Add(w.timeout))
	return w.conn.Write(p)
}

// Close ends the direction toward the origin, after an upgrade.
func (w deadlineWriter) Close() error {
	if half, ok := w.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return w.socket.Close()
}

func malformed(what string) error {
	return message.Fail(502, message.ProtocolError, "the origin sent %s", what)
}

func (b *body) readHead(req *message.Request) error {
	for interim := range maxInterim {
		block, err := message.ReadBlock(b.conn.reader)
		switch {
		case errors.Is(err, message.ErrBlockTooLarge):
			return message.Fail(502, message.ResponseHeaderSize, "the origin's response headers are larger than %d KiB",
				message.MaxHeader>>10)
		case isTimeout(err):
			b.conn.noteFailure(err)
			return message.Fail(504, message.ResponseTimeout, "the origin did not answer in time")
		case err != nil:
			if block == "" && interim == 0 {
				err = fmt.Errorf("%w: %s", errNoAnswer, err.Error())
			}
			return message.Fail(502, message.ConnectionTerminated, "the origin closed the connection").Because(err)
		}
		line, fields, _ := strings.Cut(block, "\n")
		version, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		code, _, _ := strings.Cut(rest, " ")
		status, err := strconv.Atoi(code)
		if err != nil || len(code) != 3 || status < 100 || !strings.HasPrefix(version, "HTTP/1.") {
			return malformed("something other than an HTTP/1 response")
		}
		header, err := message.ParseFields(fields)
		if err != nil {
			return malformed("bad headers: " + err.Error())
		}
		b.private = b.private || httpcache.OffersLogin(header)
		if status >= 200 || status == 101 {
			more := b.conn.readKeepAlive(header)
			b.keepAlive = (more || b.private) && version == "HTTP/1.1" &&
				!message.HasToken(header, "Connection", "close")
			return b.frame(req, status, header)
		}
		if status != 100 && req.Interim != nil {
			req.Interim(status, message.EndToEnd(header))
		}
	}
	return malformed("too many interim responses")
}

// frame finds where the body ends (RFC 9112 §6.3).
func (b *body) frame(req *message.Request, status int, header manifest.Header) error {
	r := &b.response
	*r = message.Response{Status: status, Length: manifest.UnknownLength, Body: b}
	codings, coded := header.Joined("Transfer-Encoding")
	if lengths, found := header.Joined("Content-Length"); found && coded {
		b.keepAlive = false
	} else if found {
		for text := range httpcache.Members(lengths + ",") {
			length, err := strconv.ParseUint(text, 10, 58)
			if err != nil || r.Length >= 0 && r.Length != int64(length) {
				return malformed("an invalid Content-Length")
			}
			r.Length = int64(length)
		}
	}
	codings = strings.ToLower(codings)
	b.source, b.left = b.conn.reader, r.Length
	switch {
	case status == 101 && req.Upgrade == "":
		return malformed("a 101 that nobody asked for")
	case status == 101:
		r.Upgrade = header.Get("Upgrade")
		r.Upload = deadlineWriter{b.conn, idleLimit}
		r.Length = manifest.UnknownLength
		b.left = manifest.UnknownLength
		b.keepAlive = false
	case message.Bodiless(req.Method, status):
		b.left = 0
	case strings.Contains(codings, "gzip") || strings.Contains(codings, "deflate") ||
		strings.Contains(codings, "compress"):
		return malformed("a transfer coding that nobody asked for")
	case strings.HasSuffix(codings, "chunked"):
		b.source = httputil.NewChunkedReader(b.conn.reader)
		b.chunked = true
	case r.Length == manifest.UnknownLength:
		b.keepAlive = false
	case r.Length <= int64(b.conn.reader.Buffered()):
		r.Arrived = true
	case r.Length > manifest.MaxInline:
		ready, _ := b.conn.reader.Peek(min(maxOpening, b.conn.reader.Buffered()))
		r.Opening = bytes.Clone(ready)
	}
	if b.left > 0 && !r.Arrived {
		r.Hurried = b
	}
	r.Header = message.EndToEnd(header)
	if b.left == 0 {
		_ = b.finish(io.EOF)
	}
	return nil
}
