package http1

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// echo answers each uncached request with its body or, for /large, with many bytes of unknown length.
type echo struct{ front.Source }

const large = 1 << 20

func (echo) Exchange(_ context.Context, _ string, req *message.Request) (*message.Response, error) {
	resp := &message.Response{Status: 200, Length: manifest.UnknownLength}
	switch {
	case req.Upgrade != "":
		resp.Status, resp.Upgrade = 101, req.Upgrade
		resp.Body, resp.Upload = io.Pipe()
	case req.Body == nil:
		if req.Interim != nil {
			req.Interim(103, manifest.Header{{Name: "Link", Value: "</a>"}})
		}
		resp.Body = io.NopCloser(bytes.NewReader(make([]byte, large)))
	default:
		body, err := io.ReadAll(req.Body)
		resp.Body, resp.Length = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		return resp, err
	}
	return resp, nil
}

func serve(t *testing.T, options Options) *Server {
	objects := catalog.New(0, nil, nil)
	t.Cleanup(objects.Close)
	gateway := front.New(
		env.New("test", zerolog.Nop(), nil),
		front.Options{Source: echo{}, Catalog: objects},
		front.Settings{},
	)
	t.Cleanup(gateway.Close)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := Serve(listener, gateway, options)
	t.Cleanup(server.Close)
	return server
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dial(t *testing.T, server *Server, request string) net.Conn {
	conn, err := net.Dial("tcp", server.Addr())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	_, err = io.WriteString(conn, request)
	must(t, err)
	return conn
}

func expect(t *testing.T, conn net.Conn, parts ...string) {
	t.Helper()
	all, _ := io.ReadAll(conn) // a refusal may end in a reset
	rest := string(all)
	for _, part := range parts {
		var found bool
		_, rest, found = strings.Cut(rest, part)
		if !found {
			t.Errorf("no %q in %.300q", part, all)
		}
	}
}

func TestRequestsAreReadStrictly(t *testing.T) {
	const post, last = "POST / HTTP/1.1\r\nHost: a\r\n", "Connection: close\r\n"
	server := serve(t, Options{Timeouts: Timeouts{Head: 300 * time.Millisecond}})
	for request, want := range map[string][]string{
		post + "Content-Length: 1\r\n\r\nx" + post + last + "Content-Length: 1\r\n\r\ny":         {"200", "\r\n\r\nx", "200", "\r\n\r\ny"},
		post + last + "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\nA: b\r\n\r\n": {"200", "\r\n\r\nabc"},
		post + last + "Expect: 100-continue\r\nContent-Length: 1\r\n\r\nx":                       {"200", "\r\n\r\nx"},
		"POST / HTTP/1.0\nHost: a\nContent-Length: 1\n\nx":                                       {"200", "Connection: close", "\r\n\r\nx"},
		post + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n":                         {"400"},
		post + "Transfer-Encoding: chunked\r\n\r\nzz\r\n":                                        {"400"},
		post + "A: " + strings.Repeat("a", message.MaxHeader) + "\r\n\r\n":                       {"431"},
		"GET /" + strings.Repeat("a", message.MaxTarget) + " HTTP/1.1\r\nHost: a\r\n\r\n":        {"414"},
		"CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n":                                                {"405"},
		post: {"408"},
	} {
		expect(t, dial(t, server, request), want...)
	}
}

func TestBodyOfUnknownLengthIsChunkedOrEndsWithTheConnection(t *testing.T) {
	server := serve(t, Options{})
	const rest = "\r\nHost: a\r\nConnection: close\r\n\r\n"
	expect(t, dial(t, server, "POST / HTTP/1.1"+rest), "103", "Link: </a>", "200", "chunked", "\r\n0\r\n\r\n")
	expect(t, dial(t, server, "POST / HTTP/1.0"+rest), "200", "\r\n\r\n"+string(make([]byte, large)))
}

func TestUpgradedConnectionCarriesBothWays(t *testing.T) {
	conn := dial(
		t,
		serve(t, Options{}),
		"GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\nping",
	)
	tcp, _ := conn.(*net.TCPConn)
	must(t, tcp.CloseWrite())
	expect(t, conn, "101", "Upgrade: echo", "ping")
}

func TestConnectionsPastTheLimitAreRefusedAndDrainEndsTheRest(t *testing.T) {
	server := serve(t, Options{MaxConnections: 1})
	first := dial(t, server, "")
	expect(t, dial(t, server, "GET / HTTP/1.1\r\nHost: a\r\n\r\n"), "503", "Retry-After")
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	server.Drain(ctx)
	if _, err := first.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the idle connection got %v", err)
	}
}

func TestTLSDeliversEverythingThatWasGathered(t *testing.T) {
	certificate, err := demo.Certificate("a")
	must(t, err)
	server := serve(t, Options{
		TLS: &tls.Config{
			Certificates: []tls.Certificate{certificate},
			NextProtos:   []string{"h2", "http/1.1"},
		},
		AlsoPlain: true,
		H2: func(_ context.Context, h Handover) time.Duration {
			_ = h.Conn.Send(make([]byte, large), []byte("end"))
			return 0
		},
	})
	for protocol, end := range map[string]string{"http/1.1": "\r\n0\r\n\r\n", "h2": "end"} {
		conn := tls.Client(dial(t, server, ""), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{protocol}})
		if protocol != "h2" {
			_, err := io.WriteString(conn, "POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
			must(t, err)
		}
		expect(t, conn, end)
	}
}
