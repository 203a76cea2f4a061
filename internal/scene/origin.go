package scene

import (
	"bufio"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/web/message"
)

// Bytes returns size bytes that depend only on seed.
func Bytes(seed string, size int) []byte {
	b := make([]byte, size)
	_, _ = io.ReadFull(demo.Generated(seed, int64(size)), b) // never fails
	return b
}

// Origin is an HTTP server that counts what it is asked and what it sends.
type Origin struct {
	*httptest.Server
	t    testing.TB
	sent atomic.Int64

	mu       sync.Mutex
	handlers map[string]http.HandlerFunc
	requests []*http.Request
}

// NewOrigin starts an origin without paths.
func NewOrigin(t testing.TB) *Origin {
	o := NewUnstartedOrigin(t)
	o.Start()
	return o
}

// NewSecureOrigin starts an origin with a certificate of its own.
func NewSecureOrigin(t testing.TB) *Origin {
	o := NewUnstartedOrigin(t)
	o.StartTLS()
	return o
}

// NewUnstartedOrigin returns an origin that the test starts.
func NewUnstartedOrigin(t testing.TB) *Origin {
	o := &Origin{t: t, handlers: make(map[string]http.HandlerFunc)}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(o.serve))
	o.Config.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(o.Stop)
	return o
}

// Stop takes the origin down, with its connections.
func (o *Origin) Stop() {
	_ = o.Config.Close()
	o.Close()
}

func (o *Origin) serve(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	o.requests = append(o.requests, r.Clone(r.Context()))
	handler := o.handlers[r.URL.Path]
	if handler == nil {
		handler = o.handlers["*"]
	}
	o.mu.Unlock()
	if handler == nil {
		handler = http.NotFound
	}
	handler(counting{w, &o.sent}, r)
}

type counting struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (c counting) Unwrap() http.ResponseWriter { return c.ResponseWriter }

// Write counts first, so that a client who has the bytes finds them counted.
func (c counting) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.ResponseWriter.Write(p)
}

// Handle sets the handler of a path, or with "*" of all others.
func (o *Origin) Handle(path string, handler http.HandlerFunc) *Origin {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.handlers[path] = handler
	return o
}

// File serves Bytes(path, size), as Version does.
func (o *Origin) File(path string, size int64, headers ...string) *Origin {
	return o.Handle(path, Version(path, size, headers...))
}

// Version serves Bytes(seed, size) with ranges and conditions, a strong ETag
// and a lifetime of ten minutes. Headers replace those; "Name:" removes one.
func Version(seed string, size int64, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		Set(w, "Cache-Control: max-age=600", `ETag: "`+seed+`"`, "Content-Type: application/octet-stream")
		Set(w, headers...)
		http.ServeContent(w, r, "", time.Time{}, demo.Generated(seed, size))
	}
}

// Text answers every request with a status, a body and headers.
func Text(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		Set(w, headers...)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// Set replaces response headers with lines such as "Vary: Origin".
func Set(w http.ResponseWriter, lines ...string) { setLines(w.Header(), lines) }

func setLines(h http.Header, lines []string) {
	for _, line := range lines {
		name, _, _ := strings.Cut(line, ":")
		h[http.CanonicalHeaderKey(name)] = nil
	}
	for _, line := range lines {
		if name, value, _ := strings.Cut(line, ":"); value != "" {
			h.Add(name, strings.TrimSpace(value))
		}
	}
}

// Send writes a piece of a body, and flushes it.
func Send(w http.ResponseWriter, piece []byte) {
	_, _ = w.Write(piece)
	_ = http.NewResponseController(w).Flush()
}

// Sent returns the body bytes written so far.
func (o *Origin) Sent() int64 { return o.sent.Load() }

// Requests returns the requests so far.
func (o *Origin) Requests() []*http.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.requests
}

// Last returns the latest request.
func (o *Origin) Last() *http.Request {
	all := o.Requests()
	return all[len(all)-1]
}

// WasAsked checks the number of requests.
func (o *Origin) WasAsked(times int) {
	o.t.Helper()
	Equal(o.t, "requests at the origin", len(o.Requests()), times)
}

// SentAtMost checks the body bytes.
func (o *Origin) SentAtMost(limit int64) {
	o.t.Helper()
	if sent := o.Sent(); sent > limit {
		o.t.Errorf("the origin sent %d bytes, more than %d", sent, limit)
	}
}

// RawOrigin starts an origin that gives answer the head of each request, byte
// for byte, and closes the connection afterwards. It returns its URL.
func RawOrigin(t testing.TB, answer func(conn net.Conn, head string)) string {
	return "http://" + RawServer(t, func(conn net.Conn) {
		lines := bufio.NewReader(conn)
		first, _ := lines.ReadString('\n')
		if rest, err := message.ReadBlock(lines); err == nil {
			answer(conn, first+rest)
		}
	})
}

// RawServer serves each connection and then closes it. It returns its address.
func RawServer(t testing.TB, serve func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	var wg sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		wg.Wait()
	})
	wg.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			wg.Go(func() {
				defer conn.Close()
				serve(conn)
			})
		}
	})
	return listener.Addr().String()
}
