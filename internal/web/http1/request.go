package http1

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http/httputil"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// parser is borrowed only while a head is being read.
type parser struct {
	reader   *bufio.Reader
	header   fasthttp.RequestHeader
	conn     *conn
	deadline time.Time
	err      error
	lines    headLines
}

func (p *parser) Read(b []byte) (int, error) {
	n, err := p.conn.readBy(b[:min(len(b), 16<<10)], func() time.Time {
		if p.deadline.IsZero() {
			p.deadline = time.Now().Add(p.conn.server.options.Timeouts.Head)
		}
		return p.deadline
	})
	p.err = err
	taken := p.lines.take(b[:n])
	if taken == n {
		return n, err
	}
	p.conn.unread = slices.Concat(p.lines.mended(b[taken:n]), p.conn.unread)
	return taken, nil
}

func badRequest(why string) error { return message.Fail(400, message.RequestError, "%s", why) }

// read fills in the next request. An error that is no Failure gets no response.
func (c *conn) read(req *message.Request) (b *body, keepAlive bool, err error) {
	p, _ := c.server.parsers.Get().(*parser)
	if p == nil {
		p = &parser{reader: bufio.NewReaderSize(nil, message.MaxTarget+message.MaxHeader+1024)}
	}
	defer c.server.parsers.Put(p)
	p.conn = c
	p.deadline = time.Time{}
	p.err = nil
	p.lines = headLines{}
	p.reader.Reset(p)
	p.header.DisableNormalizing()
	err = p.header.Read(p.reader)
	c.putBack(p.reader)
	p.conn = nil
	h := &p.header
	switch {
	case err == nil && len(h.RawHeaders()) <= message.MaxHeader:
	case err == nil || errors.As(err, new(*fasthttp.ErrSmallBuffer)):
		return nil, false, message.TooLarge(!p.lines.sawLine)
	case errors.Is(p.err, os.ErrDeadlineExceeded):
		return nil, false, message.Fail(408, message.RequestError, "the request's head did not arrive in time")
	case p.err != nil:
		return nil, false, p.err
	default: // the error quotes the request, credentials and all
		return nil, false, badRequest("the request line or a header is malformed, or the body's length is ambiguous")
	}
	req.Method = method(h.Method())
	if !h.IsHTTP11() {
		req.Version = "1.0"
		if string(h.Protocol()) != "HTTP/1.0" {
			return nil, false, message.Fail(505, message.RequestError, "this port speaks HTTP/1.0 and HTTP/1.1")
		}
	}
	header, err := message.ParseFields(string(h.RawHeaders()))
	if errors.Is(err, message.ErrTooManyFields) {
		return nil, false, message.TooLarge(false)
	} else if err != nil {
		return nil, false, badRequest(err.Error())
	}
	if !header.Has("Host") && !h.IsHTTP11() {
		header = append(header, manifest.Field{Name: "Host", Value: c.socket.LocalAddr().String()})
	}
	if err := req.SetTarget(header.Get("Host"), string(h.RequestURI())); err != nil {
		return nil, false, err
	}
	b, err = c.bodyOf(req, header, h.ContentLength())
	if err != nil {
		return nil, false, err
	}
	if h.IsHTTP11() && b == nil && message.HasToken(header, "Connection", "upgrade") {
		req.Upgrade = wantedUpgrades(header)
	}
	if header.Has("Expect") {
		if b != nil && h.IsHTTP11() && message.HasToken(header, "Expect", "100-continue") {
			err = c.out.send([]byte("HTTP/1.1 100 Continue\r\n\r\n"))
		}
		header = header.Without("Expect")
	}
	keepAlive = !h.ConnectionClose() && !message.HasToken(header, "Connection", "close")
	req.Header = message.EndToEnd(header)
	return b, keepAlive, err
}

// wantedUpgrades leaves out the protocols that would only carry more HTTP. Clients offer those with any
// request, and after the switch, requests would reach the origin without passing a check here.
func wantedUpgrades(header manifest.Header) string {
	list, _ := header.Joined("Upgrade")
	wanted := slices.DeleteFunc(slices.Collect(httpcache.Members(list)), func(protocol string) bool {
		return glob.AnyFold([]string{"h2*", "h3*", "http", "http/*", "tls", "tls/*"}, protocol)
	})
	return strings.Join(wanted, ", ")
}

func method(b []byte) string {
	if string(b) == "GET" {
		return "GET"
	}
	return string(b)
}

// putBack returns what a reader has read ahead.
func (c *conn) putBack(r *bufio.Reader) {
	if r.Buffered() > 0 {
		ahead, _ := r.Peek(r.Buffered())
		c.unread = slices.Concat(ahead, c.unread)
	}
}

func (c *conn) bodyOf(req *message.Request, header manifest.Header, length int) (*body, error) {
	coding, coded := header.Joined("Transfer-Encoding")
	b := &body{conn: c, left: int64(length)}
	switch {
	case coded && (header.Has("Content-Length") || !strings.EqualFold(coding, "chunked")):
		return nil, badRequest("the body's length is ambiguous")
	case coded:
		b.framed = bufio.NewReader(socketReader{b})
		b.chunks = httputil.NewChunkedReader(b.framed)
		b.left = manifest.UnknownLength
	case length <= 0:
		req.DeclaresEmpty = header.Has("Content-Length")
		return nil, nil //nolint:nilnil // a nil body is none
	}
	req.Body, req.BodyLength = b, b.left
	return b, nil
}

// body is a request body. Another goroutine reads it, perhaps beyond the response.
type body struct {
	conn          *conn
	whole, closed atomic.Bool

	mu     sync.Mutex
	left   int64
	framed *bufio.Reader
	chunks io.Reader
}

type socketReader struct{ *body }

func (r socketReader) Read(p []byte) (int, error) {
	return r.conn.readBy(p, func() time.Time { return time.Now().Add(r.conn.server.options.Timeouts.Stall) })
}

func (b *body) Read(p []byte) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.whole.Load():
		return 0, io.EOF
	case b.closed.Load():
		return 0, net.ErrClosed
	case b.chunks == nil:
		n, err = socketReader{b}.Read(p[:min(int64(len(p)), b.left)])
		b.left -= int64(n)
	default:
		n, err = b.chunks.Read(p)
		if errors.Is(err, io.EOF) {
			err = skipTrailers(b.framed)
			if err == nil {
				b.conn.putBack(b.framed)
				b.left = 0
			}
		}
	}
	if b.left == 0 {
		b.whole.Store(true)
		return n, io.EOF
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// skipTrailers is as strict as the chunks before it, since it decides where the next request starts.
func skipTrailers(r *bufio.Reader) error {
	block, err := message.ReadBlock(r)
	if err == nil && strings.Count(block, "\n") != strings.Count(block, "\r\n") {
		return errors.New("a line of the chunked body ends in a bare LF")
	}
	return err
}

func (b *body) finished() bool { return b == nil || b.whole.Load() }

// close takes the connection back from the body's reader, and reports whether
// the body was read to its end.
func (b *body) close() bool {
	if b.finished() {
		return true
	}
	b.closed.Store(true)
	for !b.mu.TryLock() { // a read that is just starting may set a deadline of its own
		_ = b.conn.stream.SetReadDeadline(time.Unix(1, 0))
		time.Sleep(time.Millisecond)
	}
	defer b.mu.Unlock()
	return b.whole.Load()
}
