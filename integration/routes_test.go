package integration

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

// siteOf starts a network with one site, which is given whole.
func (s shape) siteOf(t *testing.T, site string) *scene.Network {
	t.Helper()
	loaded, err := config.Load(
		config.Source{Path: scene.Write(t, t.TempDir(), "up.yaml", "role: up\nsites: ["+site+"]")},
	)
	scene.Must(t, err)
	return s.start(t, "http://127.0.0.1:1", func(c *config.Config) { c.Sites = loaded.Sites })
}

func TestNoSpellingOfAPathPassesItsRule(t *testing.T) {
	keys := `routes: [{path: /staff/only/, answer: 403}, {regex: '\.bak$', answer: 403}, {exact: /key, answer: 403}]`
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for _, path := range []string{
			"/staff/only/a", "/%73taff/only/a", "/staff//only/a", "//staff/only/a", "/staff%2Fonly/a", "/staff%252Fonly/a",
			"/x/../staff/only/a", "/x/%2e%2e/staff/only/a", "/staff;a=b/only/a", "/staff%5Conly/a", "/a.bak", "/a%2Ebak",
			"/a.bak;x", "/a.bak%00.png", "/a.bak%0A", "/key?a", "/k%65y", "/key%23", "/key;",
		} {
			got := client.Raw("GET " + path + " HTTP/1.1\r\nHost: site.test\r\nConnection: close\r\n\r\n")
			scene.Equal(
				t,
				path+" is refused",
				strings.HasPrefix(got, "HTTP/1.1 403") || strings.HasPrefix(got, "HTTP/1.1 400"),
				true,
			)
		}
		origin.WasAsked(0)
	})
}

func TestTextFromARequestStaysText(t *testing.T) {
	keys := `client_headers: {set: {X-Path: "{path}"}}, routes: [{regex: '^/go/(?s)(.*)', answer: {redirect: "/{1}"}},
  {regex: '^/out(.*)', answer: {redirect: "https://shop.test{1}"}},
  {path: /hello, answer: {body: "<p>{path}", type: text/html}}, {regex: '^/find/(.*)', rewrite: "/search?q={1}"}]`
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("*", scene.Text(200, "found"))
		client.Get("/go/a%0D%0ASet-Cookie:%20x").
			Is(302).
			Has("Location: /a%0D%0ASet-Cookie:%20x", "X-Path: /go/a%0D%0ASet-Cookie: x")
		client.Get("/go//other.test").Has("Location: /other.test")
		client.Get("/out.other.test").Has("Location: https://shop.test/.other.test")
		client.Get("/hello%3Cb%3E").HasText("<p>/hello&lt;b&gt;")
		client.Get("/find/a&admin=1").Is(200)
		scene.Equal(t, "target", origin.Last().RequestURI, "/search?q=a%26admin%3D1")
	})
}

func TestMethodsAndBodiesAreLimited(t *testing.T) {
	ruled(t, "methods: [GET, POST], max_body: 1KiB", func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			if _, err := io.Copy(io.Discard, r.Body); err != nil {
				panic(http.ErrAbortHandler)
			}
		})
		client.Do("DELETE", "/a").Is(405).Has("Allow: GET, POST")
		client.Open("POST", "/a", strings.NewReader(strings.Repeat("x", 1024))).Rest().Is(200)
		client.Open("POST", "/a", strings.NewReader(strings.Repeat("x", 1025))).Rest().Is(413)
		client.Open("POST", "/a", io.MultiReader(strings.NewReader(strings.Repeat("x", 1025)))).Rest().Is(413)
	})
}

func TestTokensAreCheckedOnEveryHit(t *testing.T) {
	secret := strings.Repeat("k", 32)
	keys := "signed: {jwt: {param: token, cookie: token, header: Authorization, path_claim: path, key_file: " +
		scene.Write(t, t.TempDir(), "secret", secret) + "}}"
	token := func(key, path string, life time.Duration) string {
		claims := jwt.MapClaims{"path": path, "exp": time.Now().Add(life).Unix()}
		signed, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(key))
		scene.Must(t, err)
		return signed
	}
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/paid/film", 1000)
		client.Get("/paid/film?token=" + token(secret, "/paid/", time.Hour)).IsFile(1000)
		client.Get("/paid/film", "Cookie: token="+token(secret, "/paid/film", time.Hour)).IsFile(1000)
		client.Get("/paid/film", "Authorization: Bearer "+token(secret, "/", time.Hour)).IsFile(1000)
		for _, bad := range []string{
			"", "a.b.c", token(secret+"x", "/", time.Hour), token(secret, "/", -time.Hour), token(secret, "/pai", time.Hour),
		} {
			client.Get("/paid/film?token=" + bad).Is(403)
		}
		client.Get("/paid/film").Is(403)
		origin.WasAsked(1)
	})
}

func TestWildcardHostReachesNoPrivateAddressUnlessAllowed(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t).File("/a", 10)
		own := "origins: '" + strings.Replace(origin.URL, "127.0.0.1", "{host}", 1) + "'"
		guarded := on.siteOf(t, "{hosts: '*.0.0.1', "+own+"}")
		scene.Contains(t, string(guarded.Get("/a", "Host: 127.0.0.1").Data), "private")
		scene.Equal(t, "an unlisted host is served", guarded.Get("/a", "Host: localhost").StatusCode == 200, false)
		origin.WasAsked(0)
		on.siteOf(t, "{hosts: '*.0.0.1', private_origins: true, "+own+"}").Get("/a", "Host: 127.0.0.1:1").IsFile(10)
		on.siteOf(t, "{hosts: 127.0.0.1, "+own+"}").Get("/a", "Host: 127.0.0.1").IsFile(10)
	})
}

func TestOriginsShareURLsByWeight(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		var origins []*scene.Origin
		for range 3 {
			origins = append(origins, scene.NewOrigin(t).Handle("*", scene.Text(200, "")))
		}
		net := on.siteOf(
			t,
			fmt.Sprintf(
				"{hosts: '*', origins: ['%s', '%s', '%s'], weights: [3, 1, 0]}",
				origins[0].URL,
				origins[1].URL,
				origins[2].URL,
			),
		)
		for i := range 400 {
			net.Get(fmt.Sprint("/", i)).Is(200)
		}
		heavy := len(origins[0].Requests())
		scene.Equal(t, fmt.Sprint(heavy, " of 400 is near three quarters"), heavy > 250 && heavy < 350, true)
		origins[2].WasAsked(0)
		origins[0].Stop()
		origins[1].Stop()
		net.Get("/last").Is(200)
	})
}

func TestOriginIsReachedThroughAProxyWithACertificate(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewUnstartedOrigin(t).File("/a", 10)
		origin.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
		origin.StartTLS()
		proxy := scene.NewOrigin(t).Handle("*", tunnelTo(strings.TrimPrefix(origin.URL, "https://")))
		dir, own := t.TempDir(), origin.TLS.Certificates[0]
		key, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
		scene.Must(t, err)
		certFile := scene.Write(
			t,
			dir,
			"cert",
			string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: own.Certificate[0]})),
		)
		keyFile := scene.Write(t, dir, "key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
		site := fmt.Sprintf("{hosts: '*', origins: '%s', proxy: '%s', ca_file: %s", origin.URL, proxy.URL, certFile)
		on.siteOf(t, site+"}").Get("/a").Is(502)
		on.siteOf(t, site+", client_certificate: {cert_file: "+certFile+", key_file: "+keyFile+"}}").
			Get("/a").
			IsFile(10)
		scene.Equal(t, "the proxy's last method", proxy.Last().Method, "CONNECT")
	})
}

// tunnelTo is a proxy that leads to one address, whatever it is asked for.
func tunnelTo(address string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		far, err := net.Dial("tcp", address)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		defer far.Close()
		near, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(near, far)
			near.Close()
		}()
		_, _ = io.Copy(far, near)
	}
}

func TestTraceExplainsRoutesFromAFileAlone(t *testing.T) {
	slow(t)
	t.Parallel()
	dir := t.TempDir()
	scene.Write(t, dir, "node.yaml", scene.Examples(t, "docs/rules.md", "yaml")[0])
	trace := func(args ...string) string {
		return scene.Run(t, dir, "iecdn", append([]string{"trace", "--config", "node.yaml"}, args...)...)
	}
	scene.Contains(
		t,
		trace("https://www.example.com/thumbs/80/a.png"),
		"route 1 (all paths) is passed over",
		"route 3",
		"/resize/a.png?width=80",
	)
	scene.Contains(
		t,
		trace("--client", "192.0.2.1", "https://www.example.com/staff/"),
		"route 2 (/staff/) is taken",
		"403",
	)
	scene.Contains(
		t,
		trace("--client", "10.1.1.1", "https://www.example.com/staff/"),
		"route 2 (/staff/) is passed over",
	)
}

func (s shape) withRecipe(t *testing.T, n int) (*scene.Origin, *scene.Network) {
	origin := scene.NewOrigin(t)
	return origin, s.start(t, origin.URL, recipe(t, n, exampleOrigin, origin.URL))
}

func greetByCookie(headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		scene.Text(200, "for "+r.Header.Get("Cookie"), headers...)(w, r)
	}
}

func TestWordPressRecipe(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.withRecipe(t, wordPressRecipe)
		origin.Handle("*", greetByCookie())
		net.Get("/post?a=1&b=2").Has("X-Cache: MISS")
		net.Get("/post?b=2&utm_source=x&a=1").Has("X-Cache: HIT")
		net.Get("/post?a=1&b=2", "Cookie: wordpress_logged_in_1=ann").HasText("for wordpress_logged_in_1=ann")
		for _, path := range []string{"/wp-admin/a.css", "/wp-login.php", "/post?preview=true"} {
			net.Get(path).Has("X-Cache: BYPASS")
		}
		net.Get("/theme/a.css").Has("Cache-Control: max-age=2592000")
		net.Get("/xmlrpc.php").Is(403)
		net.Get("/.git/config").Is(404)
	})
}

func TestDrupalRecipe(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.withRecipe(t, drupalRecipe)
		origin.Handle("*", greetByCookie("Cache-Control: max-age=60", "Vary: Cookie", "X-Drupal-Cache: MISS"))
		net.Get("/node/1", "Cookie: _ga=1").HasText("for ")
		got := net.Get("/node/1", "Cookie: _ga=2").HasText("for ").Has("X-Cache: HIT")
		scene.Equal(t, "Drupal's header", got.Header.Get("X-Drupal-Cache"), "")
		net.Get("/node/1", "Cookie: _ga=2; SSESS1a=ann").HasText("for _ga=2; SSESS1a=ann")
		net.Get("/user/login").Has("X-Cache: BYPASS")
		net.Get("/core/install.php").Is(403)
	})
}

func TestLanCacheRecipe(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t).File("/depot/1", 3*C, "Cache-Control: no-cache")
		net := on.start(t, origin.URL, recipe(t, lanCacheRecipe, "lancache.steamcontent.com", "127.0.0.1",
			"*.steamcontent.com", "localhost", "http://{host}", strings.Replace(origin.URL, "127.0.0.1", "{host}", 1)))
		net.Get("/depot/1?signature=a", "Host: 127.0.0.1").IsFile(3 * C)
		net.Get("/depot/1?signature=b", "Host: localhost").IsFile(3 * C).Has("X-Upstream-Cache-Status: HIT")
		net.At(net.Front().Config.Name).
			Get("/lancache-heartbeat", "Host: localhost").
			Is(204).
			Has("X-LanCache-Processed-By: " + net.Front().Config.Name)
		origin.SentAtMost(3 * C)
	})
}

func TestRecipeForSeveralRegistries(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		const layer = "/v2/app/blobs/sha256:1"
		hub := scene.NewOrigin(t).Handle(layer, scene.Version("hub", 2*C))
		github := scene.NewOrigin(t).Handle(layer, scene.Version("github", 2*C))
		net := on.start(
			t,
			hub.URL,
			recipe(t, registriesRecipe, "https://registry-1.docker.io", hub.URL, "https://ghcr.io", github.URL),
		)
		for range 2 {
			net.Get(layer+"?ns=docker.io", "Authorization: Bearer a").HasBody(scene.Bytes("hub", 2*C))
			net.Get(layer+"?ns=ghcr.io", "Authorization: Bearer b").HasBody(scene.Bytes("github", 2*C))
		}
		net.Get(layer + "?ns=other.test").Is(404)
		net.Do("DELETE", layer+"?ns=ghcr.io").Is(405)
		hub.SentAtMost(2 * C)
		github.SentAtMost(2 * C)
	})
}
