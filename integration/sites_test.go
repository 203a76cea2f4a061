package integration

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/lab/workload"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// recipe returns the sites of the nth config in docs/recipes.md, with some of its words replaced.
func recipe(t *testing.T, n int, replacements ...string) scene.Adjust {
	text := strings.NewReplacer(replacements...).Replace(scene.Examples(t, "docs/recipes.md", "yaml")[n])
	loaded, err := config.Load(config.Source{Path: scene.Write(t, t.TempDir(), "up.yaml", text)})
	scene.Must(t, err)
	return func(c *config.Config) { c.Sites, c.PurgeFrom = loaded.Sites, loaded.PurgeFrom }
}

const (
	websiteRecipe = iota
	bucketRecipe
	videoRecipe
	debianRecipe
	registryRecipe
	huggingFaceRecipe
	wordPressRecipe
	drupalRecipe
	lanCacheRecipe
	registriesRecipe
)

const exampleOrigin = "https://origin.example.com"

func (s shape) website(t *testing.T, adjust ...scene.Adjust) (origin, api *scene.Origin, net *scene.Network) {
	origin, api = scene.NewOrigin(t), scene.NewOrigin(t)
	rules := recipe(
		t,
		websiteRecipe,
		exampleOrigin,
		origin.URL,
		"https://api.example.com",
		api.URL+"/base",
		"10.0.0.7",
		"127.0.0.1",
	)
	return origin, api, s.start(t, origin.URL, append([]scene.Adjust{rules}, adjust...)...)
}

// withoutSites leaves the rules to the egress.
func withoutSites(c *config.Config) {
	if c.Role == config.Ingress {
		c.Sites = nil
	}
}

func edgeWithoutSites(c *config.Config) {
	if c.Role == config.Edge {
		c.Sites = nil
	}
}

func TestRoutesReplacePrefixesAndKeepPathsInside(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, api, net := on.website(t)
		api.Handle(
			"*",
			scene.Text(
				302,
				"",
				"Location: "+api.URL+"/base/v2/next?a=1",
				"Content-Location: /base/v2/x",
				"Set-Cookie: a=b; Path=/base/v2",
			),
		)
		for _, target := range []string{"/api/users?q=1", "/%61pi/users?q=1"} {
			net.Get(target).
				Has("Location: http://site.test/api/next?a=1", "Content-Location: /api/x", "Set-Cookie: a=b; Path=/api")
			scene.Equal(t, "the target", api.Last().RequestURI, "/base/v2/users?q=1")
		}
		for _, target := range []string{"/api/../x", "/api/%2e%2E/x", "/api/..%2fx", "/api/..;/x", "/a/%252e%252e/", "//api/"} {
			scene.Contains(t, net.Raw("GET "+target+" HTTP/1.0\r\nHost: site.test\r\n\r\n"), " 400 ")
		}
		origin.WasAsked(0)
		client := net.At(net.Front().Config.Name) // each node counts for itself
		scene.Eventually(t, "the rate limit", func() bool { return client.Get("/api/users").StatusCode == 429 })
		net.Get("/other").Is(404)
		report, err := net.Front().Trace(t.Context(), "http://site.test/admin/a", nil)
		scene.Must(t, err)
		scene.Contains(t, report.Text(), "route /admin/", "bypass", "stale_if_error", "the site bypasses the cache")
	})
}

func TestRulesHoldEvenAtAnIngressWithoutSites(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for _, adjust := range [][]scene.Adjust{nil, {withoutSites}} {
			if adjust != nil && !on.is(roles) { // a node always has its sites
				continue
			}
			origin, _, net := on.website(t, adjust...)
			origin.Handle(
				"*",
				func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, "page "+r.Header.Get("Cookie")) },
			)
			net.Get("/").HasText("page ")
			net.Get("/", "Cache-Control: no-cache", "Cookie: other=1").IsHit()
			for range 2 {
				net.Get("/", "Cookie: session=1").HasText("page session=1").Says("Cache-Status", "site-rule")
				net.Get("/admin/").Says("Cache-Status", "site-rule")
			}
			origin.WasAsked(5)

			origin.Handle("/old", scene.Text(200, "old", "Cache-Control: max-age=100", "Age: 200"))
			net.Get("/old").HasText("old")
			origin.Handle("/old", scene.Text(500, "down"))
			net.Get("/old").HasText("old")
			origin.Handle("/aging", scene.Text(200, "aging", "Cache-Control: max-age=100", "Age: 110"))
			net.Get("/aging").Is(200)
			net.Get("/aging").IsHit()
		}
	})
}

func TestNextOriginOnAStatus(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		second := scene.NewOrigin(t).File("/f", 10)
		first, net := on.simple(t, scene.Site(func(s *site.Site) {
			s.NextOriginOn = []int{500}
			s.Origins = append(s.Origins, site.Origin{Scheme: "http", Host: strings.TrimPrefix(second.URL, "http://")})
		}))
		first.Handle("*", scene.Text(500, ""))
		net.Get("/f").IsFile(10)
		net.Do("POST", "/f").Is(500)
	})
}

func TestPurgeMethod(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, _, net := on.website(t, trustLoopback)
		origin.Handle("*", scene.Text(200, "page", "Surrogate-Key: a b"))
		for target, header := range map[string]string{"/dir/page?utm_x=1": "A: b", "/dir/*": "A: b", "/": "Surrogate-Key: c b"} {
			net.Get("/dir/page")
			net.Do("PURGE", target, header, "X-Forwarded-For: 192.0.2.1").Is(403)
			net.Do("PURGE", target, header, "Via: 1.1 nameless").Is(403)
			net.Get("/dir/page").IsHit()
			net.Do("PURGE", target, header).Is(200)
			net.Get("/dir/page").Says("Cache-Status", "stored")
		}
	})
}

func TestEdgeCompressesText(t *testing.T) {
	t.Parallel()
	origin, _, net := roles.website(t, withoutSites)
	edge := net.Edge("edge", []string{"ingress"})
	text := strings.Repeat("some words ", 3*C/10)
	origin.Handle("/a", scene.Text(200, text, "Content-Type: text/html", `ETag: "a"`))
	origin.Handle("/own", scene.Text(200, text, "Content-Type: text/html", "Cache-Control: private"))
	for accepted, decode := range map[string]func(io.Reader) (io.Reader, error){
		"gzip":       func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) },
		"gzip, zstd": func(r io.Reader) (io.Reader, error) { return zstd.NewReader(r, zstd.WithDecoderConcurrency(1)) },
	} {
		got := edge.Get("/a", "Accept-Encoding: "+accepted).Has(`ETag: W/"a"`, "Vary: Accept-Encoding")
		reader, err := decode(bytes.NewReader(got.Data))
		scene.Must(t, err)
		plain, err := io.ReadAll(reader)
		scene.Must(t, err)
		scene.Equal(t, accepted, string(plain) == text && len(got.Data) < len(text)/10, true)
	}
	edge.Get("/a", "Accept-Encoding: gzip", `If-None-Match: W/"a"`).Is(304).Has(`ETag: W/"a"`)
	edge.Get("/a", "Accept-Encoding: gzip", span(0, 3)).HasText("some")
	edge.Get("/a", "Accept-Encoding: gzip;q=0").HasText(text)
	edge.Get("/own", "Accept-Encoding: gzip").HasText(text)
}

func TestMissingSegmentCostsOneRequestASecond(t *testing.T) {
	slow(t)
	origin := scene.NewOrigin(t)
	net := scene.NewNetwork(
		t,
		origin.URL,
		"paris - core - egress, lyon - core",
		recipe(t, videoRecipe, exampleOrigin, origin.URL),
	)
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
	defer cancel()
	scene.Together(200, func(i int) {
		client := net.At([]string{"paris", "lyon"}[i%2])
		for env.Sleep(ctx, 100*time.Millisecond) {
			client.Get("/next.ts", "Cache-Control: no-cache").Is(404)
		}
	})
	atMost(t, "requests to the origin", float64(len(origin.Requests())), 5)
}

func TestPrivateContentNeedsTheOriginsLeaveEachTime(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for _, size := range []int{100, 3 * C} {
			origin := scene.NewOrigin(t)
			file := scene.Version("f", int64(size), "Cache-Control: public, max-age=600, stale-if-error=600")
			origin.Handle("/f", func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("Cookie")+r.Header.Get("Authorization") != "good" {
					http.Error(w, "no", http.StatusUnauthorized)
					return
				}
				file(w, r)
			})
			_, clients := on.places(
				t,
				origin.URL,
				recipe(t, registryRecipe, "https://registry.example.com", origin.URL),
				withoutSites,
				edgeWithoutSites,
			)
			scene.Together(30, func(i int) {
				client := clients[i%3]
				if i%2 == 0 {
					client.Get("/f", []string{"Cookie: good", "Authorization: good"}[i/2%2]).
						HasBody(scene.Bytes("f", size))
				} else {
					client.Get("/f", "Cookie: bad").Is(401)
				}
			})
			sent := origin.Sent()
			for _, client := range clients {
				client.Get("/f", "Cookie: good").HasBody(scene.Bytes("f", size)).Has("Cache-Control: private, no-cache")
			}
			scene.Equal(t, "bytes from the origin when warm", origin.Sent(), sent)
			origin.Handle("/f", func(http.ResponseWriter, *http.Request) { hangUp() })
			for _, client := range clients {
				client.Get("/f", "Cookie: good", "Cache-Control: max-stale, stale-if-error=600").Is(502)
				client.Get("/f", "Cache-Control: only-if-cached").Is(504)
			}
		}
	})
}

func TestRedirectsAreFollowedWithoutCredentialsAndWithinBounds(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		storage := scene.NewOrigin(t).
			Handle("*", scene.Version("f", 3*C, "Cache-Control: public, max-age=600", "Set-Cookie: a=b"))
		origin, net := on.simple(t, scene.Site(func(s *site.Site) { s.FollowRedirects = []site.Pattern{"127.0.0.1"} }))
		var signature atomic.Int64
		origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, "Cache-Control: max-age=600")
			http.Redirect(w, r, fmt.Sprint(storage.URL, "/b?sig=", signature.Add(1)), http.StatusTemporaryRedirect)
		})
		origin.Handle("/loop", scene.Text(302, "", "Location: loop"))
		origin.Handle("/away", scene.Text(302, "", "Location: http://other.test/"))
		want := scene.Bytes("f", 3*C)
		scene.Equal(
			t,
			"cookie",
			net.Get("/f", "Cookie: own", "X-Token: own").HasBody(want).Header.Get("Set-Cookie"),
			"",
		)
		scene.Equal(
			t,
			"credentials at the storage",
			storage.Last().Header.Get("Cookie")+storage.Last().Header.Get("X-Token"),
			"",
		)
		net.Evict(net.Finished("/f").ChunkID(1))
		net.Get("/f").HasBody(want)
		scene.Equal(t, "the refill", storage.Last().RequestURI, "/b?sig=1")
		net.Get("/gated", "Authorization: good").HasBody(want).Says("Cache-Status", "authorization")
		net.Get("/loop").Is(502)
		net.Get("/away").Is(302)
	})
}

func TestFloodingSiteLeavesAnothersHitsAlone(t *testing.T) {
	t.Parallel()
	slow(t)
	const size = 32 * KiB
	hitRatio := func(flood int, share site.Share) float64 {
		origin := scene.NewOrigin(t).Handle("*", scene.Version("any", size))
		net := scene.NewNetwork(t, origin.URL, "paris - a - b - egress", onlyRouters(), func(c *config.Config) {
			c.Cache = min(c.Cache, 4*MiB)
			flooder := site.Site{Hosts: []site.Pattern{"flood.test"}, Origins: c.Sites[0].Origins, Share: share}
			c.Sites = append(c.Sites, flooder)
		})
		const requests = 1200
		hits, count := 0, 0
		for r := range (workload.Zipf{Objects: 150, Count: requests, Skew: 0.6, Rate: 1, Size: size}).Requests(1) {
			count++
			for i := range flood { // each as popular as one of the others
				net.Get(fmt.Sprint("/", r.Object, "-", i), "Host: flood.test").Is(200)
			}
			got := net.Get(fmt.Sprint("/", r.Object)).Header.Get("Cache-Status")
			if count > requests/2 && strings.Contains(got, "; hit") {
				hits++
			}
		}
		return 100 * float64(hits) / (requests / 2)
	}
	alone := hitRatio(0, site.Share{})
	atMost(t, "points of hit ratio lost to the flood", alone-hitRatio(4, site.Share{Storage: 20}), 5)
	scene.Equal(t, "the flood hurts without a share", alone-hitRatio(4, site.Share{}) > 5, true)
}
