package integration

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/nginx"
	"github.com/iecdn/iecdn/internal/scene"
)

// showRequest answers with all that a config can change of a request, and with the status that the path ends in.
func showRequest(w http.ResponseWriter, r *http.Request) {
	scene.Set(w, "X-Secret: kept back", "Content-Type: text/plain")
	for _, status := range []int{404, 500} {
		if strings.HasSuffix(r.URL.Path, fmt.Sprint("/", status)) {
			w.WriteHeader(status)
		}
	}
	fmt.Fprintln(w, r.Method, r.Host, r.RequestURI)
	for _, name := range []string{"X-Sent", "X-Real-Ip", "X-Own", "Cookie", "Authorization"} {
		fmt.Fprintln(w, name, r.Header.Values(name))
	}
}

// contender is nginx or the imported config, with an origin of its own.
type contender struct {
	origin  *scene.Origin
	client  *scene.Client
	dir     string
	listen  string
	address string
}

func newContender(t *testing.T) *contender {
	c := &contender{
		origin: scene.NewOrigin(t).Handle("*", showRequest),
		dir:    scene.PublicDir(t),
		listen: scene.FreeAddr(t),
	}
	c.address = strings.TrimPrefix(c.origin.URL, "http://")
	socket := filepath.Join(c.dir, "app.sock")
	listener, err := net.Listen("unix", socket)
	scene.Must(t, err)
	scene.Must(t, os.Chmod(socket, 0o666))
	server := &http.Server{Handler: http.HandlerFunc(showRequest)}
	go server.Serve(listener) //nolint:errcheck // it ends with the test
	t.Cleanup(func() { server.Close() })
	_, port, _ := net.SplitHostPort(c.address)
	fill := strings.NewReplacer("LISTEN", c.listen, "ORIGIN_PORT", port, "ORIGIN", c.address, "SOCKET", socket)
	for _, name := range []string{"nginx.conf", "cached.conf"} {
		text, err := os.ReadFile(filepath.Join("testdata", "nginx", name))
		scene.Must(t, err)
		scene.Write(t, c.dir, name, fill.Replace(string(text)))
	}
	return c
}

// sees returns what the client and the origin saw of a request such as "GET /path|Name: value".
func (c *contender) sees(request string) string {
	lines := strings.Split(request, "|")
	method, target, _ := strings.Cut(lines[0], " ")
	before := len(c.origin.Requests())
	var body strings.Reader
	if method == "POST" {
		body.Reset(strings.Repeat("x", 2000))
	}
	resp := c.client.Open(method, target, &body, lines[1:]...).Rest()
	seen := fmt.Sprintln(resp.StatusCode, "after", len(c.origin.Requests())-before, "at the origin")
	if location, err := url.Parse(resp.Header.Get("Location")); err == nil && location.String() != "" {
		if location.Scheme == "http" { // nginx makes those absolute that we leave relative
			location.Scheme, location.Host = "", ""
		}
		seen += fmt.Sprintln(location)
	}
	for _, name := range []string{"X-Cache", "X-Note", "X-Always", "X-Secret", "Access-Control-Allow-Origin"} {
		seen += fmt.Sprintln(name, resp.Header.Values(name))
	}
	if resp.StatusCode == http.StatusOK {
		seen += fmt.Sprintln(resp.Header.Values("Cache-Control"), resp.Header.Get("Content-Type"))
	}
	if resp.StatusCode == http.StatusOK || strings.Contains(string(resp.Data), "X-Sent") {
		seen += string(resp.Data)
	}
	return strings.ReplaceAll(seen, c.address, "ORIGIN")
}

func secureLink(path string, expires int64) string {
	sum := md5.Sum(fmt.Append(nil, expires, path, " a secret"))
	return fmt.Sprint(path, "?md5=", base64.RawURLEncoding.EncodeToString(sum[:]), "&expires=", expires)
}

func TestImportedConfigDoesWhatNginxDoes(t *testing.T) {
	slow(t)
	t.Parallel()
	theirs, ours := newContender(t), newContender(t)
	scene.Spawn(t, theirs.dir, "nginx", "-p", theirs.dir, "-e", "stderr", "-c", "nginx.conf")
	scene.Listening(t, theirs.listen)
	theirs.client = scene.NewClient(t, theirs.listen)
	result, err := nginx.Import(filepath.Join(ours.dir, "nginx.conf"), nginx.Options{})
	scene.Must(t, err)
	scene.Equal(t, "remarks", fmt.Sprint(result.Remarks), "[]")
	file := scene.Write(t, ours.dir, "node.yaml", result.Config)
	loaded, err := config.Load(config.Source{Path: file})
	scene.Must(t, err)
	scene.Equal(t, "warnings", fmt.Sprint(loaded.Warnings), "[]")
	scene.Spawn(t, ours.dir, "iecdn", "node", "--config", file, "--admin", "127.0.0.1:0")
	scene.Listening(t, ours.listen)
	ours.client = scene.NewClient(t, ours.listen)
	scene.Eventually(
		t,
		"the node serves",
		func() bool { return ours.client.Get("/plain/").StatusCode == http.StatusOK },
	)

	listed, err := os.ReadFile("testdata/nginx/requests.txt")
	scene.Must(t, err)
	requests := append(strings.Split(strings.TrimSpace(string(listed)), "\n"),
		"GET "+secureLink("/paid/a", 1<<40), "GET "+secureLink("/paid/a", 1<<41), "GET "+secureLink("/paid/a", 1),
		"GET "+strings.Replace(secureLink("/paid/a", 1<<40), "/a?", "/b?", 1))
	for _, request := range requests {
		if got, want := ours.sees(request), theirs.sees(request); got != want {
			t.Errorf("%s:\nwe:    %q\nnginx: %q", request, got, want)
		}
	}
}

func TestImportRefusesWhatItCannotGuard(t *testing.T) {
	slow(t)
	t.Parallel()
	dir := t.TempDir()
	scene.Write(
		t,
		dir,
		"site.conf",
		"server {\n location / {\n  auth_basic staff;\n  sub_filter a b;\n  proxy_pass http://app;\n }\n}",
	)
	scene.Contains(t, scene.Fails(t, dir, "iecdn", "import", "nginx", "site.conf"),
		"site.conf:3: auth_basic: ", "refuses all requests", "site.conf:4: sub_filter: ", "answer: {status: 403}")
}
