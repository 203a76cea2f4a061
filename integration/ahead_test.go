package integration

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

// oneGateway is the shapes in which one gateway sees all of a viewer's requests, from which it guesses.
var oneGateway = []shape{roles, oneNode}

// guesses returns the targets that the origin was asked for ahead of clients.
func guesses(origin *scene.Origin) (targets []string) {
	for _, r := range origin.Requests() {
		if r.Header.Get("Sec-Purpose") == "prefetch" {
			targets = append(targets, r.RequestURI)
		}
	}
	return targets
}

// fetchedAhead waits until the ingress has fetched so many bytes ahead.
func fetchedAhead(t *testing.T, net *scene.Network, bytes int) {
	t.Helper()
	scene.Eventually(t, fmt.Sprint(bytes, " bytes have been fetched ahead"), func() bool {
		return net.Front().Metric("prefetch_bytes_total") >= float64(bytes)
	})
}

// atRest waits until the ingress makes no more guesses.
func atRest(t *testing.T, net *scene.Network) {
	t.Helper()
	scene.Eventually(
		t,
		"no guess is in progress",
		func() bool { return net.Front().Metric("prefetch_guesses") == 0 },
	)
}

func readChunks(client *scene.Client, size int, indexes ...int) {
	content := scene.Bytes("/f", size)
	for _, i := range indexes {
		client.Get("/f", fmt.Sprintf("Range: bytes=%d-%d", i*C, (i+1)*C-1)).Is(206).HasBody(content[i*C : (i+1)*C])
	}
}

func TestSuccessiveRangesAreFetchedAhead(t *testing.T) {
	t.Parallel()
	const size = 64 * C
	for _, front := range []string{"ingress", "ingress without caches"} {
		t.Run(front, func(t *testing.T) {
			origin, net := simple(t, func(c *config.Config) {
				if front == "ingress without caches" {
					c.Cache = 0
				}
			})
			origin.File("/f", size)
			client := net.Client
			readChunks(client, size, 20)
			atRest(t, net)
			origin.WasAsked(1)
			readChunks(client, size, 21)
			fetchedAhead(t, net, 4*C)
			readChunks(client, size, 22, 23)
			atRest(t, net)
			scene.Equal(t, "bytes used", net.Nodes["ingress"].Metric("prefetch_used_bytes_total"), 2*C)
			scene.Equal(t, "guesses", len(guesses(origin)), 2+8)
			origin.SentAtMost(3 * 4 * C)
		})
	}
}

func TestRangesAreFetchedAheadBehindAnEdge(t *testing.T) {
	t.Parallel()
	const size, slice = 64 * MiB, MiB / 2
	origin, net := simple(t, trustLoopback, func(c *config.Config) { c.ChunkSize = 2 * units.MiB })
	origin.File("/f", size)
	edge, content := net.Edge("edge", []string{"ingress"}), scene.Bytes("/f", size)
	for at := 0; at < 8*MiB; at += slice {
		edge.Get("/f", fmt.Sprintf("Range: bytes=%d-%d", at, at+slice-1)).Is(206).HasBody(content[at : at+slice])
	}
	fetchedAhead(t, net, 8*MiB)
	atRest(t, net)
	origin.SentAtMost(24 * MiB)
}

func TestNothingIsFetchedAhead(t *testing.T) {
	t.Parallel()
	const size = 64 * C
	successive := []int{0, 1, 2, 3}
	for name, c := range map[string]struct {
		keys   string
		chunks []int
	}{
		"of scattered ranges":          {"", []int{40, 3, 17, 60, 9, 30}},
		"when that is off":             {"prefetch: false", successive},
		"on a route where that is off": {"routes: [{path: /f, prefetch: false}]", successive},
		"where the origin authorises":  {"authorize: true", successive},
		"near the rate limit":          {"rate_limit: {per_second: 0.001, burst: 3}", successive[:3]},
	} {
		for _, known := range []string{"everywhere", "at the egress"} {
			if known == "at the egress" && strings.Contains(c.keys, "rate_limit") {
				continue
			}
			t.Run(name+", with the site "+known, func(t *testing.T) {
				origin := scene.NewOrigin(t).File("/f", size)
				apply := rules(t, origin.URL, c.keys)
				net := scene.Simple(t, origin.URL, func(c *config.Config) {
					if known == "everywhere" || c.Role == config.Egress {
						apply(c)
					}
				})
				readChunks(net.Client, size, c.chunks...)
				atRest(t, net)
				scene.Equal(t, "guesses", len(guesses(origin)), 0)
				origin.SentAtMost(int64(len(c.chunks)) * C)
			})
		}
	}
}

func hls(first, count int, ending string) string {
	text := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:%d\n", first)
	for i := first; i < first+count; i++ {
		text += fmt.Sprintf("#EXTINF:1,\n%d.ts\n", i)
	}
	return text + ending
}

const (
	onDemand = "#EXT-X-ENDLIST\n"
	forAll   = "Cache-Control: max-age=600"
)

func gzipped(text string) string {
	var b strings.Builder
	w := gzip.NewWriter(&b)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return b.String()
}

func TestSegmentsAreFetchedAheadOfAViewer(t *testing.T) {
	t.Parallel()
	const mpd = `<MPD mediaPresentationDuration="PT40S"><Period><AdaptationSet><Representation id="v">` +
		`<SegmentTemplate media="$Number$.ts" duration="1" startNumber="0"/></Representation></AdaptationSet></Period></MPD>`
	for name, c := range map[string]struct {
		playlist http.HandlerFunc
		size     int
	}{
		"HLS":             {scene.Text(200, hls(0, 40, onDemand), forAll), 3 * C},
		"small segments":  {scene.Text(200, hls(0, 40, onDemand), forAll), 2000},
		"a long playlist": {scene.Text(200, hls(0, 4000, onDemand), forAll), C},
		"no lifetime":     {scene.Text(200, hls(0, 40, onDemand)), C},
		"gzip":            {scene.Text(200, gzipped(hls(0, 40, onDemand)), forAll, "Content-Encoding: gzip"), C},
		"DASH":            {scene.Text(200, mpd, forAll, "Content-Type: application/dash+xml"), C},
	} {
		t.Run(name, func(t *testing.T) {
			origin, net := simple(t, scene.NoCache(config.Ingress, config.Router, config.Egress))
			origin.Handle("/v/main.m3u8", c.playlist).Handle("*", scene.Version("any", int64(c.size)))
			net.Get("/v/main.m3u8", "Accept-Encoding: gzip").Is(200)
			atRest(t, net)
			for i := range 10 {
				response := net.Get(fmt.Sprintf("/v/%d.ts", i), "Range: bytes=0-").HasBody(scene.Bytes("any", c.size))
				if i > 0 {
					response.CameFrom("ingress")
				}
				fetchedAhead(t, net, (i+2)*c.size)
				atRest(t, net)
			}
			scene.Equal(t, "guesses", len(guesses(origin)), 11)
			origin.WasAsked(1 + 12)
			scene.Equal(t, "bytes used", net.Nodes["ingress"].Metric("prefetch_used_bytes_total"), float64(9*c.size))
		})
	}
}

func TestEdgeSendsSegmentsToTheIngressOfTheirPlaylist(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).Handle("/main.m3u8", scene.Text(200, hls(0, 12, onDemand), forAll))
	origin.Handle("*", scene.Version("any", C))
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", trustLoopback)
	edge := net.Edge("edge", []string{"paris", "lyon"})
	edge.Get("/main.m3u8").Is(200)
	for i := range 12 {
		scene.Eventually(t, "no guess is in progress", func() bool { return summed(net, "prefetch_guesses") == 0 })
		edge.Get(fmt.Sprintf("/%d.ts?CMCD=bl%%3D%[1]d", i)).HasBody(scene.Bytes("any", C))
	}
	scene.Equal(t, "bytes used", summed(net, "prefetch_used_bytes_total"), 11*C)
	origin.WasAsked(13)
}

func TestByteRangesOfAPlaylistAreFetchedAhead(t *testing.T) {
	t.Parallel()
	onShapes(t, oneGateway, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		text := "#EXTM3U\n" + strings.Repeat(fmt.Sprintf("#EXTINF:1,\n#EXT-X-BYTERANGE:%d\nf\n", C), 40) + onDemand
		origin.Handle("/main.m3u8", scene.Text(200, text, forAll)).File("/f", 40*C)
		net.Get("/main.m3u8").Is(200)
		atRest(t, net)
		readChunks(net.Client, 40*C, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9)
		atRest(t, net)
		fetchedAhead(t, net, 2*C)
		origin.SentAtMost(int64(13*C + len(text)))
	})
}

func TestPlaylistThatMisleadsStartsNoGuess(t *testing.T) {
	t.Parallel()
	onShapes(t, oneGateway, func(t *testing.T, on shape) {
		for name, text := range map[string]string{
			"broken":       "#EXTM3U\n0.ts\n1.ts\n#EXT-X-BYTERANGE:x\n2.ts\n" + onDemand,
			"no playlist":  "0.ts\n1.ts\n",
			"another host": "#EXTM3U\n0.ts\nhttp://other.test/1.ts\n" + onDemand,
		} {
			t.Run(name, func(t *testing.T) {
				origin, net := on.simple(t)
				origin.Handle("/main.m3u8", scene.Text(200, text, forAll)).Handle("*", scene.Version("any", C))
				net.Get("/main.m3u8").Is(200).HasText(text)
				atRest(t, net)
				net.Get("/0.ts").Is(200)
				atRest(t, net)
				origin.WasAsked(2)
			})
		}
	})
}

func TestFailedGuessLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	onShapes(t, oneGateway, func(t *testing.T, on shape) {
		for name, answer := range map[string]http.HandlerFunc{
			"404":     scene.Text(404, "not yet", forAll),
			"503":     scene.Text(503, "no guesses"),
			"private": scene.Text(200, "for one", "Cache-Control: private"),
			"broken":  func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		} {
			t.Run(name, func(t *testing.T) {
				origin, net := on.simple(t)
				origin.Handle("/main.m3u8", scene.Text(200, hls(0, 9, onDemand), forAll))
				origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
					if r.Header.Get("Sec-Purpose") != "" {
						answer(w, r)
						return
					}
					scene.Version("any", C)(w, r)
				})
				net.Get("/main.m3u8").Is(200)
				atRest(t, net)
				net.Get("/0.ts").Is(200)
				atRest(t, net)
				scene.Equal(t, "guesses", fmt.Sprint(slices.Compact(guesses(origin))), "[/1.ts]")
				for i := 1; i < 9; i++ { // each may join a guess that is about to fail
					net.Get(fmt.Sprintf("/%d.ts", i)).HasBody(scene.Bytes("any", C)).Says("Cache-Status", "stored")
				}
				for name, node := range net.Nodes {
					scene.Equal(t, name+" has warned", strings.Contains(node.Log.String(), `"warn"`), false)
				}
			})
		}
	})
}

func TestPrivateSegmentsCostOneGuessAtMost(t *testing.T) {
	t.Parallel()
	onShapes(t, oneGateway, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("/main.m3u8", scene.Text(200, hls(0, 20, onDemand), forAll)).File("/0.ts", C).
			Handle("*", scene.Version("any", C, "Cache-Control: private"))
		net.Get("/main.m3u8").Is(200)
		atRest(t, net)
		for i := range 10 {
			net.Get(fmt.Sprintf("/%d.ts", i)).Is(200)
		}
		atRest(t, net)
		scene.Equal(t, "guesses", len(guesses(origin)), 1)
	})
}

func TestPlayersHintIsFollowedAndIsNotInTheKey(t *testing.T) {
	t.Parallel()
	onShapes(t, oneGateway, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("*", scene.Version("any", C))
		net.Get("/v/1?CMCD=" + url.QueryEscape(`bl=100,nor="2"`)).Is(200)
		fetchedAhead(t, net, C)
		atRest(t, net)
		scene.Equal(t, "the target of a response that others get", origin.Requests()[0].RequestURI, "/v/1")
		net.Get("/v/2?CMCD=bl%3D200", `CMCD-Request: nor="..%2Fw%2F3"`).IsHit()
		net.Get("/v/1?CMCD=bl%3D300", `CMCD-Request: nor="http://other.test/4"`).IsHit()
		atRest(t, net)
		scene.Equal(t, "guesses", fmt.Sprint(guesses(origin)), "[/v/2 /w/3]")

		for i := range 400 {
			net.Get("/v/1", fmt.Sprintf(`CMCD-Request: nor="unused%d"`, i))
			atRest(t, net)
		}
		atMost(t, "guesses for 400 hints that lead nowhere", float64(len(guesses(origin))), 100)
	})
}

func TestPurgeReachesWhatWasFetchedAhead(t *testing.T) {
	t.Parallel()
	onShapes(t, oneGateway, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("*", scene.Version("old", 1000))
		net.Get("/1", `CMCD-Request: nor="2"`).Is(200)
		fetchedAhead(t, net, 1000)
		origin.Handle("*", scene.Version("new", 1000))
		net.Purge(purge.Hard, purge.URL, scene.Host+"/2")
		net.Get("/2").HasBody(scene.Bytes("new", 1000))
	})
}

func TestGuessesKeepToTheirShareOfMemoryAndConnections(t *testing.T) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) {
		origin, net := simple(t, func(c *config.Config) { c.ResponseMemory = 16 * units.MiB })
		origin.Handle("*", scene.Version("any", MiB))
		for i := range 20 {
			net.Get("/first", fmt.Sprintf(`CMCD-Request: nor="%d"`, i)).Is(200)
			atRest(t, net)
		}
		fetchedAhead(t, net, 2*MiB)
		atMost(t, "the share that is held", net.Nodes["ingress"].Metric("response_memory_bytes")/(16*MiB), 3.0/8)
	})
	t.Run("connections", func(t *testing.T) {
		origin := scene.NewOrigin(t).Handle("*", scene.Version("any", 1000))
		origin.Handle("/events", func(w http.ResponseWriter, r *http.Request) {
			scene.Set(w, "Content-Type: text/event-stream")
			scene.Send(w, []byte("hello"))
			<-r.Context().Done()
		})
		net := scene.Simple(t, origin.URL, rules(t, origin.URL, "max_connections: 2"))
		defer net.Open("GET", "/events", nil).Body.Close()
		net.Get("/1", `CMCD-Request: nor="2"`).Is(200)
		atRest(t, net)
		net.Get("/2").Is(200)
		scene.Equal(t, "guesses", len(guesses(origin)), 0)
	})
}

// liveOrigin serves a playlist of the three segments up to the newest, and fails the test on a request for a later one.
func liveOrigin(t *testing.T, newest *atomic.Int64, size int64) *scene.Origin {
	origin := scene.NewOrigin(t).Handle("/live.m3u8", func(w http.ResponseWriter, r *http.Request) {
		text := hls(int(newest.Load())-2, 3, "")
		scene.Text(200, text, "Cache-Control: no-cache", fmt.Sprintf(`ETag: "%d"`, len(text)+int(newest.Load())))(w, r)
	})
	return origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		var number int64
		if _, err := fmt.Sscanf(r.URL.Path, "/%d.ts", &number); err == nil && number > newest.Load() {
			t.Errorf("%s was asked for before a playlist named it", r.URL.Path)
		}
		scene.Version("any", size)(w, r)
	})
}

func TestNewLiveSegmentIsFetchedBeforeItsViewerLooks(t *testing.T) {
	t.Parallel()
	var newest atomic.Int64
	newest.Store(2)
	origin := liveOrigin(t, &newest, C)
	net := scene.Simple(t, origin.URL)
	net.Get("/live.m3u8").Is(200)
	atRest(t, net)
	net.Get("/2.ts").Is(200)
	for i := 1; i <= 3; i++ {
		newest.Add(1)
		fetchedAhead(t, net, i*C)
		atRest(t, net)
		net.Get(fmt.Sprintf("/%d.ts", newest.Load())).CameFrom("ingress")
	}
}

func TestLiveStreamCrossesEachLinkOnceWhenCachesAreFull(t *testing.T) {
	t.Parallel()
	slow(t) // the race detector leaves it behind the stream
	const size, segments, ingresses = 2 * C, 6, 8
	var newest atomic.Int64
	newest.Store(2)
	origin := liveOrigin(t, &newest, size)
	links := []string{"i0 ~ west", "west ~ core", "core ~ egress", "east ~ core"}
	for i := 1; i < ingresses; i++ {
		links = append(links, fmt.Sprintf("i%d ~ %s", i, []string{"west", "east"}[i/4]))
	}
	const branches = "i0 ~ west ~ core ~ egress, i4 ~ east ~ core, " +
		"i1 ~ west, i2 ~ west, i3 ~ west, i5 ~ east, i6 ~ east, i7 ~ east"
	net := scene.NewNetwork(t, origin.URL, branches, scene.NoCache(config.Egress), func(c *config.Config) {
		c.Cache = min(c.Cache, 4*units.MiB)
	})
	for i := range 6 * 60 {
		net.At(fmt.Sprint("i", i/60%2*4)).Get(fmt.Sprint("/popular", i%60)).Is(200)
	}
	received := func() map[string]float64 {
		bytes := make(map[string]float64)
		for _, link := range links {
			from, to, _ := strings.Cut(link, " ~ ")
			bytes[link] = float64(net.Link(from, to).Returned())
		}
		return bytes
	}
	before, sent := received(), origin.Sent()
	for range segments {
		for viewer := range 2 * ingresses {
			client := net.At(fmt.Sprint("i", viewer%ingresses))
			client.Get("/live.m3u8").Is(200)
			client.Get(fmt.Sprintf("/%d.ts", newest.Load())).HasBody(scene.Bytes("any", size))
		}
		newest.Add(1)
	}
	const whole = (segments + 1) * size // the latest may have been fetched ahead
	atMost(t, "times that the stream left the origin", float64(origin.Sent()-sent)/whole, 1.05)
	for link, after := range received() {
		if times := (after - before[link]) / whole; times < 0.8 || times > 1.15 {
			t.Errorf("it crossed %s %.2f times", link, times)
		}
	}
}

func TestWarmLoadsThePlaylistsSegmentsAndTraceTellsOfGuesses(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", C)).
		Handle("/v/main.m3u8", scene.Text(200, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhd/list\n", forAll)).
		Handle("/v/hd/list", scene.Text(200, hls(0, 12, onDemand), forAll))
	up := startUp(t, "--origin", origin.URL)
	warm := func(args ...string) string {
		return scene.Run(t, "", "iecdn", append([]string{"warm", "--ingress", up.Addr}, args...)...)
	}
	scene.Contains(t, warm("http://"+scene.Host+"/v/main.m3u8"), "warmed 14 of 14 URLs")
	file := scene.Write(t, t.TempDir(), "list.m3u8", hls(0, 12, onDemand))
	scene.Contains(t, warm("--base", "http://"+scene.Host+"/v/hd/list", file), "warmed 12 of 12 URLs")
	up.Get("/v/hd/11.ts").Says("Cache-Status", "hit")
	origin.WasAsked(14)

	up.Get("/a", `CMCD-Request: nor="b"`).Is(200)
	scene.Eventually(t, "status shows the guess", func() bool {
		return strings.Contains(scene.Run(t, "", "iecdn", "status", "--admin", up.admin), "128 KiB, 0% used")
	})
	for path, want := range map[string]bool{"/a": false, "/b": true} {
		report := scene.Run(t, "", "iecdn", "trace", "--admin", up.admin, "http://"+scene.Host+path)
		scene.Equal(t, path+" was fetched ahead", strings.Contains(report, "fetched ahead"), want)
	}
}
