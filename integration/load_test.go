package integration

import (
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// inTwoParts sends the start of a cacheable body at once, and the rest when the gate opens.
func inTwoParts(body []byte, start int, rest gate, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		scene.Set(w, "Cache-Control: max-age=600", `ETag: "1"`, "Content-Length: "+strconv.Itoa(len(body)))
		scene.Set(w, headers...)
		scene.Send(w, body[:start])
		rest.wait(r)
		scene.Send(w, body[start:])
	}
}

func TestCrowdSharesOneFetchWhileItArrives(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		const clients = 200
		body, rest := scene.Bytes("hot", 5*C), make(gate)
		origin.Handle("/hot", inTwoParts(body, C+10, rest))
		var started atomic.Int32
		scene.Together(clients, func(int) {
			got := client.Open("GET", "/hot", nil).Take(C + 10)
			if started.Add(1) == clients {
				rest.open()
			}
			got.Rest().HasBody(body)
		})
		origin.WasAsked(1)
	})
}

func TestThreeIngressesShareOneFetch(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).File("/hot", 64*C)
	net := scene.NewNetwork(
		t,
		origin.URL,
		"a - west - egress1, b - east - egress2, c - west - egress2, rwest - west, a - east - egress1",
	)
	clients := []*scene.Client{net.At("a"), net.At("b"), net.At("c")}
	scene.Together(30, func(i int) { clients[i%3].Get("/hot").IsFile(64 * C) })
	origin.SentAtMost(64 * C * 11 / 10)
}

func TestUncacheableRequestsGoInParallel(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		if path.Base(t.Name()) == threeNodes.name {
			t.Skip("each node waits for a first response of its own, as docs/http.md says")
		}
		const clients = 200
		var arrived atomic.Int32
		first, all := make(gate), make(gate)
		origin.Handle("/slow", func(w http.ResponseWriter, r *http.Request) {
			// Only the first answer can tell that the URL is not worth waiting for.
			switch arrived.Add(1) {
			case 1:
				first.wait(r)
			case clients:
				all.open()
			default:
				all.wait(r)
			}
			echo("User", "Cache-Control: private")(w, r)
		}).File("/other", 1)
		var conns []net.Conn
		for i := range clients {
			conns = append(
				conns,
				client.Dial(fmt.Sprintf("GET /slow HTTP/1.0\r\nHost: site.test\r\nUser: %d\r\n\r\n", i)),
			)
		}
		client.Get("/other").Is(200) // by its answer, the others are waiting
		first.open()
		for i, conn := range conns {
			scene.Must(t, conn.SetDeadline(time.Now().Add(5*scene.Patience)))
			reply, err := io.ReadAll(conn)
			scene.Must(t, err)
			_, body, _ := strings.Cut(string(reply), "\r\n\r\n")
			scene.Equal(t, "the body", body, fmt.Sprint(i))
		}
	})
}

func TestFirstClientHoldsUpNobody(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		body, rest := scene.Bytes("big", 24*MiB), make(gate)
		origin.Handle("/big", inTwoParts(body, 10, rest))
		leaver := client.Open("GET", "/big", nil).Take(10)
		sleeper := client.Open("GET", "/big", nil).Take(10)
		other := client.Open("GET", "/big", nil).Take(10)
		scene.Must(t, leaver.Body.Close())
		rest.open()
		other.Rest().HasBody(body)
		sleeper.Rest().HasBody(body)
		origin.WasAsked(1)
	})
}

func TestFetchStopsWhenEveryClientHasLeft(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, fullChunks)
		ended := make(chan struct{}, 100)
		origin.Handle("/huge", func(w http.ResponseWriter, r *http.Request) {
			scene.Version("/huge", 5*GiB)(w, r)
			if r.Header.Get("Range") == "" {
				ended <- struct{}{}
			}
		})
		scene.Must(t, net.Open("GET", "/huge", nil).Take(3*MiB).Body.Close())
		scene.Await(t, "the origin's response ends", ended)
		origin.SentAtMost(64 * MiB)
	})
}

func TestLiveSegmentReachesEveryViewerPieceByPiece(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, pieces := scene.NewOrigin(t), make(chan []byte)
		origin.Handle("/segment", func(w http.ResponseWriter, _ *http.Request) {
			scene.Set(w, "Cache-Control: max-age=600")
			scene.Send(w, nil)
			for piece := range pieces {
				scene.Send(w, piece)
			}
		})
		_, clients := on.places(t, origin.URL)
		const size = C/3 + 1
		body := scene.Bytes("live", 6*size)
		var viewers []*scene.Response
		for i := range 6 {
			viewers = append(
				viewers,
				clients[i%3].Open("GET", "/segment", nil).Take(i*size),
			) // a late viewer catches up
			pieces <- body[i*size:][:size]
			for _, viewer := range viewers {
				viewer.Take(size)
			}
		}
		close(pieces)
		for _, viewer := range viewers {
			viewer.Rest().HasBody(body)
		}
		origin.WasAsked(1)
	})
}

func TestLivePlaylistIsNeverOlderThanItsLifetime(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t)
		origin.Handle("/live.m3u8", func(w http.ResponseWriter, r *http.Request) {
			scene.Text(200, fmt.Sprint(time.Now().UnixNano()), "Cache-Control: max-age=1")(w, r)
		})
		_, clients := on.places(t, origin.URL)
		asked := 0
		scene.Eventually(t, "the fourth edition", func() bool {
			asked++
			began := time.Now()
			made, err := strconv.ParseInt(string(clients[asked%3].Get("/live.m3u8").Data), 10, 64)
			if age := began.Sub(time.Unix(0, made)); err != nil || age > time.Second {
				t.Fatalf("a playlist was %s old: %v", age, err)
			}
			return len(origin.Requests()) >= 4
		})
	})
}

func TestStaleStandsInForAFailedOriginWhereAllowed(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for path, control := range map[string]string{"/plain": "", "/lenient": ", stale-if-error=600", "/strict": ", must-revalidate"} {
			origin.File(path, 2*C, "Cache-Control: max-age=10"+control, "Age: 20")
			client.Get(path).IsFile(2 * C)
			origin.Handle(path, scene.Text(503, "down"))
		}
		client.Get("/lenient").IsFile(2*C).Says("Cache-Status", "origin-error")
		client.Get("/plain").Is(503).HasText("down")
		origin.Stop()
		client.Get("/plain").IsFile(2 * C)
		client.Get("/strict").Is(502).Says("Proxy-Status", "connection_refused")
	})
}

func TestOriginFailuresNameTheirCause(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		slow := scene.NewOrigin(t).Handle("/", func(_ http.ResponseWriter, r *http.Request) { make(gate).wait(r) })
		on.start(t, slow.URL, scene.Site(func(s *site.Site) { s.ResponseTimeout = 100 * time.Millisecond })).
			Get("/").Is(504).Says("Proxy-Status", "iecdn; error=http_response_timeout")

		babbler := scene.RawOrigin(t, func(conn net.Conn, _ string) { _, _ = fmt.Fprint(conn, "SSH-2.0\r\n\r\n") })
		on.start(t, babbler).Get("/").Is(502).Says("Proxy-Status", "http_protocol_error")

		secure := scene.NewSecureOrigin(t).File("/", 3*C)
		on.start(t, secure.URL).Get("/").Is(502).Says("Proxy-Status", "tls_certificate_error")

		ca := filepath.Join(t.TempDir(), "ca.pem")
		scene.Must(
			t,
			os.WriteFile(
				ca,
				pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}),
				0o600,
			),
		)
		on.start(t, secure.URL, scene.Site(func(s *site.Site) { s.CA = units.Path(ca) })).Get("/").IsFile(3 * C)
	})
}

func TestOriginThatClosesIdleConnections(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		var closed sync.WaitGroup
		network := on.start(t, scene.RawOrigin(t, func(conn net.Conn, head string) {
			defer closed.Done()
			_, _ = fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
			if head[0] == 'P' {
				_ = conn.Close()
			}
		}))
		for _, method := range []string{"GET", "GET", "GET", "PUT", "POST", "POST", "GET"} {
			closed.Add(1)
			network.Do(method, "/").HasText("ok")
			if method != "GET" {
				closed.Wait() // no proxy can repeat a POST that crosses the close
			}
		}
	})
}

func TestSlowClientsDoNotStarveAFastOne(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin, net := simple(
		t,
		fullChunks,
		overTLS,
		scene.NoCache(config.Ingress),
		func(c *config.Config) { c.ResponseMemory = 16 * MiB },
	)
	origin.Handle("*", scene.Version("any", 32*MiB))
	var slow []*scene.Response
	for i := range 12 {
		slow = append(slow, net.Open("GET", fmt.Sprint("/", i), nil).Is(200))
	}
	net.Get("/fast").HasBody(scene.Bytes("any", 32*MiB))
	scene.Eventually(
		t,
		"memory within the budget",
		func() bool { return net.Nodes["ingress"].Metric("response_memory_bytes") <= 16*MiB },
	)
	slow[3].Rest().HasBody(scene.Bytes("any", 32*MiB))
}
