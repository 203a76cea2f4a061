package integration

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// mirror answers with the head of the request, byte for byte.
func (s shape) mirror(t *testing.T, headers string, adjust ...scene.Adjust) *scene.Network {
	t.Helper()
	return s.start(t, scene.RawOrigin(t, func(conn net.Conn, head string) {
		_, _ = fmt.Fprintf(
			conn,
			"HTTP/1.1 200 OK\r\n%sContent-Length: %d\r\nConnection: close\r\n\r\n%s",
			headers,
			len(head),
			head,
		)
	}), adjust...)
}

func rawGet(target, headers string) string {
	return "GET " + target + " HTTP/1.1\r\nHost: " + scene.Host + "\r\n" + headers + "Connection: close\r\n\r\n"
}

func TestOriginSeesTheTargetByteForByte(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		net := on.mirror(t, "Cache-Control: max-age=600\r\n")
		for _, target := range []string{"//a", "/a/../b", "/b", "/a%2Fb", "/a/b", "/a%20b", "/a+b", "/a?", "/a", "/é|^?é=%zz", "/a;b=c"} {
			scene.Contains(t, net.Raw(rawGet(target, "")), "\r\n\r\nGET "+target+" HTTP/1.1\r\n")
		}
	})
}

func TestLargeTargetsAndHeaders(t *testing.T) {
	t.Parallel()
	onShapes(t, []shape{roles, throughEdge, oneNode, threeNodes}, func(t *testing.T, on shape) {
		large, tooLarge := "X-Large: "+strings.Repeat(
			"v",
			60*KiB,
		)+"\r\n", "X-Large: "+strings.Repeat(
			"v",
			70*KiB,
		)+"\r\n"
		client := on.mirror(t, "Cache-Control: max-age=600\r\n"+large)
		target := "/" + strings.Repeat("u", 16*KiB) + client.Addr
		for range 2 {
			reply := client.Raw(rawGet(target, large))
			scene.Contains(t, reply, "HTTP/1.1 200", "GET "+target+" ")
			scene.Equal(t, "large headers", strings.Count(reply, large), 2)
		}
		for size, status := range map[int]string{33 * KiB: "414", 200 * KiB: "414"} {
			scene.Contains(
				t,
				client.Raw(rawGet("/"+strings.Repeat("u", size), "")),
				"HTTP/1.1 "+status,
				"the URL is longer",
			)
		}
		scene.Contains(t, client.Raw(rawGet("/", tooLarge)), "HTTP/1.1 431", "larger than 64 KiB")
		scene.Contains(t, client.Raw(rawGet("/", strings.Repeat("a: b\r\n", 2001))), "HTTP/1.1 431")
		on.mirror(t, tooLarge).Get("/").Is(502).Says("Proxy-Status", "http_response_header_section_size")
	})
}

func TestHeadersAreKeptAndLittleIsInvented(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		date := "Date: " + time.Now().UTC().Format(http.TimeFormat) + "\r\n"
		for _, sent := range []string{
			"x-b: 1\r\nServer: one\r\nX-A: 2\r\nx-b: 3\r\nServer: two\r\n" + date + "Cache-Control: max-age=600\r\n",
			"Set-Cookie: a=1\r\nSet-Cookie: b=2\r\n" + date,
		} {
			net := on.mirror(t, sent)
			for range 2 {
				head, _, _ := strings.Cut(net.Raw(rawGet("/", "")), "\r\n\r\n")
				added, kept := strings.CutPrefix(head, "HTTP/1.1 200 OK\r\n"+sent)
				scene.Equal(t, "kept in order", kept, true)
				for line := range strings.Lines(added) {
					if name, _, _ := strings.Cut(
						line,
						":",
					); !slices.Contains(
						[]string{"Age", "Via", "Cache-Status", "Iecdn-Request-Id", "Content-Length", "Connection"},
						name,
					) {
						t.Errorf("invented %q", line)
					}
				}
			}
		}
		on.mirror(t, "").Get("/").Says("Date", "GMT").Has("Content-Type:", "Server:", "Via: 1.1 iecdn")
	})
}

func TestHopByHopHeadersAreDropped(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		const hop = "Connection: X-Hop\r\nX-Hop: secret\r\nKeep-Alive: timeout=secret\r\nProxy-Authorization: " +
			"secret\r\nTE: secret\r\nX-End: kept\r\n"
		for _, control := range []string{"Cache-Control: max-age=600\r\n", "Cache-Control: no-store\r\n"} {
			reply := on.mirror(t, hop+control).Raw(rawGet("/", hop))
			scene.Equal(t, "hop-by-hop values", strings.Count(reply, "secret"), 0)
			scene.Equal(t, "end-to-end values", strings.Count(reply, "X-End: kept"), 2)
		}
	})
}

func TestForwardedIsBelievedOnlyFromEdges(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		claims := rawGet(
			"/",
			"X-Forwarded-For: 192.0.2.1\r\nForwarded: for=192.0.2.1\r\nX-Forwarded-Proto: https\r\nVia: 1.1 edge\r\n",
		)
		scene.Contains(
			t,
			on.mirror(t, "").Raw(claims),
			"X-Forwarded-For: 127.0.0.1\r\n",
			"Via: 1.1 edge, 1.1 iecdn\r\n",
			"CDN-Loop: iecdn\r\n",
			"Forwarded: for=127.0.0.1;host=\"site.test\";proto=http\r\n",
		)
		scene.Contains(
			t,
			on.mirror(t, "", trustLoopback).Raw(claims),
			"X-Forwarded-For: 192.0.2.1, 127.0.0.1\r\n",
			"X-Forwarded-Proto: https\r\n",
			"Forwarded: for=192.0.2.1, for=127.0.0.1;",
		)
	})
}

func trustLoopback(c *config.Config) {
	if c.Role == config.Ingress || c.Role == config.Node {
		c.TrustedEdges = make([]units.Network, 1)
		_ = c.TrustedEdges[0].UnmarshalText([]byte("127.0.0.1"))
	}
}

func TestStatusesArePassedOnAndCachedAsAllowed(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		const heuristic, explicit = "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT", "Cache-Control: max-age=600"
		for _, c := range []struct {
			status  int
			header  string
			fetches int
		}{
			{301, heuristic, 1}, {302, heuristic, 2}, {302, explicit, 1}, {204, heuristic, 1}, {304, explicit, 2}, {404, heuristic, 1},
			{500, heuristic, 2}, {503, explicit, 1}, {599, heuristic, 2}, {299, explicit, 1}, {299, explicit + ", must-understand", 2}, {429, explicit, 2},
		} {
			before := len(origin.Requests())
			path := fmt.Sprint("/", before)
			origin.Handle(path, scene.Text(c.status, "", c.header, "Location: /elsewhere"))
			for range 2 {
				net.Get(path).Is(c.status).Has("Location: /elsewhere")
			}
			scene.Equal(t, fmt.Sprint("fetches of ", c), len(origin.Requests())-before, c.fetches)
		}
	})
}

func TestEarlyHintsArriveEarlyAndAreNotCached(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		seen := make(gate)
		origin.Handle("/", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, "Link: </a.css>; rel=preload")
			w.WriteHeader(http.StatusEarlyHints)
			seen.wait(r)
			scene.Text(200, "page", "Link:", "Cache-Control: max-age=600")(w, r)
		})
		var hints []string
		ctx := httptrace.WithClientTrace(
			t.Context(),
			&httptrace.ClientTrace{Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
				hints = append(hints, fmt.Sprint(status, " ", h.Get("Link")))
				if len(hints) == 1 {
					seen.open()
				}
				return nil
			}},
		)
		for range 2 {
			resp, err := client.Try(ctx, "GET", "/", nil)
			scene.Must(t, err)
			scene.Must(t, resp.Body.Close())
			scene.Equal(t, "Link in the response", resp.Header.Get("Link"), "")
		}
		scene.Equal(t, "hints", fmt.Sprint(hints), "[103 </a.css>; rel=preload]")
	})
}

func digestOfUpload(w http.ResponseWriter, r *http.Request) {
	sum := sha256.New()
	n, err := io.Copy(sum, r.Body)
	_, _ = fmt.Fprintf(w, "%d %x %v", n, sum.Sum(nil), err)
}

func TestUploads(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		body := string(scene.Bytes("upload", 5*MiB))
		want := fmt.Sprintf("%d %x <nil>", len(body), sha256.Sum256([]byte(body)))
		origin.Handle("/in", digestOfUpload)
		client.Open("PUT", "/in", strings.NewReader(body)).Rest().HasText(want)
		client.Open("POST", "/in", io.MultiReader(strings.NewReader(body))).Rest().HasText(want)

		conn := client.Dial(
			fmt.Sprintf(
				"POST /in HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nConnection: close\r\nContent-Length: "+
					"%d\r\n\r\n",
				len(body),
			),
		)
		replies := bufio.NewReader(conn)
		line, _ := replies.ReadString('\n')
		scene.Contains(t, line, "100 Continue")
		_, _ = io.WriteString(conn, body)
		rest, _ := io.ReadAll(replies)
		scene.Contains(t, string(rest), want)
		origin.WasAsked(3)

		origin.Handle("/small", scene.Text(413, "too large"))
		scene.Contains(
			t,
			client.Raw("POST /small HTTP/1.1\r\nHost: a\r\nContent-Length: 1073741824\r\n\r\n"+body[:64*KiB]),
			"HTTP/1.1 413",
			"too large",
		)
	})
}

func TestPostIsNeverSentTwice(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("/", scene.Text(200, "ok")).Handle("/pay", func(http.ResponseWriter, *http.Request) { hangUp() })
		net.Get("/")
		net.Do("POST", "/pay").Is(502).Says("Proxy-Status", "connection_terminated")
		origin.WasAsked(2)
	})
}

func TestUnsafeMethodInvalidatesEverywhere(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t)
		_, clients := on.places(t, origin.URL)
		paris, lyon := clients[0], clients[1]
		for _, method := range []string{"POST", "PUT", "DELETE"} {
			path := "/" + method
			origin.Handle(path, scene.Version("old", 2*C))
			lyon.Get(path).HasBody(scene.Bytes("old", 2*C))

			origin.Handle(path, scene.Text(500, "failed"))
			paris.Do(method, path).Is(500)
			kept := paris.Get(path).Says("Cache-Status", "; hit")
			if on.is(roles) {
				kept.CameFrom("router")
			}

			origin.Handle(path, scene.Text(200, "new", "Cache-Control: max-age=600"))
			paris.Do(method, path).Is(200)
			paris.Get(path).HasText("new")
			scene.Eventually(t, "lyon has the new object", func() bool { return string(lyon.Get(path).Data) == "new" })
		}
	})
}

func TestEventsArriveAsTheyAreSentAndOutliveTimeouts(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		const timeout = 500 * time.Millisecond
		origin, net := on.simple(
			t,
			scene.Site(func(s *site.Site) { s.ResponseTimeout = timeout }),
			func(c *config.Config) {
				c.ClientTimeouts.Head = timeout
				c.ClientTimeouts.Idle = timeout
				c.ClientTimeouts.Stall = timeout
			},
		)
		for _, kind := range []string{"Content-Type: text/event-stream", "Cache-Control: no-store"} {
			events := make(chan string)
			origin.Handle("*", func(w http.ResponseWriter, _ *http.Request) {
				scene.Set(w, kind)
				scene.Send(w, nil)
				for event := range events {
					scene.Send(w, []byte(event))
				}
			})
			stream := net.Open("GET", fmt.Sprint("/", len(kind)), nil).Is(200)
			events <- "one"
			stream.Take(3)
			time.AfterFunc(3*timeout, func() { events <- "two" }) // the silence is what is tested
			stream.Take(3)
			close(events)
			stream.Rest().HasText("onetwo")
		}
	})
}

func TestWebSocketEcho(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("/ws", func(w http.ResponseWriter, r *http.Request) {
			if conn, err := websocket.Accept(w, r, nil); err == nil {
				pipe := websocket.NetConn(r.Context(), conn, websocket.MessageBinary)
				_, _ = io.Copy(pipe, pipe)
				_ = pipe.Close()
			}
		})
		url := "ws://" + client.NextAddr() + "/ws"
		conn, _, err := websocket.Dial(t.Context(), url, nil) //nolint:bodyclose // the library's
		scene.Must(t, err)
		pipe := websocket.NetConn(t.Context(), conn, websocket.MessageBinary)
		for _, size := range []int{1, 200 * KiB, 5} {
			sent, got := scene.Bytes("ws", size), make([]byte, size)
			_, err = pipe.Write(sent)
			scene.Must(t, err)
			_, err = io.ReadFull(pipe, got)
			scene.Must(t, err)
			scene.Equal(t, "echoed", slices.Equal(got, sent), true)
		}
		scene.Must(t, pipe.Close())
	})
}

func TestOldAndUnusualClients(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { scene.Send(w, []byte("<"+r.RequestURI+">")) })

		head, body, _ := strings.Cut(net.Raw("GET /old HTTP/1.0\r\n\r\n"), "\r\n\r\n")
		scene.Equal(t, "HTTP/1.0 body", body, "</old>")
		scene.Equal(t, "chunked", strings.Contains(head, "chunked"), false)

		replies := net.Raw(
			"GET /1 HTTP/1.1\r\nHost: a\r\n\r\nPOST /2 HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi" + rawGet(
				"/3",
				"",
			),
		)
		if one, two, three := strings.Index(
			replies,
			"</1>",
		), strings.Index(
			replies,
			"</2>",
		), strings.Index(
			replies,
			"</3>",
		); one < 0 || two < one ||
			three < two {
			t.Errorf("pipelined replies: %q", replies)
		}

		scene.Contains(t, net.Raw(rawGet("http://Proxied.test/abs?q", "")), "</abs?q>")
		scene.Equal(t, "host", origin.Last().Header.Get("X-Forwarded-Host"), "proxied.test")
	})
}

func TestSlowAndSurplusClientsAreTurnedAway(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(
			t,
			func(c *config.Config) { c.MaxConnections, c.ClientTimeouts.Head = 2, 200*time.Millisecond },
		)
		origin.File("/", 1)
		client := net.At(net.Front().Config.Name) // each node counts its own
		scene.Contains(t, client.Raw("GET / HTTP/1.1\r\nHost:"), "HTTP/1.1 408")
		scene.Eventually(t, "no connection", func() bool {
			held := net.Front().Metric("http_connections")
			return held == 0
		})
		client.Dial("")
		client.Dial("")
		client.Get("/").Is(503).Has("Retry-After: 1")
	})
}
