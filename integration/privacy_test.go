package integration

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// echo answers with a request header.
func echo(name string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { scene.Text(200, r.Header.Get(name), headers...)(w, r) }
}

// crowd sends requests from two places while the origin holds its first answer back.
func (s shape) crowd(t *testing.T, handler http.HandlerFunc, request func(client *scene.Client, i int)) *scene.Origin {
	t.Helper()
	const size = 20
	origin, answer := scene.NewOrigin(t), make(gate)
	origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		answer.wait(r)
		handler(w, r)
	})
	net, clients := s.places(t, origin.URL)
	var wg sync.WaitGroup
	for i := range size {
		wg.Go(func() { request(clients[i%2], i) })
	}
	scene.Eventually(t, "all have asked", func() bool {
		return summed(net, "http_connections") == size &&
			len(origin.Requests()) > 0
	})
	answer.open()
	wg.Wait()
	return origin
}

func TestPrivateResponsesAreNeverShared(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for _, c := range []struct{ header, control string }{
			{"Cookie", "Cache-Control: private, max-age=600"},
			{"Cookie", "Cache-Control: no-store"},
			{"Cookie", "CDN-Cache-Control: private"},
			{"Authorization", "Cache-Control: max-age=600"},
		} {
			t.Run(c.control, func(t *testing.T) {
				on.crowd(t, echo(c.header, c.control), func(client *scene.Client, i int) {
					for _, user := range []string{fmt.Sprint("user-", i), fmt.Sprint("later-", i)} {
						client.Get("/me", c.header+": "+user).HasText(user)
					}
				}).WasAsked(40)
			})
		}
	})
}

func TestAuthorizationWithLeaveToShare(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("/logo", scene.Text(200, "logo", "Cache-Control: public, max-age=600"))
		net.Get("/logo", "Authorization: a").HasText("logo")
		net.Get("/logo", "Authorization: b").HasText("logo").IsHit()
	})
}

func TestCookieReachesOnlyTheClientThatFetchedIt(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for control, fetches := range map[string]int{"Cache-Control: public, max-age=600": 1, "CDN-Cache-Control: max-age=600": 1, "Cache-Control: max-age=600": 20} {
			t.Run(control, func(t *testing.T) {
				var cookies sync.Map
				on.crowd(t, func(w http.ResponseWriter, r *http.Request) {
					scene.Text(200, "page", control, "Set-Cookie: id="+r.Header.Get("User"))(w, r)
				}, func(client *scene.Client, i int) {
					if got := client.Get("/page", fmt.Sprint("User: ", i)).
						HasText("page"); got.Header.Get(
						"Set-Cookie",
					) != "" {
						got.Has(fmt.Sprint("Set-Cookie: id=", i))
						cookies.Store(i, true)
					}
				}).WasAsked(fetches)
				given := 0
				for range cookies.Range {
					given++
				}
				scene.Equal(t, "clients with a cookie", given, fetches)
			})
		}
	})
}

func TestVaryPicksTheVariantAmongCollapsedRequests(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := on.crowd(t, func(w http.ResponseWriter, r *http.Request) {
			scene.Text(
				200,
				r.Header.Get("Colour")+r.Header.Get("Size"),
				"Cache-Control: max-age=600",
				"Vary: COLOUR",
				"Vary: other, size",
			)(
				w,
				r,
			)
		}, func(client *scene.Client, i int) {
			for range 2 {
				client.Get("/shirt", fmt.Sprint("Colour: c", i%3), fmt.Sprint("Size: s", i%2)).
					HasText(fmt.Sprint("c", i%3, "s", i%2))
			}
		})
		origin.WasAsked(6)
	})
}

func TestVaryStarNeverMatches(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		on.crowd(t, echo("User", "Cache-Control: max-age=600", "Vary: a, *"), func(client *scene.Client, i int) {
			client.Get("/", fmt.Sprint("User: ", i)).HasText(fmt.Sprint(i))
		}).WasAsked(20)
	})
}

func TestVariantsOfOneURLAreBounded(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("/", echo("User", "Cache-Control: max-age=600", "Vary: User"))
		for i := range 256 {
			net.Get("/", fmt.Sprint("User: ", i)).HasText(fmt.Sprint(i)).Says("Cache-Status", "stored")
		}
		net.Get("/", "User: late").HasText("late").Says("Cache-Status", "too-many-variants")
		net.Get("/", "User: 7").HasText("7").IsHit()
	})
}

func TestCORSHeadersThatComeOnlyWithOrigin(t *testing.T) {
	t.Parallel()
	s3 := func(w http.ResponseWriter, r *http.Request) {
		if from := r.Header.Get("Origin"); from != "" {
			scene.Set(w, "Access-Control-Allow-Origin: "+from, "Vary: Origin")
		}
		scene.Text(200, "font", "Cache-Control: max-age=600")(w, r)
	}
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("/font", s3)
		client.Get("/font").Has("Access-Control-Allow-Origin:")
		client.Get("/font", "Origin: https://a.test").Has("Access-Control-Allow-Origin: https://a.test")
		client.Get("/font", "Origin: https://b.test").Has("Access-Control-Allow-Origin: https://b.test")
	})
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, scene.Site(func(s *site.Site) { s.CacheKey.IgnoreOrigin = true }))
		origin.Handle("/font", s3)
		net.Get("/font")
		net.Get("/font", "Origin: https://a.test").IsHit()
	})
}

func TestHostsAndQueriesNameDifferentObjects(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			scene.Text(200, r.Header.Get("X-Forwarded-Host")+r.RequestURI, "Cache-Control: max-age=600")(w, r)
		})
		for _, url := range []string{"a.test/p", "b.test/p", "a.test:81/p", "a.test/P", "a.test/p?", "a.test/p?x=1&y=2", "a.test/p?y=2&x=1", "a.test/p?X=1&y=2"} {
			host, path, _ := strings.Cut(url, "/")
			net.Get("/"+path, "Host: "+host).HasText(url)
		}
		net.Get("/p", "Host: A.Test:80").HasText("a.test/p").IsHit()
		net.Get("/q", "Host: a.test", "X-Forwarded-Host: evil.test").HasText("a.test/q")
	})
}

func TestSignedURLReachesTheOriginUntouched(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(
			t,
			scene.Site(func(s *site.Site) { s.CacheKey.IgnoreQuery = []string{"sig", "utm_*"} }),
		)
		origin.File("/film", 2*C)
		net.Get("/film?sig=a%2Fb+c&v=1").IsFile(2 * C)
		scene.Equal(t, "target", origin.Last().RequestURI, "/film?sig=a%2Fb+c&v=1")
		net.Get("/film?v=1&utm_source=x&sig=other").IsFile(2 * C).IsHit()

		net.Evict(net.Finished("/film?v=1").ChunkID(1))
		net.Get("/film?v=1&sig=third").IsFile(2 * C)
		scene.Equal(t, "target of the refill", origin.Last().RequestURI, "/film?v=1&sig=third")
	})
}

func TestOnlyConfiguredSitesAreServed(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		other := scene.NewOrigin(t)
		for name, sitesAt := range map[string]config.Role{"the ingress knows the sites": "", "only the egress does": config.Egress} {
			if sitesAt != "" && !on.is(roles) {
				continue
			}
			t.Run(name, func(t *testing.T) {
				origin, net := on.simple(t, func(c *config.Config) {
					if sitesAt == "" || c.Role == sitesAt {
						c.Sites[0].Hosts = []site.Pattern{scene.Host}
					}
				})
				net.Get("/", "Host: unknown.test").Is(421).Says("Proxy-Status", "destination_not_found")
				scene.Contains(
					t,
					net.Raw("GET "+other.URL+"/ HTTP/1.1\r\nHost: "+scene.Host+"\r\nConnection: close\r\n\r\n"),
					"HTTP/1.1 421",
				)
				scene.Contains(
					t,
					net.Raw("CONNECT "+other.Listener.Addr().String()+" HTTP/1.1\r\nHost: "+scene.Host+"\r\n\r\n"),
					"HTTP/1.1 405",
				)
				origin.WasAsked(0)
				other.WasAsked(0)
			})
		}
	})
}

func TestAmbiguousLengthIsRefused(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		for _, framing := range []string{
			"Content-Length: 5\r\nContent-Length: 6", "Content-Length: 5\r\nTransfer-Encoding: chunked", "Transfer-Encoding: chunked\r\nContent-Length: 5",
			"Content-Length: 5, 6", "Content-Length: -5", "Transfer-Encoding: gzip, chunked", "Content-Length : 5",
		} {
			reply := net.Raw(
				"POST / HTTP/1.1\r\nHost: a\r\n" + framing + "\r\n\r\n0\r\n\r\nGET /next HTTP/1.1\r\nHost: a\r\n\r\n",
			)
			if !strings.HasPrefix(reply, "HTTP/1.1 400") || strings.Count(reply, "HTTP/1.1 ") != 1 {
				t.Errorf("%q: %.80q", framing, reply)
			}
		}
		origin.WasAsked(0)
	})
}

func TestLoopIsStopped(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		_, net := on.simple(t)
		for name := range net.Nodes {
			net.Reload(name, func(c *config.Config) {
				if c.Role == config.Ingress {
					return
				}
				c.Sites = site.List{
					{
						Hosts:      []site.Pattern{"*"},
						HostHeader: site.KeepHost,
						Origins:    []site.Origin{{Scheme: "http", Host: net.Addr}},
					},
				}
			})
		}
		net.Get("/").Is(508).Says("Proxy-Status", "proxy_loop_detected")
	})
}
