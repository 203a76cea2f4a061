package integration

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

func sameFile(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	scene.Must(t, err)
	scene.Equal(t, path+" is right", bytes.Equal(got, want), true)
}

func TestCurl(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, net := simple(t)
	origin.File("/film", 5*C).Handle("/in", digestOfUpload)
	dir, want := t.TempDir(), scene.Bytes("/film", 5*C)
	scene.Write(t, dir, "resumed", string(want[:C+1]))
	scene.Run(t, dir, "curl", "-fsS", "-C", "-", "-o", "resumed", net.Addr+"/film")
	sameFile(t, filepath.Join(dir, "resumed"), want)
	scene.Run(t, dir, "curl", "-fsS", "--noproxy", "", "-x", net.Addr, "-o", "proxied", "http://site.test/film")
	sameFile(t, filepath.Join(dir, "proxied"), want)
	scene.Contains(
		t,
		scene.Run(t, dir, "curl", "-fsS", "-T", "proxied", net.Addr+"/in"),
		fmt.Sprintf("%x", sha256.Sum256(want)),
	)
}

func TestAria2WithEightConnectionsAndAResume(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, net := simple(t, fullChunks, overTLS)
	origin.File("/film", 40*MiB)
	dir, args := t.TempDir(), []string{"--no-conf", "-x8", "-s8", "-k1M", "-c", "http://" + net.Addr + "/film"}
	scene.Contains(t, scene.Fails(t, dir, "aria2c", append(args, "--max-download-limit=4M", "--stop=2")...), "INPR")
	scene.Run(t, dir, "aria2c", args...)
	sameFile(t, filepath.Join(dir, "film"), scene.Bytes("/film", 40*MiB))
	origin.SentAtMost(60 * MiB)
}

func TestFFmpegReadsHLSAndSeeksInMP4(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, net := simple(t)
	dir := t.TempDir()
	ffmpeg := func(args string) string {
		return scene.Run(t, dir, "ffmpeg", strings.Fields("-nostdin -loglevel error "+args)...)
	}
	ffmpeg("-f lavfi -i testsrc2=duration=12:size=320x240:rate=25 -c:v mpeg2video -q:v 2 -g 25 film.mp4")
	ffmpeg("-i film.mp4 -c copy -hls_time 2 -hls_list_size 0 film.m3u8")
	origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scene.Set(w, "Cache-Control: max-age=600", `ETag: "1"`)
		http.ServeFile(w, r, filepath.Join(dir, r.URL.Path))
	})
	for _, read := range []string{"-i %sfilm.m3u8 -f md5 -", "-ss 9 -i %sfilm.mp4 -t 1 -f md5 -"} {
		want := ffmpeg(fmt.Sprintf(read, ""))
		for range 2 {
			scene.Equal(t, read, ffmpeg(fmt.Sprintf(read, "http://"+net.Addr+"/")), want)
		}
	}
}

func TestGitClonesAndPushes(t *testing.T) {
	t.Parallel()
	slow(t)
	origin, net := simple(t)
	dir := t.TempDir()
	git := func(args string) string {
		return scene.Run(
			t,
			dir,
			"git",
			strings.Fields("-c user.name=test -c user.email=test@site.test -c init.defaultBranch=main "+args)...)
	}
	git("init --bare served.git")
	backend := &cgi.Handler{
		Path: scene.Need(t, "git"),
		Args: []string{"http-backend"},
		Env:  []string{"GIT_PROJECT_ROOT=" + dir, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=test"},
	}
	origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // CGI takes no chunked body
		r.Body = io.NopCloser(bytes.NewReader(body))
		r.ContentLength = int64(len(body))
		r.TransferEncoding = nil
		backend.ServeHTTP(w, r)
	})
	git("clone http://" + net.Addr + "/served.git one")
	scene.Write(t, dir, "one/large", string(scene.Bytes("git", 3*MiB)))
	git("-C one add large")
	git("-C one commit -m large")
	git("-C one push origin HEAD:main")
	git("clone http://" + net.Addr + "/served.git two")
	sameFile(t, filepath.Join(dir, "two", "large"), scene.Bytes("git", 3*MiB))
}

// behindEdge runs a story through an edge cache that is configured as docs/edges.md says.
func behindEdge(t *testing.T, language string, example int, start func(dir, config, listen string)) {
	slow(t)
	origin, net := simple(t, trustLoopback)
	dir, listen := scene.PublicDir(t), scene.FreeAddr(t)
	_, port, _ := strings.Cut(net.Addr, ":")
	here := strings.NewReplacer(
		"10.0.0.5",
		"127.0.0.1",
		"8080",
		port,
		"listen 80;",
		"listen "+listen+";",
		"/var/cache/nginx",
		dir,
	)
	start(dir, here.Replace(scene.Examples(t, "docs/edges.md", language)[example]), listen)
	scene.Listening(t, listen)

	client, body := scene.NewClient(t, listen), scene.Bytes("/film", 5*MiB)
	origin.File("/film", 5*MiB).Handle("/me", echo("Cookie", "Cache-Control: private")).Handle("/in", digestOfUpload)
	client.Get("/film", span(3*MiB, 3*MiB+9)).Is(206).HasBody(body[3*MiB:][:10])
	client.Get("/film").IsFile(5*MiB).Says("Cache-Status", "iecdn")
	scene.Equal(t, "host", origin.Last().Header.Get("X-Forwarded-Host"), scene.Host)
	asked := net.Nodes["ingress"].Metric("http_requests_total")
	client.Get("/film").IsFile(5 * MiB)
	scene.Equal(t, "the edge has cached it", net.Nodes["ingress"].Metric("http_requests_total") <= asked+1, true)
	origin.SentAtMost(5*MiB + C)
	origin.Handle("/main.m3u8", scene.Text(200, hls(0, 2, onDemand), forAll)).File("/0.ts", C).File("/1.ts", C)
	client.Get("/main.m3u8").Is(200)
	atRest(t, net)
	client.Get("/0.ts").IsFile(C)
	scene.Eventually(
		t,
		"the next segment is fetched ahead",
		func() bool { return slices.Contains(guesses(origin), "/1.ts") },
	)
	client.Get("/me", "Cookie: a").HasText("a")
	client.Get("/me", "Cookie: b").HasText("b")
	client.Open("POST", "/in", bytes.NewReader(body[:C])).
		Rest().
		HasText(fmt.Sprintf("%d %x <nil>", C, sha256.Sum256(body[:C])))
}

func TestBehindNginx(t *testing.T) {
	t.Parallel()
	for example, name := range []string{"plain", "slice"} {
		t.Run(name, func(t *testing.T) {
			behindEdge(t, "nginx", example, func(dir, config, _ string) {
				frame := "daemon off; pid pid; events {} http { access_log off; client_body_temp_path body; " +
					"proxy_temp_path proxy; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;\n"
				scene.Spawn(
					t,
					dir,
					"nginx",
					"-p",
					dir,
					"-e",
					"stderr",
					"-c",
					scene.Write(t, dir, "nginx.conf", frame+config+"}"),
				)
			})
		})
	}
}

func TestBehindVarnish(t *testing.T) {
	t.Parallel()
	behindEdge(t, "vcl", 0, func(dir, config, listen string) {
		scene.Spawn(
			t,
			dir,
			"varnishd",
			"-F",
			"-j",
			"none",
			"-n",
			filepath.Join(dir, "work"),
			"-a",
			listen,
			"-s",
			"malloc,64m",
			"-f",
			scene.Write(t, dir, "default.vcl", config),
		).Log.Says(
			t,
			"Child starts",
		)
	})
}
