package integration

import (
	"bytes"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

func TestOriginsOwnAddressIsRewritten(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("/dir", scene.Text(
			301,
			"",
			"Cache-Control: max-age=600",
			"Location: "+origin.URL+"/dir/?a=1",
			"Content-Location: "+origin.URL+"/dir",
			"Refresh: 0; url="+origin.URL+"/x",
		))
		for _, host := range []string{"site.test", "site.test", "other.test:8443"} {
			for _, method := range []string{"GET", "HEAD", "POST"} {
				client.Do(method, "/dir", "Host: "+host).Is(301).Has("Location: http://"+host+"/dir/?a=1",
					"Content-Location: http://"+host+"/dir", "Refresh: 0; url=http://"+host+"/x")
			}
		}
		origin.Handle(
			"/cookie",
			scene.Text(200, "", "Set-Cookie: a=1; Domain=127.0.0.1; Path=/", "Set-Cookie: b=2; Domain=else.test"),
		)
		client.Get("/cookie").Has("Set-Cookie: a=1; Domain=site.test; Path=/, b=2; Domain=else.test")
		origin.Handle("/away", scene.Text(302, "", "Location: http://else.test/"+origin.URL))
		client.Get("/away").Has("Location: http://else.test/" + origin.URL)
	})
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, scene.Site(func(s *site.Site) { s.RewriteLocations = site.Off }))
		origin.Handle("/dir", scene.Text(301, "", "Location: "+origin.URL+"/dir/"))
		net.Get("/dir").Has("Location: " + origin.URL + "/dir/")
	})
}

func TestChromiumEndsOnTheEdgesFolder(t *testing.T) {
	t.Parallel()
	slow(t)
	dir := scene.PublicDir(t)
	origin := scene.FreeAddr(t)
	edge := scene.FreeAddr(t)
	scene.Write(t, dir, "www/dir/index.html", "<p id=here>inside")
	scene.Write(t, dir, "nginx.conf", fmt.Sprintf(
		"daemon off; pid pid; error_log stderr; events {} http { access_log off; server { listen %s; root www; } }",
		origin,
	))
	scene.Spawn(t, dir, "nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	scene.Listening(t, origin)
	startUp(t, "--origin", "http://"+origin, "--edge", edge)
	b := openBrowser(t, "https://"+edge+"/dir")
	b.reads("here", "inside")
	b.sees(fmt.Sprintf("location.href === %q", "https://"+edge+"/dir/"))
}

func TestChecksumsStayWithTheirBytes(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		sums := []string{"x-amz-checksum-crc32: AAAAAA==", "Content-MD5: abc=", "Content-Digest: sha-256=:abc=:"}
		origin.File("/f", 3*C, append(sums, "x-goog-hash: crc32c=abc=")...)
		client.Get("/f").IsFile(3 * C).Has(sums...)
		for _, ranges := range []string{span(10, 99), "Range: bytes=0-1,5-6"} {
			client.Get("/f", ranges).
				Is(206).
				Has("x-amz-checksum-crc32:", "Content-MD5:", "Content-Digest:", "x-goog-hash: crc32c=abc=")
		}
		origin.File("/g", 3*C, sums...) // here they came with a part
		client.Get("/g", span(10, 99)).Is(206).Has("Content-MD5:")
		client.Get("/g").IsFile(3 * C).Has("Content-MD5:")
	})
}

func TestManyDisjointRangesAreServed(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		const size = 20 * C
		origin.File("/pack", size)
		var specs []string
		for i := range 1000 {
			specs = append(specs, fmt.Sprintf("%d-%d", i*2500, i*2500+999))
		}
		for range 2 {
			got := client.Get("/pack", "Range: bytes="+strings.Join(specs, ",")).Is(206)
			_, parameters, err := mime.ParseMediaType(got.Header.Get("Content-Type"))
			scene.Must(t, err)
			parts, want := multipart.NewReader(
				bytes.NewReader(got.Data),
				parameters["boundary"],
			), scene.Bytes(
				"/pack",
				size,
			)
			for i := range specs {
				part, err := parts.NextPart()
				scene.Must(t, err)
				data, _ := io.ReadAll(part)
				scene.Equal(t, specs[i], bytes.Equal(data, want[i*2500:][:1000]), true)
			}
			client.Get("/pack").IsFile(size)
		}
	})
}

func TestEqualVariantsShareTheirChunks(t *testing.T) {
	t.Parallel()
	lengthy(t)
	const size = 8 * C
	for name, vary := range map[string]string{"Origin": "Access-Control-Allow-Origin: *", "User-Agent": "Vary: Accept-Encoding, User-Agent"} {
		t.Run(name, func(t *testing.T) {
			everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
				origin.Handle("/f", func(w http.ResponseWriter, r *http.Request) {
					scene.Version("/f", size, vary, "X-For: "+r.Header.Get(name))(w, r)
				})
				for i := range 12 {
					value := fmt.Sprint("https://page", i%6)
					client.Get("/f", name+": "+value).IsFile(size).Has("X-For: " + value)
				}
				origin.SentAtMost(size + 5*16*KiB)
			})
		})
	}
}

func TestUnequalOrPersonalVariantsShareNothing(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		const size = 4 * C
		origin, net := on.simple(t)
		origin.Handle("/lang", func(w http.ResponseWriter, r *http.Request) {
			scene.Version(r.Header.Get("Colour"), size, `ETag: "same"`, "Vary: Colour")(w, r)
		})
		for _, colour := range []string{"red", "blue"} {
			net.Get("/lang", "Colour: "+colour).HasBody(scene.Bytes(colour, size))
		}
		marked := func(user string) []byte { return append(scene.Bytes("start", size), user...) }
		origin.Handle("/marked", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, `ETag: "same"`, "Vary: Cookie", "Cache-Control: max-age=600")
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(marked(r.Header.Get("Cookie"))))
		})
		for _, user := range []string{"u=1", "u=2"} {
			net.Get("/marked", "Cookie: "+user).HasBody(marked(user))
		}
	})
}

func TestSlowAnswerIsStoredThoughItsClientsLeave(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		answer := make(gate)
		origin.Handle("/slow", func(w http.ResponseWriter, r *http.Request) {
			answer.wait(r)
			scene.Version("/slow", 3*C, "ETag:")(w, r)
		})
		for range 3 {
			conn := client.Dial("GET /slow HTTP/1.1\r\nHost: site.test\r\n\r\n")
			scene.Eventually(t, "the origin is asked", func() bool { return len(origin.Requests()) > 0 })
			socket.Reset(conn)
			client.Get("/other") // it follows the news of the reset to the egress
		}
		time.AfterFunc(600*time.Millisecond, answer.open) // the origin is slower than the news that all have left
		scene.Eventually(t, "the body is read", func() bool { return origin.Sent() >= 3*C })
		client.Get("/slow").IsFile(3 * C)
		scene.Equal(t, "fetches", requestsFor(origin, "/slow"), 1)
	})
}

func requestsFor(origin *scene.Origin, path string) (count int) {
	for _, r := range origin.Requests() {
		if r.URL.Path == path {
			count++
		}
	}
	return count
}

func TestAnswerToHeadIsStored(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for path, size := range map[string]int{"/layer": 3 * C, "/small": 10} {
			origin.File(path, int64(size))
			for range 10 {
				client.Do("HEAD", path).Is(200).Has(fmt.Sprint("Content-Length: ", size))
			}
			scene.Equal(t, "requests", requestsFor(origin, path), 1)
			client.Get(path).IsFile(size)
		}
		origin.File("/private", 10, "Cache-Control: private")
		client.Do("HEAD", "/private").Is(200)
		client.Do("HEAD", "/private").Is(200)
		scene.Equal(t, "private requests", requestsFor(origin, "/private"), 2)
	})
}

func TestStoredHeadIsPurgedAndInvalidated(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		for size, change := range []func(){
			func() {},
			func() { net.Purge(purge.Hard, purge.URL, "site.test/f") },
			func() { net.Do("PUT", "/f") },
		} {
			origin.File("/f", int64(size+1))
			change()
			net.Do("HEAD", "/f").Has(fmt.Sprint("Content-Length: ", size+1))
		}
	})
}

func TestRangesAreRetriedWhileTheOriginIsBusy(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		for _, status := range []int{429, 500, 502, 503, 504} {
			origin, net := on.simple(t)
			origin.File("/f", 3*C)
			net.Get("/f", span(0, 9)).Is(206)
			var asked atomic.Int64
			origin.Handle("/f", func(w http.ResponseWriter, r *http.Request) {
				if asked.Add(1) <= 6 {
					w.WriteHeader(status)
					return
				}
				scene.Version("/f", 3*C)(w, r)
			})
			net.Get("/f").IsFile(3 * C)
		}
	})
}

func TestRetriesHonourRetryAfterAndTheTimeout(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, scene.Site(func(s *site.Site) { s.ResponseTimeout = 30 * time.Second }))
		origin.File("/f", 2*C)
		net.Get("/f", span(0, 9)).Is(206)
		origin.Handle("/f", scene.Text(503, "", "Retry-After: 3600"))
		net.Get("/f").Broke(scene.Bytes("/f", 2*C))
		scene.Equal(t, "few requests", len(origin.Requests()) <= 6, true)
	})
}

func TestClientThatHalfClosesGetsItsResponse(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for path, rule := range map[string]string{"/f": "max-age=60", "/private": "no-store"} {
			answer := make(gate)
			origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
				answer.wait(r)
				scene.Version(path, 3*C, "Cache-Control: "+rule)(w, r)
			})
			time.AfterFunc(300*time.Millisecond, answer.open) // by then the server has seen the close
			conn, _ := client.Dial("GET " + path + " HTTP/1.1\r\nHost: site.test\r\n\r\n").(*net.TCPConn)
			scene.Must(t, conn.CloseWrite())
			reply, err := io.ReadAll(conn)
			scene.Must(t, err)
			scene.Equal(t, path, bytes.HasSuffix(reply, scene.Bytes(path, 3*C)), true)
		}
	})
}

func TestBareLineFeedsEndHeadLinesButNotChunks(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		heads := make(chan string, 1)
		client := on.start(t, scene.RawOrigin(t, func(conn net.Conn, head string) {
			if strings.HasPrefix(head, "GET") {
				heads <- head
				_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok")
			}
			_, _ = io.Copy(io.Discard, conn)
		}))
		for _, request := range []string{"GET /a HTTP/1.0\nHost: site.test\n\n", "GET /b HTTP/1.1\r\nHost: site.test\n" +
			"Connection: close\r\n\n"} {
			scene.Contains(t, client.Raw(request), " 200 ", "\r\n\r\nok")
			head := scene.Await(t, "the request", heads)
			scene.Equal(t, "bare line feeds", strings.Count(head, "\n"), strings.Count(head, "\r\n"))
		}
		scene.Contains(
			t,
			client.Raw("POST / HTTP/1.1\nHost: site.test\nTransfer-Encoding: chunked\n\n1\na\n0\n\n"),
			" 400 ",
		)
	})
}
