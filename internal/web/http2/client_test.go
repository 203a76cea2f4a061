package http2

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/rs/zerolog"
	wire "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func madeUp(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(b)
	return b
}

// origin answers by the first word of the path.
type origin struct {
	front.Source
	// Requests for /hold wait for release, even if their client leaves.
	release chan struct{}
	// uploads counts the request bodies that came whole.
	uploads atomic.Int64
}

func (o *origin) Exchange(_ context.Context, _ string, req *message.Request) (*message.Response, error) {
	word, number, _ := strings.Cut(req.Target[1:], "/")
	size, _ := strconv.Atoi(number)
	resp := &message.Response{Status: 200, Length: int64(size)}
	var body io.Reader = bytes.NewReader(madeUp(size))
	switch word {
	case "stream":
		resp.Length = manifest.UnknownLength
	case "broken":
		resp.Length = manifest.UnknownLength
		body = io.MultiReader(body, iotest.ErrReader(errors.New("the origin broke off")))
	case "hold":
		<-o.release
	case "headers":
		req.Interim(103, manifest.Header{{Name: "Link", Value: "</a>"}})
		for _, f := range req.Header {
			resp.Header = append(resp.Header, manifest.Field{Name: "Got", Value: f.Name + "=" + f.Value})
		}
	case "echo":
		if req.Body == nil {
			break
		}
		limit := req.BodyLength
		if limit < 0 {
			limit = 1 << 30
		}
		upload, err := io.ReadAll(io.LimitReader(req.Body, limit)) // as an origin would, which counts the bytes
		if err != nil {
			return nil, err
		}
		o.uploads.Add(1)
		body, resp.Length = bytes.NewReader(upload), int64(len(upload))
	}
	resp.Body = io.NopCloser(body)
	return resp, nil
}

type stage struct {
	*http1.Server
	*origin
}

func serve(t testing.TB, options http1.Options) stage {
	objects := catalog.New(0, nil, nil)
	t.Cleanup(objects.Close)
	source := &origin{release: make(chan struct{})}
	node := env.New("test", zerolog.Nop(), nil)
	gateway := front.New(node, front.Options{Source: source, Catalog: objects}, front.Settings{})
	t.Cleanup(gateway.Close)
	certificate, err := demo.Certificate("site.test")
	must(t, err)
	options.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}, NextProtos: []string{"h2"}}
	options.H2 = NewServer(gateway, options.Timeouts).Serve
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := http1.Serve(listener, gateway, options)
	t.Cleanup(server.Close)
	return stage{server, source}
}

func (s stage) client(t *testing.T) *http.Client {
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true}
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

// raw is a client that sends whichever frames it is told to.
type raw struct {
	*wire.Framer
	t       testing.TB
	conn    net.Conn
	block   bytes.Buffer
	encoder *hpack.Encoder
}

func (s stage) dial(t testing.TB, settings ...wire.Setting) *raw {
	conn, err := tls.Dial("tcp", s.Addr(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	must(t, err)
	t.Cleanup(func() { _ = conn.NetConn().Close() })
	must(t, conn.SetDeadline(time.Now().Add(40*time.Second)))
	r := &raw{Framer: wire.NewFramer(conn, conn), t: t, conn: conn}
	r.encoder = hpack.NewEncoder(&r.block)
	r.AllowIllegalWrites = true
	r.ReadMetaHeaders = hpack.NewDecoder(tableSize, nil)
	_, err = io.WriteString(conn, wire.ClientPreface)
	must(t, errors.Join(err, r.WriteSettings(settings...)))
	return r
}

// headers sends lines of "name value" as one block.
func (r *raw) headers(id uint32, last bool, lines ...string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, " ")
		must(r.t, r.encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	first := r.block.Next(frameSize)
	_ = r.WriteHeaders(
		wire.HeadersFrameParam{StreamID: id, BlockFragment: first, EndStream: last, EndHeaders: r.block.Len() == 0},
	)
	for r.block.Len() > 0 {
		next := r.block.Next(frameSize)
		_ = r.WriteContinuation(id, r.block.Len() == 0, next)
	}
}

// post begins a request, which no cache answers.
func (r *raw) post(id uint32, last bool, path string, lines ...string) {
	r.headers(
		id,
		last,
		append([]string{":method POST", ":scheme https", ":authority site.test", ":path " + path}, lines...)...)
}

// until reads up to a frame that reads like want, and returns all that it has read.
func (r *raw) until(want string) string {
	r.t.Helper()
	var seen strings.Builder
	for {
		f, err := r.ReadFrame()
		line := "closed"
		if err == nil {
			line = describe(f)
		}
		seen.WriteString(line + "\n")
		if line == want && !errors.Is(err, os.ErrDeadlineExceeded) {
			return seen.String()
		}
		if err != nil {
			r.t.Fatalf("%v before %q, after:\n%.2000s", err, want, seen.String())
		}
	}
}

func describe(frame wire.Frame) string {
	id := frame.Header().StreamID
	switch f := frame.(type) {
	case *wire.MetaHeadersFrame:
		return fmt.Sprint(id, " status ", f.PseudoValue("status"))
	case *wire.DataFrame:
		if f.StreamEnded() {
			return fmt.Sprint(id, " end")
		}
		return fmt.Sprint(id, " data ", len(f.Data()))
	case *wire.RSTStreamFrame:
		return fmt.Sprint(id, " reset ", f.ErrCode)
	case *wire.GoAwayFrame:
		return fmt.Sprint("leave after ", f.LastStreamID, " ", f.ErrCode)
	}
	return frame.Header().Type.String()
}

// settle waits until the server has taken all frames so far, and returns what it has sent.
func (r *raw) settle() string {
	r.t.Helper()
	must(r.t, r.WritePing(false, [8]byte{}))
	return r.until("PING")
}
