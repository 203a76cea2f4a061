package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

const signedLinks = `signed: {secure_link: {digest: "{param.sig}", of: "{path} a secret"}}`

func TestRouteTurnsOffItsSitesProtections(t *testing.T) {
	keys := signedLinks + `, methods: GET, max_body: 1KiB,
  routes: [{path: /open/, signed: false, methods: [], max_body: 0}, {path: /paid/, compress: true}]`
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("*", scene.Text(200, "page"))
		client.Get("/open/a").HasText("page")
		client.Open("POST", "/open/a", strings.NewReader(strings.Repeat("x", 2000))).Rest().Is(200)
		client.Get("/paid/a").Is(403)
		client.Get("/a").Is(403)
		client.Do("POST", "/a").Is(405)
	})
}

func TestRouteTurnsOffItsSitesKeyAndHeaders(t *testing.T) {
	keys := `cache_key: {ignore_query: "*"}, request_headers: {set: {X-Site: a}},
  routes: [{path: /search, cache_key: false, request_headers: {}}]`
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("*", scene.Text(200, "page", "Cache-Control: max-age=60"))
		client.Get("/page?q=1").Is(200)
		client.Get("/page?q=2").Is(200)
		origin.WasAsked(1)
		scene.Equal(t, "the site's header", origin.Last().Header.Get("X-Site"), "a")
		client.Get("/search?q=1").Is(200)
		client.Get("/search?q=2").Is(200)
		origin.WasAsked(3)
		scene.Equal(t, "the route's header", origin.Last().Header.Get("X-Site"), "")
	})
}

func TestRateLimitCountsForAWholeRouteAndOutlastsAReload(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).Handle("*", scene.Text(200, "page"))
	limits := func(perSecond float64) scene.Adjust {
		return rules(t, origin.URL, fmt.Sprintf(`rate_limit: {per_second: 0.001, burst: 2}, routes: [
  {path: [/a/, /b/, /c/], rate_limit: {per_second: %f, burst: 5}},
  {path: /free/, rate_limit: false}, {path: /text/, compress: true}]`, perSecond))
	}
	net := scene.Simple(t, origin.URL, limits(0.001))
	for _, path := range []string{"/a/", "/b/", "/c/", "/a/", "/b/", "/", "/text/"} {
		net.Get(path).Is(200)
	}
	for range 2 {
		net.Get("/c/").Is(429)
		net.Get("/").Is(429)
		net.Get("/text/").Is(429)
		net.Get("/free/").Is(200)
		net.Reload("ingress", limits(0.001))
	}
	net.Reload("ingress", limits(1000))
	scene.Eventually(t, "the new rate counts", func() bool { return net.Get("/c/").StatusCode == 200 })
}

func TestAddingADenyRuleKeepsTheCache(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).File("/f", 1000)
	net := scene.Simple(t, origin.URL, rules(t, origin.URL, ""))
	net.Get("/f").IsFile(1000)
	for _, name := range []string{"egress", "ingress"} {
		net.Reload(name, rules(t, origin.URL, "methods: GET, routes: [{when: {header: X-Bot}, answer: 403}]"))
	}
	net.Get("/f", "X-Bot: 1").Is(403)
	net.Get("/f").IsFile(1000)
	origin.WasAsked(1)
}
