package integration

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/site"
)

func TestEveryLengthArrivesExactly(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		total := 0
		for _, size := range []int{0, 1, 64 * KiB, 64*KiB + 1, C - 1, C, C + 1, 3 * C} {
			path := fmt.Sprint("/", size)
			origin.File(path, int64(size))
			client.Get(path).IsFile(size).Has(fmt.Sprint("Content-Length: ", size))
			client.Get(path).IsFile(size).Has(fmt.Sprint("Content-Length: ", size)).Says("Cache-Status", "hit")
			total += size
		}
		origin.WasAsked(8)
		origin.SentAtMost(int64(total))
	})
}

func TestIngressWithoutACacheKeepsNoBodyOfAnyLength(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, scene.NoCache(config.Ingress))
	for _, size := range []int{0, 1, C + 1} {
		path := fmt.Sprint("/", size)
		origin.File(path, int64(size))
		net.Get(path).IsFile(size)
		net.Get(path).IsFile(size).CameFrom("router")
	}
}

func TestNoEmptyLastChunk(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, fullChunks)
		origin.File("/film", 6*MiB)
		net.Get("/film").IsFile(6 * MiB)
		scene.Equal(t, "chunks", len(net.Finished("/film").ChunkIDs), 3)
	})
}

func TestColdRangeNearTheEndOfFiveGiBCostsOnlyItsChunks(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, fullChunks)
		origin.File("/huge", 5*GiB)
		const first = 5*GiB - 3*MiB
		want := make([]byte, 2*MiB)
		_, err := demo.Generated("/huge", 5*GiB).ReadAt(want, first)
		scene.Must(t, err)

		net.Get("/huge", span(first, first+2*MiB-1)).Is(206).HasBody(want).
			Has(fmt.Sprintf("Content-Range: bytes %d-%d/%d", first, first+2*MiB-1, 5*GiB))
		origin.SentAtMost(4 * MiB)
	})
}

func TestBytesThatComeWithTheManifestJoinTheFirstChunkExactly(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for _, r := range [][2]int{{0, 0}, {0, 1022}, {0, 1023}, {0, 1024}, {1, 1024}, {0, C}, {C, C + 9}} {
			path := fmt.Sprint("/", r[0], "-", r[1])
			origin.File(path, 2*C)
			client.Get(path, span(r[0], r[1])).Is(206).HasBody(scene.Bytes(path, 2*C)[r[0] : r[1]+1])
		}
	})
}

func TestBodyWithoutLengthStreamsAndIsCached(t *testing.T) {
	t.Parallel()
	for _, size := range []int{10, 2 * C, 2*C + 5} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
				body, rest := scene.Bytes("live", size), make(gate)
				origin.Handle("/live", func(w http.ResponseWriter, r *http.Request) {
					scene.Set(w, "Cache-Control: max-age=600")
					scene.Send(w, body[:5])
					rest.wait(r)
					scene.Send(w, body[5:])
				})
				first := client.Open("GET", "/live", nil).Take(5)
				rest.open()
				first.Rest().HasBody(body)
				client.Get("/live", span(3, size-2)).Is(206).HasBody(body[3 : size-1])
				origin.WasAsked(1)
			})
		})
	}
}

func TestBodyEndedByCloseIsCached(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		body := scene.Bytes("old", C+9)
		var asked atomic.Int32
		network := on.start(t, scene.RawOrigin(t, func(conn net.Conn, _ string) {
			asked.Add(1)
			_, _ = fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\nCache-Control: max-age=600\r\n\r\n%s", body)
		}))
		network.Get("/").HasBody(body)
		network.Get("/", "Range: bytes=-4").Is(206).HasBody(body[len(body)-4:])
		scene.Equal(t, "requests", asked.Load(), 1)
	})
}

// breaking sends the start of a body, and then does as told.
func breaking(body []byte, sent int, then func(*http.Request), headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		scene.Set(w, append([]string{"Cache-Control: max-age=600"}, headers...)...)
		scene.Send(w, body[:sent])
		then(r)
		hangUp()
	}
}

func TestBrokenBodyIsResumedWhenAValidatorVouches(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		for name, then := range map[string]func(*http.Request){"closed": func(*http.Request) {}, "stalled": make(gate).wait} {
			t.Run(name, func(t *testing.T) {
				origin, net := on.simple(t, scene.Site(func(s *site.Site) { s.ResponseTimeout = time.Second }))
				origin.Handle("/file", func(w http.ResponseWriter, r *http.Request) {
					if r.Header.Get("Range") == "" {
						breaking(
							scene.Bytes("/file", 3*C),
							C+100,
							then,
							`ETag: "/file"`,
							fmt.Sprint("Content-Length: ", 3*C),
						)(
							w,
							r,
						)
					}
					scene.Version("/file", 3*C)(w, r)
				})
				net.Get("/file").IsFile(3 * C)
				origin.SentAtMost(3 * C)
			})
		}
	})
}

func TestBrokenBodyNeverLooksWhole(t *testing.T) {
	t.Parallel()
	body := scene.Bytes("/file", 3*C)
	for name, framing := range map[string]string{"length": fmt.Sprint("Content-Length: ", 3*C), "chunked": "Content-Length:"} {
		t.Run(name, func(t *testing.T) {
			everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
				cut := make(gate)
				origin.Handle("/file", breaking(body, C+100, cut.wait, framing))
				first, joiner := client.Open("GET", "/file", nil).Take(C), client.Open("GET", "/file", nil).Take(C)
				old := client.Dial("GET /file HTTP/1.0\r\nHost: " + scene.Host + "\r\n\r\n")
				_, err := io.ReadFull(old, make([]byte, C))
				scene.Must(t, err)
				cut.open()

				first.Rest().Broke(body)
				joiner.Rest().Broke(body)
				if _, err := io.ReadAll(old); err == nil {
					t.Error("the HTTP/1.0 client saw a clean end")
				}
				origin.File("/file", 3*C)
				client.Get("/file").IsFile(3 * C)
			})
		})
	}
}

func TestReplacedObjectIsNeverMixed(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for _, tag := range []string{"strong", "ETag:", `ETag: W/"same"`, `ETag: "same"`} {
			t.Run(tag, func(t *testing.T) {
				origin, net := on.simple(t)
				version := func(seed string) http.HandlerFunc {
					if tag == "strong" {
						return scene.Version(seed, 4*C)
					}
					return scene.Version(seed, 4*C, tag)
				}
				origin.Handle("/file", version("old"))
				net.Get("/file").HasBody(scene.Bytes("old", 4*C))

				net.Evict(net.Finished("/file").ChunkID(2))
				origin.Handle("/file", version("new"))
				if got := net.Get("/file"); !bytes.Equal(got.Data, scene.Bytes("new", 4*C)) {
					got.Broke(scene.Bytes("old", 4*C))
				}
				net.Get("/file").HasBody(scene.Bytes("new", 4*C))
			})
		}
	})
}

func TestEvictedChunkIsRefilledWhenOnlyADigestCanVouch(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		var server atomic.Int32
		for name, tag := range map[string]func() string{
			"no validator":            func() string { return "ETag:" },
			"weak":                    func() string { return `ETag: W/"1"` },
			"another for each server": func() string { return fmt.Sprintf(`ETag: "server-%d"`, server.Add(1)) },
		} {
			t.Run(name, func(t *testing.T) {
				origin, net := on.simple(t)
				origin.Handle(
					"/file",
					func(w http.ResponseWriter, r *http.Request) { scene.Version("/file", 4*C, tag())(w, r) },
				)
				net.Get("/file").IsFile(4 * C)
				net.Evict(net.Finished("/file").ChunkID(2))
				net.Get("/file").IsFile(4 * C)
				origin.SentAtMost(5 * C)
			})
		}
	})
}

func TestURLThatWorksOnceOrSignsItsRequest(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		const size = 60 * C
		signed := func(path string, valid func(*http.Request) bool) {
			origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
				if !valid(r) {
					w.WriteHeader(http.StatusForbidden)
					return
				}
				scene.Version(path, size)(w, r)
			})
		}
		var used atomic.Bool
		signed("/once", func(*http.Request) bool { return !used.Swap(true) })
		client.Get("/once").IsFile(size)

		signed("/head", func(r *http.Request) bool { return r.Method == "HEAD" })
		client.Do("HEAD", "/head").Is(200).Has(fmt.Sprint("Content-Length: ", size))

		signed("/range", func(r *http.Request) bool { return r.Header.Get("Range") == "bytes=100-199999" })
		client.Get("/range", "Range: bytes=100-199999").Is(206).HasBody(scene.Bytes("/range", size)[100:200000])
	})
}

func TestOriginThatIgnoresRangeSendsTheObjectOnce(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		body := scene.Bytes("/file", 40*C)
		origin.Handle("/file", func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("Range")
			scene.Version("/file", 40*C)(w, r)
		})
		net.Get("/file", span(5*C+1, 9*C)).Is(206).HasBody(body[5*C+1 : 9*C+1])
		net.Get("/file").HasBody(body)
		origin.SentAtMost(40 * C)
	})
}

func TestOddRangeResponsesAreNeverMisplaced(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		const size = 6 * C
		body := scene.Bytes("/file", size)
		part := func(w http.ResponseWriter, status int, r httpcache.Range, headers ...string) {
			scene.Set(
				w,
				"Cache-Control: max-age=600",
				`ETag: "/file"`,
				"Content-Range: "+r.ContentRange(size),
				fmt.Sprint("Content-Length: ", r.Length()),
			)
			scene.Set(w, headers...)
			w.WriteHeader(status)
			scene.Send(w, body[r.Start:r.End])
		}
		for name, answer := range map[string]func(http.ResponseWriter, httpcache.Range){
			"shorter": func(w http.ResponseWriter, r httpcache.Range) {
				part(w, 206, httpcache.Range{Start: r.Start, End: min(r.End, r.Start+C/3)})
			},
			"earlier": func(w http.ResponseWriter, r httpcache.Range) {
				part(w, 206, httpcache.Range{Start: r.Start - 7, End: r.End})
			},
			"later": func(w http.ResponseWriter, r httpcache.Range) {
				part(w, 206, httpcache.Range{Start: r.Start + 7, End: r.End})
			},
			"encoded":          func(w http.ResponseWriter, r httpcache.Range) { part(w, 206, r, "Content-Encoding: br") },
			"200 with a range": func(w http.ResponseWriter, r httpcache.Range) { part(w, 200, r) },
			"bare 200":         func(w http.ResponseWriter, r httpcache.Range) { part(w, 200, r, "Content-Range:") },
		} {
			t.Run(name, func(t *testing.T) {
				origin, net := on.simple(t)
				origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
					if ranges := httpcache.Resolve(
						httpcache.ParseRange(r.Header.Get("Range")),
						size,
					); len(
						ranges,
					) == 1 {
						answer(w, ranges[0])
					} else {
						scene.Version("/file", size)(w, r)
					}
				})
				net.Get("/file").HasBody(body)
				net.Evict(net.Finished("/file").ChunkID(3))
				net.Get("/file").HasBody(body)

				cold := net.Get("/cold", span(2*C+5, 3*C+5))
				if stated, _, ok := httpcache.ParseContentRange(cold.Header.Get("Content-Range")); ok {
					cold.HasBody(body[stated.Start:stated.End])
				} else {
					cold.HasBody(body[2*C+5 : 3*C+6]) // as the origin itself answers the client's request
				}
				net.Get("/cold").HasBody(body)
			})
		}
	})
}

func TestCompressedVariantsStayApart(t *testing.T) {
	t.Parallel()
	lengthy(t)
	plain := []byte(strings.Repeat(fmt.Sprintf("%x\n", scene.Bytes("text", 2*C)), 2))
	var packed bytes.Buffer
	zw := gzip.NewWriter(&packed)
	_, _ = zw.Write(plain)
	scene.Must(t, zw.Close())

	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("/text", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, "Cache-Control: max-age=600", "Vary: Accept-Encoding")
			if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
				scene.Set(w, "Content-Encoding: gzip")
				scene.Send(w, packed.Bytes())
			} else {
				scene.Set(w, "Content-Length: "+strconv.Itoa(len(plain)))
				scene.Send(w, plain)
			}
		})
		client.Get("/text", "Accept-Encoding: gzip, deflate, br, zstd").HasBody(packed.Bytes())
		client.Get("/text").HasBody(plain).Has("Content-Encoding:")
		client.Get("/text", "Accept-Encoding: zstd,BR;q=0.9,gzip;q=1.0", span(C, C+9)).
			HasBody(packed.Bytes()[C : C+10]).
			Has("Content-Encoding: gzip")
		client.Get("/text", span(C, C+9)).HasBody(plain[C : C+10])
		origin.WasAsked(2)
		client.Get("/text", "Accept-Encoding: gzip;q=0, br").HasBody(plain).Has("Content-Encoding:")
	})
}
