package integration

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/manifest"
)

// These are faults that only showed on a tier, or beside another feature.

func TestBodyWithoutLengthIsRefilledWhole(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t, scene.NoCache(config.Ingress, config.Egress))
		body, rest := scene.Bytes("stream", 5*C+1), make(gate)
		origin.Handle("/stream", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, "Cache-Control: max-age=600")
			scene.Send(w, body[:2*C+10])
			rest.wait(r)
			scene.Send(w, body[2*C+10:])
		})
		first := net.Open("GET", "/stream", nil).Take(2*C + 10)
		for _, member := range net.Nodes {
			if listed, ok := member.Store.(store.Listed); ok {
				for _, id := range listed.IDs() {
					net.Evict(id)
				}
			}
		}
		second := net.Open("GET", "/stream", nil).Take(2 * C)
		rest.open()
		first.Rest().HasBody(body)
		second.Rest().HasBody(body)
		atMost(t, "requests at the origin", float64(len(origin.Requests())), 3)
		for _, r := range origin.Requests() {
			scene.Equal(t, "the range of a body without a length", r.Header.Get("Range"), "")
		}
	})
}

func TestEveryNodeServesTheStaleCopies(t *testing.T) {
	t.Parallel()
	lengthy(t)
	hang := func(origin *scene.Origin) {
		origin.Handle("*", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	}
	for name, c := range map[string]struct {
		pages int
		harm  func(*scene.Origin)
	}{
		"the origin stops":          {30, (*scene.Origin).Stop},
		"it fails":                  {30, func(origin *scene.Origin) { origin.Handle("*", scene.Text(503, "")) }},
		"it hangs":                  {30, hang},
		"it hangs on its only page": {1, hang},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := scene.NewOrigin(t).
				Handle("*", scene.Version("page", 1000, "Cache-Control: max-age=0", "Vary: Accept"))
			_, clients := threeNodes.places(t, origin.URL, rules(t, origin.URL, "stale_if_error: 1h"))
			for i := range c.pages {
				clients[i%3].Get(fmt.Sprint("/", i), "Accept: a").Is(200)
			}
			c.harm(origin)
			began := time.Now()
			scene.Together(3*c.pages, func(i int) {
				if i%4 == 3 {
					clients[i%3].Do("HEAD", fmt.Sprint("/", i/3), "Accept: a").Is(200)
				} else {
					clients[i%3].Get(fmt.Sprint("/", i/3), "Accept: a").HasBody(scene.Bytes("page", 1000))
				}
			})
			if time.Since(began) >= time.Minute {
				t.Error("the clients have waited for the site's response_timeout")
			}
		})
	}
}

func TestStaleVariantStandsInAtEveryNode(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).
		Handle("*", echo("Accept", "Cache-Control: max-age=0, stale-if-error=600", "Vary: Accept", `ETag: "a"`))
	_, clients := threeNodes.places(t, origin.URL)
	const pages, variants = 12, 3
	for i := range pages * variants {
		clients[0].Get(fmt.Sprint("/", i/variants), fmt.Sprint("Accept: ", i%variants)).Is(200)
	}
	origin.Stop()
	scene.Together(pages*variants*len(clients), func(n int) {
		i := n / len(clients)
		clients[n%len(clients)].Get(fmt.Sprint("/", i/variants), fmt.Sprint("Accept: ", i%variants)).
			HasText(fmt.Sprint(i % variants))
	})
}

func TestWriteInvalidatesEverywhereAfterRestarts(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).Handle("*", scene.Text(200, "old", "Cache-Control: max-age=600"))
	net, clients := threeNodes.places(t, origin.URL)
	methods := []string{"PUT", "POST", "DELETE", "PATCH"}
	for _, method := range methods {
		net.Get("/" + method).HasText("old")
	}
	for name, member := range net.Nodes {
		member.Drain(t.Context())
		member.Close()
		net.Start(name)
		scene.Eventually(t, "purges work again", func() bool {
			result, err := member.Purge(t.Context(), []purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: "none"}})
			return err == nil && len(result.Applied) == 3
		})
	}
	origin.Handle("*", scene.Text(200, "new", "Cache-Control: max-age=600"))
	for _, method := range methods {
		clients[0].Do(method, "/"+method).Is(200)
		scene.Eventually(t, "the others know of the "+method, func() bool {
			return string(clients[1].Get("/"+method).Data) == "new" && string(clients[2].Get("/"+method).Data) == "new"
		})
	}
}

func TestSegmentsAreFetchedAheadUnderEveryRule(t *testing.T) {
	t.Parallel()
	for _, keys := range []string{
		"methods: GET", "cache_key: {ignore_host: true}", "cache_key: {sort_query: true}",
		"request_headers: {fill: {X-Edition: '{header.X-Plan}'}}", "routes: [{regex: '^/(.*)', rewrite: '/{1}?a'}]",
	} {
		t.Run(keys, func(t *testing.T) {
			origin := scene.NewOrigin(t).Handle("*", scene.Version("segment", 1000))
			list := "#EXTM3U\n"
			for i := range 100 {
				list += fmt.Sprintf("#EXTINF:2,\n%d.ts\n", i)
			}
			origin.Handle("/film.m3u8", scene.Text(200, list+"#EXT-X-ENDLIST\n", "Cache-Control: max-age=600"))
			net := scene.OneNode(t, origin.URL, rules(t, origin.URL, keys))
			net.Get("/film.m3u8").Is(200)
			next := 0
			scene.Eventually(t, "a segment that was fetched ahead is used", func() bool {
				net.Get(fmt.Sprintf("/%d.ts", next%100)).Is(200)
				next++
				return net.Front().Metric("prefetch_used_bytes_total") > 0
			})
		})
	}
}

func TestColdObjectIsStoredThoughItsClientHasACondition(t *testing.T) {
	t.Parallel()
	onShapes(t, []shape{oneNode, threeNodes}, func(t *testing.T, on shape) {
		origin, net := on.simple(t, fullChunks)
		for i := range 12 {
			path, size := fmt.Sprint("/", i), []int{200 * KiB, 900 * KiB}[i%2]
			origin.File(path, int64(size))
			if i < 6 {
				net.Get(path, `If-None-Match: "other"`).IsFile(size)
			} else {
				net.Get(path, `If-None-Match: "`+path+`"`).Is(304)
			}
			scene.Eventually(t, "a router holds the body of "+path, func() bool {
				for _, member := range net.Nodes {
					if o := member.Catalog.Get(manifest.URLID("http://" + scene.Host + path)); o != nil {
						return holders(net, o.ChunkID(0)) > 0
					}
				}
				return false
			})
		}
		origin.WasAsked(12)
	})
}

func holders(net *scene.Network, id manifest.ID) (count int) {
	for _, member := range net.Nodes {
		if listed, ok := member.Store.(store.Listed); ok && listed.Has(id) {
			count++
		}
	}
	return count
}

func TestIngressWithoutSitesServesNothingThatRulesGuard(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).File("/f", 1000)
	guard := rules(t, origin.URL, "routes: [{unless: {header: X-Member}, answer: 403}]")
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", guard)
	net.Reload("lyon", func(c *config.Config) { c.Sites = nil })
	net.Get("/f", "X-Member: yes").IsFile(1000)
	net.At("lyon").Get("/f").Is(502).Says("Proxy-Status", "rules that the ingress lacks")
}

func TestSplitDownloadIsReadFromTheOriginOnce(t *testing.T) {
	scene.Long(t)
	slow(t)
	const size = 100 * MiB
	origin, net := threeNodes.simple(t, fullChunks, func(c *config.Config) { c.Cache = 256 * MiB })
	origin.File("/big", size)
	dir, args := t.TempDir(), []string{"-q", "-x8", "-s24", "-k1M", "--header=Host: " + scene.Host}
	for _, member := range net.Nodes {
		args = append(args, "http://"+member.Addr+"/big")
	}
	scene.Run(t, dir, "aria2c", args...)
	got, err := os.ReadFile(filepath.Join(dir, "big"))
	scene.Must(t, err)
	scene.Equal(t, "the file is right", bytes.Equal(got, scene.Bytes("/big", size)), true)
	var read float64
	for _, member := range net.Nodes {
		read += member.Metric("origin_bytes_total")
	}
	atMost(t, "times that the file was read from the origin", read/size, 1.05)
}

func TestOverlongLocationHoldsUpNoOtherWrite(t *testing.T) {
	t.Parallel()
	origin, net := oneNode.simple(t)
	origin.Handle("/long", scene.Text(201, "", "Location: /"+strings.Repeat("x", 40*KiB))).
		Handle("*", scene.Text(200, "done"))
	net.Do("PUT", "/long").Is(201)
	net.Do("PUT", "/short").Is(200)
	scene.Eventually(t, "both targets are logged", func() bool { return net.Front().Metric("purge_log_position") == 2 })
}

func TestPostInvalidatesVariantsWhoseFirstIsPurged(t *testing.T) {
	t.Parallel()
	lengthy(t)
	var edition atomic.Int64
	origin := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "POST" {
			edition.Add(1)
			redirect(path.Dir(r.URL.Path))(w, r)
			return
		}
		scene.Text(200, fmt.Sprint(edition.Load()), "Cache-Control: max-age=600", "Vary: Accept")(w, r)
	})
	_, clients := threeNodes.places(t, origin.URL, rules(t, origin.URL, "prefetch: false, bypass_cookies: editor"))
	for i := range 4 {
		page := fmt.Sprint("/", i)
		clients[0].Get(page, "Accept: first").Is(200)
		for range 2 {
			clients[0].Do("POST", page+"/form", "Cookie: editor=1", "Authorization: Bearer a").Is(302)
			for _, client := range clients {
				scene.Eventually(t, "the new edition", func() bool {
					return string(client.Get(page, "Accept: second").Data) == fmt.Sprint(edition.Load())
				})
			}
		}
	}
}
