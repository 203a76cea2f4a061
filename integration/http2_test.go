package integration

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

// secureIngress returns a network whose ingress serves HTTPS, and a client with one HTTP/2 connection to that.
func secureIngress(t *testing.T) (*scene.Origin, *scene.Node, *scene.Client) {
	origin, net := simple(t, certificates(t, scene.Host), func(c *config.Config) { c.ListenTLS = "localhost:0" })
	ingress := net.Nodes["ingress"]
	transport := &http.Transport{
		TLSClientConfig:   trusting(ingress, scene.Host),
		ForceAttemptHTTP2: true,
		MaxConnsPerHost:   1,
	}
	t.Cleanup(transport.CloseIdleConnections)
	client := scene.NewClient(t, ingress.SecureAddr)
	client.Scheme, client.Transport = "https", transport
	return origin, ingress, client
}

// stop ends a node as SIGTERM does.
func stop(t *testing.T, node *scene.Node) {
	ctx, cancel := context.WithTimeout(t.Context(), scene.Patience)
	defer cancel()
	node.Drain(ctx)
	node.Close()
}

// endless is a body that counts what is read of it.
type endless struct{ read *atomic.Int64 }

func (e endless) Read(p []byte) (int, error) {
	e.read.Add(int64(len(p)))
	return len(p), nil
}

func TestPausedUploadsHoldUpNoOtherStream(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin, _, client := secureIngress(t)
	paused := make(gate)
	defer paused.open()
	origin.Handle("/paused", func(_ http.ResponseWriter, r *http.Request) { paused.wait(r) }).
		Handle("/in", digestOfUpload)
	var sent atomic.Int64
	for range 6 {
		go func() {
			if resp, err := client.Try(t.Context(), "POST", "/paused", endless{&sent}); err == nil {
				_ = resp.Body.Close()
			}
		}()
	}
	scene.Eventually(t, "the uploads have stalled", func() bool {
		before := sent.Load()
		return env.Sleep(t.Context(), 300*time.Millisecond) && before > 0 && sent.Load() == before
	})
	body := scene.Bytes("small", 100*KiB)
	client.Open("POST", "/in", bytes.NewReader(body)).
		Rest().
		HasText(fmt.Sprintf("%d %x <nil>", len(body), sha256.Sum256(body)))
}

// trickling reads about 64 KiB a second.
type trickling struct{ net.Conn }

func (c trickling) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p[:min(len(p), 4*KiB)])
	env.Sleep(context.Background(), time.Duration(n)*time.Second/(64*KiB))
	return n, err
}

func TestSlowReaderFinishesWhileTheNodeStops(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, ingress, client := secureIngress(t)
	origin.File("/f", 400*KiB)
	transport, _ := client.Transport.(*http.Transport)
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return trickling{conn}, err
	}
	download := client.Open("GET", "/f", nil).Take(1)
	scene.Together(2, func(i int) {
		if i == 0 {
			stop(t, ingress)
		} else {
			download.Rest().IsFile(400 * KiB)
		}
	})
}

func TestRequestOnItsWayOutlastsTheFirstGoAway(t *testing.T) {
	t.Parallel()
	origin, ingress, _ := secureIngress(t)
	origin.Handle("/", scene.Text(200, "answered"))
	conn, err := tls.Dial("tcp", ingress.SecureAddr, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	scene.Must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, http2.ClientPreface)
	framer := http2.NewFramer(conn, conn)
	scene.Must(t, errors.Join(err, conn.SetDeadline(time.Now().Add(scene.Patience)), framer.WriteSettings()))
	go ingress.Drain(t.Context())
	const getOfRoot = "\x82\x87\x84\x01\x09site.test" // in HPACK
	for sent := false; ; {
		frame, err := framer.ReadFrame()
		scene.Must(t, err)
		if _, leaves := frame.(*http2.GoAwayFrame); leaves && !sent {
			sent = true
			scene.Must(
				t,
				framer.WriteHeaders(
					http2.HeadersFrameParam{
						StreamID:      1,
						BlockFragment: []byte(getOfRoot),
						EndStream:     true,
						EndHeaders:    true,
					},
				),
			)
		}
		if data, ok := frame.(*http2.DataFrame); ok {
			scene.Equal(t, "the body", string(data.Data()), "answered")
			return
		}
	}
}

func TestHAProxyLosesNoRequestToANodeThatStops(t *testing.T) {
	t.Parallel()
	slow(t)
	origin := scene.NewOrigin(t).Handle("*", scene.Text(200, "done"))
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", certificates(t, scene.Host),
		func(c *config.Config) { c.ListenTLS = "localhost:0" })
	dir, listen := t.TempDir(), scene.FreeAddr(t)
	scene.Spawn(t, dir, "haproxy", "-db", "-f", scene.Write(t, dir, "haproxy.cfg", fmt.Sprintf(
		"defaults\n mode http\n timeout connect 30s\n timeout client 30s\n timeout server 30s\n option redispatch 1\n http-reuse always\n"+
			"listen front\n bind %s\n default-server ssl verify none alpn h2\n server a %s\n server b %s\n",
		listen,
		net.Nodes["paris"].SecureAddr,
		net.Nodes["lyon"].SecureAddr,
	)))
	scene.Listening(t, listen)
	client := scene.NewClient(t, listen)
	var stopped atomic.Bool
	scene.Together(33, func(i int) {
		if i == 0 {
			scene.Eventually(t, "load", func() bool { return len(origin.Requests()) > 1000 })
			stop(t, net.Nodes["paris"])
			stopped.Store(true)
		}
		for !stopped.Load() {
			client.Do("POST", "/").HasText("done")
		}
	})
}

func TestH2spec(t *testing.T) {
	t.Parallel()
	slow(t)
	scene.Need(t, "h2spec")
	origin, ingress, _ := secureIngress(t)
	origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		scene.Text(200, "a page of some length")(w, r)
	})
	host, port, _ := net.SplitHostPort(ingress.SecureAddr)
	scene.Contains(
		t,
		scene.Run(t, "", "h2spec", "--tls", "--insecure", "--timeout", "20", "-h", host, "-p", port),
		"145 tests, 145 passed",
	)
}
