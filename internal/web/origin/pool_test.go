package origin

import (
	"cmp"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func poolOf(t *testing.T, s site.Site, urls ...string) *Pool {
	for _, url := range urls {
		var o site.Origin
		must(t, o.UnmarshalText([]byte(url)))
		s.Origins = append(s.Origins, o)
	}
	pool, err := NewPool(env.New("test", zerolog.Nop(), nil), s.Compile())
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func listen(t *testing.T, handler http.HandlerFunc) string {
	s := httptest.NewServer(handler)
	t.Cleanup(s.Close)
	return s.URL
}

// outcome is the status and body of a response, or what went wrong.
func outcome(t *testing.T, pool *Pool, req message.Request) string {
	req.Method = cmp.Or(req.Method, "GET")
	req.Host = "a.test"
	req.Target = "/"
	resp, err := pool.Do(t.Context(), &req, 0)
	if err != nil {
		return string(message.AsFailure(err).Type)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return "broken"
	}
	return fmt.Sprint(resp.Status, " ", string(body))
}

func expect(t *testing.T, pool *Pool, req message.Request, want string) {
	t.Helper()
	if got := outcome(t, pool, req); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestResponsesAreFramedStrictly(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	for raw, want := range map[string]string{
		ok + "Content-Length: 2\r\n\r\nab":                                   "200 ab",
		ok + "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nA: b\r\n\r\n": "200 a",
		"HTTP/1.1 103 Early\r\n\r\nHTTP/1.0 200 OK\r\n\r\nall":               "200 all",
		ok + "Content-Length: 3\r\n\r\nab":                                   "broken",
		ok + "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n":                  "broken",
		ok + "Content-Length: 1, 2\r\n\r\n":                                  string(message.ProtocolError),
		ok + "Transfer-Encoding: gzip\r\n\r\n":                               string(message.ProtocolError),
		"HTTP/1.1 101 Switching\r\n\r\n":                                     string(message.ProtocolError),
		"SSH-2.0\r\n\r\n":                                                    string(message.ProtocolError),
		"":                                                                   string(message.ConnectionTerminated),
	} {
		expect(t, poolOf(t, site.Site{}, listen(t, func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, raw)
			_ = conn.Close()
		})), message.Request{}, want)
	}
}

func TestNextOriginIsAskedOnlyIfThatIsHarmless(t *testing.T) {
	failing := listen(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	echo := listen(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })
	upload := func(length int64) message.Request {
		return message.Request{Method: "POST", Body: strings.NewReader("up"), BodyLength: length}
	}
	expect(t, poolOf(t, site.Site{}, failing, echo), message.Request{}, "200 ")
	expect(t, poolOf(t, site.Site{}, failing, echo), upload(2), "502 ")
	expect(
		t,
		poolOf(t, site.Site{Spread: site.On}, "http://127.0.0.1:1", echo),
		upload(manifest.UnknownLength),
		"200 up",
	)
	expect(t, poolOf(t, site.Site{}, "http://127.0.0.1:1"), message.Request{}, string(message.ConnectionRefused))
}

func TestLoginKeepsItsConnectionToItself(t *testing.T) {
	pool := poolOf(
		t,
		site.Site{},
		listen(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RemoteAddr) }),
	)
	login := message.Request{Caller: message.NewCaller(), LoggedIn: true}
	own := outcome(t, pool, login)
	other := outcome(t, pool, message.Request{})
	expect(t, pool, login, own)
	expect(t, pool, message.Request{}, other)
	pool.Logout(login.Caller)
	if again := outcome(t, pool, login); own == other || again == own {
		t.Errorf("connections: %s, %s, and after the logout %s", own, other, again)
	}
}

func TestCertificateIsVerified(t *testing.T) {
	secure := httptest.NewUnstartedServer(http.NotFoundHandler())
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	defer secure.Close()
	path := filepath.Join(t.TempDir(), "ca")
	must(
		t,
		os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600),
	)
	expect(t, poolOf(t, site.Site{}, secure.URL), message.Request{}, string(message.TLSCertificateError))
	trusting := poolOf(t, site.Site{CA: units.Path(path), HostHeader: site.KeepHost}, secure.URL)
	for range 2 {
		expect(t, trusting, message.Request{}, "404 404 page not found\n")
	}
}

func TestSickOriginGoesLast(t *testing.T) {
	checks := make(chan struct{}, 1000)
	sick := listen(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/health" {
			w.WriteHeader(http.StatusInternalServerError)
			checks <- struct{}{}
		}
	})
	well := listen(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "well") })
	pool := poolOf(t, site.Site{Health: site.Health{Path: "/health", Interval: 5 * time.Millisecond}}, sick, well)
	for range 3 {
		<-checks
	}
	expect(t, pool, message.Request{}, "200 well")
}

func TestRoutesAndReloadsKeepAnOriginsOutage(t *testing.T) {
	var broken site.Origin
	must(
		t,
		broken.UnmarshalText([]byte(listen(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(503) }))),
	)
	sites := site.List{{Hosts: []site.Pattern{"a.test", "b.test"}, Origins: []site.Origin{broken}, Routes: []site.Route{
		{Path: site.Paths{"/same/"}},
		{Path: site.Paths{"/other/"}, Site: site.Site{HostHeader: "other.test"}},
	}}}
	var pools Pools
	reload := func() (own, same, other *Pool) {
		table := site.NewTable(sites)
		next, err := NewPools(env.New("test", zerolog.Nop(), nil), table, pools)
		must(t, err)
		t.Cleanup(next.Close)
		pools = next
		parts := table["a.test"].Parts()
		return pools[parts[0]], pools[parts[1]], pools[parts[2]]
	}
	isDown := func(p *Pool) bool { _, down := p.Outage(); return down }

	own, same, other := reload()
	for range downAfter {
		expect(t, own, message.Request{}, "503 ")
	}
	if !isDown(same) || isDown(other) {
		t.Errorf("down for a route that asks alike: %v; for one with another Host: %v", isDown(same), isDown(other))
	}
	must(t, own.takeSlot(t.Context()))
	if _, same, _ = reload(); !isDown(same) || same.Spare() != defaultMaxConnections/2-1 {
		t.Errorf("after a reload, down: %v; spare connections: %d", isDown(same), same.Spare())
	}
}
