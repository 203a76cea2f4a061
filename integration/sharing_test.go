package integration

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

// rules returns the config of a site for all hosts. Its keys are given in YAML, with commas between them.
func rules(t *testing.T, origin, keys string) scene.Adjust {
	t.Helper()
	text := fmt.Sprintf("role: up\npurge_from: 127.0.0.1\nsites: [{hosts: '*', origins: '%s', %s}]", origin, keys)
	loaded, err := config.Load(
		config.Source{Path: scene.Write(t, t.TempDir(), "up.yaml", strings.Replace(text, ", }", "}", 1))},
	)
	scene.Must(t, err)
	return func(c *config.Config) { c.Sites, c.PurgeFrom = loaded.Sites, loaded.PurgeFrom }
}

// ruled runs a story with a site's keys, on every shape and at an edge.
func ruled(t *testing.T, keys string, story func(t *testing.T, origin *scene.Origin, client *scene.Client)) {
	t.Parallel()
	onShapes(t, []shape{roles, throughEdge, oneNode, threeNodes}, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t)
		story(t, origin, on.start(t, origin.URL, rules(t, origin.URL, keys), trustLoopback).Client)
	})
}

const follow = "follow_redirects: 127.0.0.1"

func redirect(to string, headers ...string) http.HandlerFunc {
	return scene.Text(302, "", append(headers, "Location: "+to)...)
}

func forMembers(member http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Cookie") == "" {
			http.Error(w, "members only", http.StatusForbidden)
			return
		}
		w.Header().Set("X-Member", r.Header.Get("Cookie"))
		member(w, r)
	}
}

func TestFollowedResponseIsOnlyAsShareableAsItsRedirect(t *testing.T) {
	ruled(t, follow+", response_headers: {set: {Cache-Control: 'public, max-age=600'}}",
		func(t *testing.T, origin *scene.Origin, client *scene.Client) {
			for i, said := range []string{
				"Cache-Control: no-store", "Cache-Control: no-cache", "Cache-Control: max-age=0", "Vary: *", "Set-Cookie: a=b",
				"X-Says: nothing", "CDN-Cache-Control: no-store", "X-Accel-Expires: 0", "Expires: 0",
			} {
				storage, path := scene.NewOrigin(t).File("/f", 3*C), fmt.Sprint("/", i)
				origin.Handle(path, forMembers(redirect(storage.URL+"/f?sig=1", said)))
				want := scene.Bytes("/f", 3*C)
				client.Get(path, "Cookie: ann").HasBody(want).Says("Cache-Control", "private").Has("X-Member: ann")
				client.Get(path).Is(403)
				client.Do("HEAD", path).Is(403)
				client.Get(path, "Cookie: bob").HasBody(want).Has("X-Member: bob")
				if said != "Vary: *" {
					storage.SentAtMost(3 * C)
				}
			}
		})
}

func TestShortestLifetimeOnTheWayCounts(t *testing.T) {
	lengthy(t)
	ruled(t, follow, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		storage := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, "Cache-Control: max-age=600", `ETag: "same"`) // validators tell nothing of another file
			http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(r.RequestURI))
		})
		origin.Handle("/latest", redirect(storage.URL+"/f?id=1", "Cache-Control: max-age=1"))
		client.Get("/latest").HasText("/f?id=1").Has("Cache-Control: max-age=1")
		origin.Handle("/latest", redirect(storage.URL+"/f?id=2", "Cache-Control: max-age=300"))
		scene.Eventually(t, "the new target", func() bool { return string(client.Get("/latest").Data) == "/f?id=2" })
		client.Get("/latest").Says("Cache-Status", "hit")
	})
}

func TestNotModifiedNeverWidensAVariant(t *testing.T) {
	ruled(t, "", func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("/", func(w http.ResponseWriter, r *http.Request) {
			tag := `"` + r.Header.Get("Accept") + `"`
			if r.Header.Get("If-None-Match") == tag {
				scene.Text(304, "", "Vary: Accept-Encoding", "Cache-Control: max-age=600", "ETag: "+tag)(w, r)
				return
			}
			scene.Text(200, tag, "Vary: Accept-Encoding, Accept", "Cache-Control: max-age=0", "ETag: "+tag)(w, r)
		})
		for _, kind := range []string{"a", "a", "b", "a"} {
			client.Get("/", "Accept: "+kind).HasText(`"` + kind + `"`)
		}
	})
}

func TestWhatTheKeyLeavesOutReachesNoOtherClient(t *testing.T) {
	ruled(
		t,
		`cache_key: {ignore_query: "utm_*", ignore_origin: true}`,
		func(t *testing.T, origin *scene.Origin, client *scene.Client) {
			const lasting = "Cache-Control: max-age=600"
			origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
				query := r.URL.RawQuery
				switch path := r.URL.Path; {
				case path == "/old":
					scene.Text(301, "", lasting, "Location: /new?"+query)(w, r)
				case path == "/page" && query != "":
					scene.Text(301, "", lasting, "Location: /page")(w, r)
				case path == "/tagged" && query == "":
					scene.Text(301, "", lasting, "Location: /tagged?utm_source=none")(w, r)
				case path == "/linked":
					scene.Text(200, "", lasting, "Link: </login?next="+url.QueryEscape(r.RequestURI)+">")(w, r)
				default:
					scene.Text(200, "", lasting, "Access-Control-Allow-Origin:"+r.Header.Get("Origin"))(w, r)
				}
			})
			client.Get("/old?utm_source=a").Has("Location: /new?utm_source=a")
			client.Get("/old?utm_source=b").Has("Location: /new?utm_source=b")
			client.Get("/page?utm_source=a").Is(301)
			client.Get("/page").Is(200)
			client.Get("/tagged").Is(301)
			client.Get("/tagged?utm_source=none").Is(200)
			client.Get("/linked?utm_source=a").Is(200)
			client.Get("/linked").Has("Link: </login?next=%2Flinked>")
			client.Get("/plain?utm_source=a").Is(200)
			client.Get("/plain?utm_source=b").Says("Cache-Status", "hit")
			for _, from := range []string{"https://a.test", "https://b.test"} {
				client.Get("/font", "Origin: "+from).Has("Access-Control-Allow-Origin: " + from)
			}
		},
	)
}

func TestNamesAndPathsTakePatternsInEveryKey(t *testing.T) {
	const keys = `bypass_cookies: ["wordpress_logged_in_*", "{S,}SESS[0-9a-f]*"],
  cache_key: {cookies: "lang_*", headers: "X-Device-*", ignore_query: "{gclid,filter[a]}"},
  request_headers: {remove: ["X-Debug-*", Authorization]}, response_headers: {remove: "x-amz-*"},
  lifetimes: [{path: "*.{jpg,png}", force: 2w}, {path: ["*.css", "/*/fonts/*"], force: 1y}],
  routes: [{path: ["*.php", /admin/], bypass: true}]`
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle("/", func(w http.ResponseWriter, r *http.Request) {
			text := r.Header.Get(
				"Cookie",
			) + r.Header.Get(
				"X-Device-Kind",
			) + r.Header.Get(
				"X-Debug-On",
			) + r.Header.Get(
				"Authorization",
			)
			scene.Text(200, text, "Cache-Control: max-age=600", "X-Amz-Id-2: a")(w, r)
		})
		for _, cookie := range []string{"wordpress_logged_in_5c1f=ann", "SSESS1f=bob", "lang_ui=de", "lang_ui=fr"} {
			client.Get("/", "Cookie: "+cookie).HasText(cookie).Has("X-Amz-Id-2:")
		}
		client.Get("/", "X-Device-Kind: tv").HasText("tv")
		client.Get("/", "X-Debug-On: 1", "Authorization: ann").HasText("")
		client.Get("/?gclid=1", "Authorization: bob").HasText("").Says("Cache-Status", "hit")

		origin.Handle("*", scene.Text(200, "file"))
		for path, lifetime := range map[string]string{"/a/b.png": "ttl=1209", "/a.css": "ttl=3153", "/v1/fonts/a/b": "ttl=3153"} {
			client.Get(path).Says("Cache-Status", lifetime)
		}
		client.Get("/a.gif").Says("Cache-Status", "no-lifetime")
		client.Get("/a/b.php").Says("Cache-Status", "site-rule")
	})
}

func TestHeaderRuleSharesNoErrorAndNoVisitorsPage(t *testing.T) {
	const keys = `response_headers: {set: {Cache-Control: "public, max-age=31536000", Vary: Accept, X-Tier: a}}`
	ruled(t, keys, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for _, status := range []int{503, 404, 403, 302} {
			path := fmt.Sprint("/", status)
			origin.Handle(path, scene.Text(status, "no"))
			client.Get(path).Is(status).Has("Cache-Control:", "X-Tier: a")
			origin.Handle(path, scene.Text(200, "yes"))
			client.Get(path).HasText("yes").Says("Cache-Control", "31536000")
			client.Get(path).Says("Cache-Status", "hit")
		}
		origin.Handle("/me", echo("Cookie", "Cache-Control: private")).Handle("/cart", echo("Cookie", "Vary: Cookie"))
		for _, who := range []string{"ann", "bob"} {
			client.Get("/me", "Cookie: "+who).HasText(who).Has("Cache-Control: private")
			client.Get("/cart", "Cookie: "+who).HasText(who)
		}
	})
}

func TestHiddenHeadersStillCount(t *testing.T) {
	ruled(
		t,
		`response_headers: {remove: [Surrogate-Key, Vary]}`,
		func(t *testing.T, origin *scene.Origin, client *scene.Client) {
			origin.Handle("/", scene.Version("a", 10, "Surrogate-Key: secret other"))
			for range 2 {
				got := client.Get("/").Has("Surrogate-Key:").Says("Cache-Status", "fwd=uri-miss; fwd-status=200")
				scene.Equal(t, "notes", strings.Contains(fmt.Sprint(got.Header), "Note"), false)
				client.Get("/", "Cache-Control: no-cache").Says("Cache-Status", "fwd-status=304")
				client.Do("PURGE", "/any", "Surrogate-Key: secret").Is(200)
			}
			origin.Handle("/hello", echo("Accept-Language", "Vary: Accept-Language", "Cache-Control: max-age=600"))
			for _, language := range []string{"de", "fr"} {
				client.Get("/hello", "Accept-Language: "+language).HasText(language).Has("Vary:")
			}
		},
	)
}

func TestWhatOriginsSayToSurrogatesCounts(t *testing.T) {
	ruled(
		t,
		"routes: [{path: /off/, ignore_surrogate_headers: true}]",
		func(t *testing.T, origin *scene.Origin, client *scene.Client) {
			until := fmt.Sprint("X-Accel-Expires: @", time.Now().Unix()+600)
			for i, said := range []string{"X-Accel-Expires: 600", until, "Surrogate-Control: max-age=600+60"} {
				path, name := fmt.Sprint("/", i), said[:strings.Index(said, ":")+1]
				origin.Handle(path, scene.Version("a", 10, said, "Cache-Control: public, no-cache"))
				for _, demand := range []string{"A: b", "Cache-Control: no-cache"} {
					client.Get(path, demand).Has(name, "Cache-Control: public, no-cache")
					client.Get(path).Says("Cache-Status", "hit").Has(name, "Cache-Control: public, no-cache")
				}
			}
			for path, said := range map[string][]string{
				"/zero": {"X-Accel-Expires: 0", "Cache-Control: max-age=600"}, "/none": {"Surrogate-Control: no-store", "Cache-Control: max-age=600"},
				"/below": {"X-Accel-Expires: 600", "CDN-Cache-Control: no-store"}, "/private": {"X-Accel-Expires: 600", "Cache-Control: private"},
				"/cookie": {"X-Accel-Expires: 600", "Set-Cookie: a=b"}, "/off/a": {"X-Accel-Expires: 600"}, "/device": {"Surrogate-Control: max-age=600;other"},
			} {
				origin.Handle(path, echo("X-Try", said...))
				client.Get(path, "X-Try: 1").HasText("1")
				client.Get(path, "X-Try: 2").HasText("2")
			}
			client.Get("/off/a").Has("X-Accel-Expires: 600")
		},
	)
}

func TestSitesLifetimeCountsFromTheResponse(t *testing.T) {
	lengthy(t)
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t).Handle("/aged", scene.Text(200, "", "Age: 7200", "Cache-Control: max-age=86400"))
		net := on.start(
			t,
			origin.URL,
			rules(t, origin.URL, `lifetimes: [{path: "*.m3u8", force: 1s}, {path: /, force: 1h}]`),
		)
		net.Get("/aged")
		net.Get("/aged").IsHit().Says("Cache-Status", "ttl=359")
		origin.Handle("/live.m3u8", func(w http.ResponseWriter, r *http.Request) {
			env.Sleep(r.Context(), 1500*time.Millisecond) // a blocking reload
		})
		scene.Together(8, func(int) { net.Get("/live.m3u8").Is(200) })
		origin.WasAsked(2)
	})
}

func TestPurgesAsContentSystemsSendThem(t *testing.T) {
	ruled(t, "", func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle(
			"/blog/a",
			scene.Version(
				"a",
				9,
				"X-Magento-Tags: store,cat_p_1",
				"xkey: k1 k2",
				"Cache-Tags: node:1 config:system.site",
			),
		)
		origin.Handle("/other", scene.Version("b", 9, "Cache-Tag: cat_p_10 node:10"))
		client.Get("/other")
		for _, purge := range [][]string{
			{"PURGE", "/", "X-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cat_c_7(,|$))", "Host: 192.0.2.1:6081"},
			{"PURGE", "/", "X-Magento-Tags-Pattern: .*"}, {"PURGE", "/", "xkey: k2"}, {"PURGE", "/", "xkey-softpurge: k1"},
			{"BAN", "/", "Cache-Tags: node:1|node_list"}, {"BAN", "/", "Cache-Tags: node_list config:system.site"},
			{"BAN", "/", `Cache-Tags: (^|\s)node:1(\s|$)`}, {"PURGE", "/blog/.*", "X-Purge-Method: regex"}, {"PURGE", "/blog/.*"},
			{"PURGE", "/blog/a", "X-Purge-Method: default"}, {"BAN", "/", "X-Url: ^/blog/(a|b)$"}, {"URIBAN", "/blog/a"},
		} {
			client.Get("/blog/a")
			asked := len(origin.Requests())
			client.Do(purge[0], purge[1], purge[2:]...).Is(200)
			client.Get("/other").Says("Cache-Status", "hit")
			client.Get("/blog/a").Is(200)
			scene.Equal(t, fmt.Sprint(purge), len(origin.Requests())-asked, 1)
			scene.Equal(t, fmt.Sprint(purge), origin.Last().Method, "GET")
		}
		for _, purge := range [][]string{
			{"PURGE", "/", "X-Magento-Tags-Pattern: cat_.*"}, {"BAN", "/", `X-Url: \.css$`}, {"BAN", "/", `X-Url: /.*\.css`},
			{"PURGE", "/", "X-Purge-Method: tags"}, {"PURGE", "/", "X-Pool: a"}, {"BAN", "/", "X-Shop-Tags: a"}, {"BAN", "/", "Cache-Tags: ("},
		} {
			client.Do(purge[0], purge[1], purge[2:]...).Is(400).Says("Proxy-Status", "nothing was purged")
		}
		client.Do("PURGE", "/.*", "X-Purge-Method: regex").Is(200)
		client.Get("/other").Says("Cache-Status", "fwd-status=200")
	})
}
