package integration

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestOriginsLimitsOnAConnectionAreKept(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		var posts atomic.Int64
		origin := scene.RawServer(t, func(conn net.Conn) {
			reader, last := bufio.NewReader(conn), time.Now()
			for uses := 1; ; uses++ {
				_ = conn.SetReadDeadline(time.Now().Add(3 * time.Second))
				req, err := http.ReadRequest(reader)
				if err != nil || uses > 2 || time.Since(last) > time.Second {
					return
				}
				body, _ := io.ReadAll(req.Body)
				posts.Add(int64(len(body)))
				_, _ = io.WriteString(
					conn,
					"HTTP/1.1 200 OK\r\nKeep-Alive: timeout=1, max=2\r\nContent-Length: 0\r\n\r\n",
				)
				last = time.Now()
			}
		})
		client := on.start(t, "http://"+origin)
		client.Get("/").Is(200)
		env.Sleep(t.Context(), 1500*time.Millisecond) // the origin's clock is a real one
		for range 4 {
			client.Open("POST", "/", strings.NewReader("x")).Rest().Is(200)
		}
		scene.Equal(t, "posts", posts.Load(), 4)
	})
}

func TestUpgradeOnOfferDoesNotBypassTheCache(t *testing.T) {
	ruled(t, "", func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/f", 10)
		for _, offer := range []string{"TLS/1.2", "TLS/1.3, HTTP/1.1", "h2c"} {
			client.Get("/f", "Connection: Upgrade", "Upgrade: "+offer).IsFile(10)
		}
		origin.WasAsked(1)
	})
}

func TestRangePastTheEndFindsAFileThatHasGrown(t *testing.T) {
	lengthy(t)
	ruled(t, "", func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		began := time.Now()
		origin.Handle("/log", scene.Version("log", 1000, `ETag: "1"`))
		client.Get("/log").Is(200)
		for range 50 {
			client.Get("/log", "Range: bytes=1000-").Is(416)
		}
		origin.Handle("/log", scene.Version("log", 2000, `ETag: "2"`))
		scene.Eventually(
			t,
			"the rest",
			func() bool { return client.Get("/log", "Range: bytes=1000-").StatusCode == 206 },
		)
		client.Get("/log", "Range: bytes=1000-").HasBody(scene.Bytes("log", 2000)[1000:])
		atMost(t, "requests to the origin", float64(len(origin.Requests())), 2+time.Since(began).Seconds())
	})
}

func TestOriginsNameMayMove(t *testing.T) {
	t.Parallel()
	slow(t)
	needMounts(t)
	_, port, _ := strings.Cut(scene.FreeAddr(t), ":")
	var silenced atomic.Int64
	for host, handler := range map[string]http.HandlerFunc{
		"127.0.0.2": scene.Text(200, "old"), "127.0.0.4": scene.Text(200, "new"),
		"127.0.0.3": func(_ http.ResponseWriter, r *http.Request) {
			silenced.Add(1)
			<-r.Context().Done()
		},
	} {
		listener, err := net.Listen("tcp", host+":"+port)
		scene.Must(t, err)
		server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
		server.Start()
		t.Cleanup(server.Close)
	}
	dir, listen := t.TempDir(), scene.FreeAddr(t)
	hosts := scene.Write(t, dir, "hosts", "127.0.0.2 origin.test\n")
	scene.Write(
		t,
		dir,
		"up.yaml",
		"sites: [{hosts: '*', origins: 'http://origin.test:"+port+"', response_timeout: 2s}]",
	)
	script := "mount --bind $0 /etc/hosts && exec iecdn up --config up.yaml --listen $1 --admin 127.0.0.1:0"
	scene.Spawn(t, dir, "unshare", "--mount", "sh", "-c", script, hosts, listen).Log.Says(t, "watch Cache-Status")
	client := scene.NewClient(t, listen)
	client.Get("/").HasText("old")
	scene.Write(t, dir, "hosts", "127.0.0.4 origin.test\n")
	moved := time.Now()
	scene.Eventually(t, "the new address", func() bool { return string(client.Get("/").Is(200).Data) == "new" })
	t.Logf("the new address took over after %s", time.Since(moved))

	scene.Write(t, dir, "hosts", "127.0.0.3 origin.test\n127.0.0.2 origin.test\n")
	scene.Eventually(t, "the second address", func() bool { return string(client.Get("/").Data) == "old" })
	scene.Together(20, func(i int) { client.Get(fmt.Sprint("/", i)).HasText("old") })
	atMost(t, "requests to the silent address", float64(silenced.Load()), 1)
}

// throttled serves each response at about 20 MB/s.
func throttled(handler http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { handler(&slowWriter{ResponseWriter: w}, r) }
}

type slowWriter struct{ http.ResponseWriter }

func (w *slowWriter) Write(p []byte) (int, error) {
	env.Sleep(context.Background(), time.Duration(len(p))*50)
	return w.ResponseWriter.Write(p)
}

func TestRangesGoStraightToTheStorage(t *testing.T) {
	t.Parallel()
	slow(t)
	everyShape(t, func(t *testing.T, on shape) {
		const size = 32 * MiB
		storage := scene.NewOrigin(t).Handle("*", throttled(scene.Version("/f", size)))
		origin := scene.NewOrigin(t).Handle("*", redirect(storage.URL+"/blob"))
		on.start(t, origin.URL, rules(t, origin.URL, follow), fullChunks).Get("/f").IsFile(size)
		atMost(t, "requests to the origin", float64(len(origin.Requests())), 3)
		scene.Equal(t, "ranges were used", len(storage.Requests()) > 3, true)
	})
}

func TestDownloadOutlastsItsToken(t *testing.T) {
	t.Parallel()
	slow(t)
	everyShape(t, func(t *testing.T, on shape) {
		if !on.is(oneNode) { // each shape takes three slow downloads
			scene.Long(t)
		}
		const size = 64 * MiB
		for _, expiring := range []string{"token", "token and signature", "token without a redirect"} {
			var expired atomic.Bool
			unless := func(refuses bool, next http.HandlerFunc) http.HandlerFunc {
				return func(w http.ResponseWriter, r *http.Request) {
					if refuses && expired.Load() {
						http.Error(w, "expired", http.StatusUnauthorized)
						return
					}
					next(w, r)
				}
			}
			file := throttled(scene.Version("/f", size))
			storage := scene.NewOrigin(t).Handle("*", unless(expiring != "token", file))
			origin := scene.NewOrigin(t).Handle("*", unless(true, redirect(storage.URL+"/blob")))
			if expiring == "token without a redirect" {
				origin = storage
			}
			client := on.start(t, origin.URL, rules(t, origin.URL, follow+", authorize: true"), fullChunks)
			download := client.Open("GET", "/f", nil, "Authorization: token").Take(size / 8)
			expired.Store(true)
			download.Rest().IsFile(size)
			client.Get("/f", "Authorization: token").Is(401)
		}
	})
}

func TestStorageIsCheckedAgainstTheSystemsRootsToo(t *testing.T) {
	t.Parallel()
	slow(t)
	if runtime.GOOS != "linux" {
		t.Skip("needs SSL_CERT_FILE")
	}
	dir, listen := t.TempDir(), scene.FreeAddr(t)
	writeCertificate(t, dir, "localhost")
	storage := scene.NewSecureOrigin(t).File("/f", 10)
	origin := scene.NewOrigin(t).Handle("*", redirect(storage.URL+"/f"))
	scene.Write(
		t,
		dir,
		"system.pem",
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: storage.Certificate().Raw})),
	)
	scene.Write(t, dir, "up.yaml", "sites: [{hosts: '*', origins: '"+origin.URL+"', ca_file: cert, "+follow+"}]")
	scene.Spawn(
		t,
		dir,
		"env",
		"SSL_CERT_FILE=system.pem",
		"iecdn",
		"up",
		"--config",
		"up.yaml",
		"--listen",
		listen,
		"--admin",
		"127.0.0.1:0",
	).
		Log.Says(
		t,
		"watch Cache-Status",
	)
	scene.NewClient(t, listen).Get("/f").IsFile(10)
}

func credentials(t *testing.T, dir, key string) string {
	return scene.Write(t, dir, "credentials", "[default]\naws_access_key_id="+key+"\naws_secret_access_key=secret\n")
}

func s3Error(status int, code string) http.HandlerFunc {
	return scene.Text(status, "<Error><Code>"+code+"</Code></Error>", "Cache-Control: max-age=600")
}

func TestBucketsRefusalOfTheEgressIsNotTheClients(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewOrigin(t).Handle("*", scene.Version("f", 10, "Cache-Control: max-age=0"))
		keys := "stale_if_error: 1h, bucket: {region: a, credentials_file: " + credentials(t, t.TempDir(), "ours") + "}"
		net := on.start(t, origin.URL, rules(t, origin.URL, keys))
		net.Get("/f").Is(200)
		for _, refusal := range []http.HandlerFunc{
			s3Error(400, "ExpiredToken"), s3Error(403, "InvalidAccessKeyId"), s3Error(301, "PermanentRedirect"), s3Error(307, "TemporaryRedirect"),
		} {
			origin.Handle("*", refusal)
			net.Get("/f").HasBody(scene.Bytes("f", 10))
			net.Get("/new").Is(502)
			net.Do("HEAD", "/new").Is(502)
		}
		net.Says("ExpiredToken")
		origin.Handle("*", s3Error(403, "AccessDenied"))
		net.Get("/new").Is(403)
	})
}

func TestBucketGetsTheNewKeyAndThePathAsItWasSigned(t *testing.T) {
	t.Parallel()
	lengthy(t)
	everyShape(t, func(t *testing.T, on shape) {
		dir := t.TempDir()
		origin := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
			if !strings.Contains(r.Header.Get("Authorization"), "Credential=new/") {
				s3Error(403, "AccessDenied")(w, r)
			}
		})
		keys := "bucket: {region: a, credentials_file: " + credentials(
			t,
			dir,
			"old",
		) + "}, routes: [{path: /r/, replace_path: /a:b/}]"
		client := on.start(t, origin.URL, rules(t, origin.URL+"/bucket/year=2026", keys))
		client.Get("/a").Is(403)
		credentials(t, dir, "new")
		tries := 0
		scene.Eventually(t, "the new key", func() bool {
			tries++
			return client.Get(fmt.Sprint("/", tries)).StatusCode == 200
		})
		client.Get("/r/c+d")
		scene.Equal(t, "the target", origin.Last().RequestURI, "/bucket/year%3D2026/a%3Ab/c%2Bd")
	})
}

func TestRegistrysManifestIsAuthorisedByHeadIfThatIsGuarded(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		for _, guardsHead := range []bool{true, false} {
			var pulls atomic.Int64
			origin := scene.NewOrigin(t)
			origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("Authorization") != "good" && (guardsHead || r.Method == "GET") {
					scene.Text(401, "", `WWW-Authenticate: Bearer realm="`+origin.URL+`/token",service="a"`)(w, r)
					return
				}
				if r.Method == "GET" {
					pulls.Add(1)
				}
				scene.Version("m", 100)(w, r)
			})
			client := on.start(t, origin.URL, rules(t, origin.URL, "authorize: true"))
			const path = "/v2/library/debian/manifests/stable"
			for range 3 {
				client.Get(path, "Authorization: good").HasBody(scene.Bytes("m", 100))
			}
			client.Get(path, "Authorization: bad").
				Is(401).
				Has(`WWW-Authenticate: Bearer realm="http://site.test/token",service="a"`)
			scene.Equal(t, "one pull", pulls.Load() == 1, guardsHead)
		}
	})
}

// The steps are those of hf_hub_download: a HEAD that may be redirected within the host, and then a GET.
func TestHuggingFaceClientFindsItsHeaders(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		storage := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
			if r.Method != "GET" { // the signature covers the method
				w.WriteHeader(http.StatusForbidden)
				return
			}
			scene.Version("/model", 3*C, "Cache-Control:")(w, r)
		})
		linked := []string{"X-Repo-Commit: 5c1f", `X-Linked-Etag: "ab12"`, fmt.Sprint("X-Linked-Size: ", 3*C)}
		var signature atomic.Int64
		hub := scene.NewOrigin(t).Handle("/old", scene.Text(307, "", "Location: /model"))
		hub.Handle("/model", func(w http.ResponseWriter, r *http.Request) {
			signed := fmt.Sprint(
				strings.Replace(storage.URL, "127.0.0.1", "localhost", 1),
				"/blob?X-Amz-Signature=",
				signature.Add(1),
			)
			redirect(
				signed,
				append(linked, "Cache-Control: no-store", "X-Xet-Hash: 1", "X-Xet-Refresh-Route: /x")...)(
				w,
				r,
			)
		})
		client := on.start(
			t,
			hub.URL,
			recipe(t, huggingFaceRecipe, "https://huggingface.co", hub.URL, "*.hf.co", "localhost"),
		)
		asks := []string{"Accept-Encoding: identity", "Authorization: Bearer token"}
		client.Do("HEAD", "/old", asks...).Is(307).Has("Location: /model")
		for range 2 {
			client.Do("HEAD", "/model", asks...).Is(200).Has(linked...).Has("Location:", "X-Xet-Hash:")
			client.Get("/model", asks[1]).IsFile(3 * C).Has(linked...)
		}
		client.Get("/model", asks[1], "Range: bytes=10-").Is(206).Says("Cache-Status", "fwd-status=304")
	})
}

func TestFFmpegPlaysLiveStreamsThroughTheVideoRecipe(t *testing.T) {
	t.Parallel()
	slow(t)
	for playlist, format := range map[string]string{
		"live.m3u8": "-f hls -hls_time 1 -hls_list_size 6 -hls_flags temp_file",
		"live.mpd":  "-f dash -seg_duration 1 -window_size 6 -use_timeline 1",
	} {
		t.Run(playlist, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			origin := scene.NewOrigin(t).Handle("*", http.FileServer(http.Dir(dir)).ServeHTTP)
			net := scene.Simple(t, origin.URL, recipe(t, videoRecipe, exampleOrigin, origin.URL))
			scene.Spawn(
				t,
				dir,
				"ffmpeg",
				strings.Fields("-nostdin -loglevel error -re -f lavfi -i testsrc2=duration=90:size=160x120:rate=10 "+
					"-c:v libx264 -preset ultrafast -g 10 "+format+" "+playlist)...)
			var first *scene.Response
			scene.Eventually(t, "the stream has begun", func() bool {
				first = net.Get("/"+playlist, "Host: "+net.Addr)
				return first.StatusCode == 200
			})
			frames := scene.Run(
				t,
				dir,
				"ffmpeg",
				strings.Fields(
					"-nostdin -loglevel error -i http://"+net.Addr+"/"+playlist+" -frames:v 60 -f framecrc -",
				)...)
			scene.Equal(t, "frames", strings.Count(frames, "\n0, "), 60)
			scene.Equal(
				t,
				"the playlist is frozen",
				bytes.Equal(net.Get("/"+playlist, "Host: "+net.Addr).Data, first.Data),
				false,
			)
		})
	}
}

func TestEndlessExchangeChangesItsKey(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	const size = 600 * MiB
	origin, net := simple(t, overTLS)
	origin.File("/f", size, "Cache-Control: no-store").Handle("/in", digestOfUpload)
	digest := sha256.New()
	answer := net.Open("POST", "/in", io.TeeReader(net.Open("GET", "/f", nil).Body, digest)).Rest()
	answer.HasText(fmt.Sprintf("%d %x <nil>", size, digest.Sum(nil)))
	for _, gateway := range []string{"ingress", "egress"} {
		scene.Equal(t, "new keys at the "+gateway, net.Nodes[gateway].Metric("exchange_keys_total"), 2)
	}
}
