package integration

import (
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

func TestLinkThatDropsLargePacketsIsMadeAnew(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).File("/a", 40*C).File("/b", 10*C)
	net := scene.NewNetwork(t, origin.URL, "ingress ~ egress", func(c *config.Config) {
		c.Transport, c.DeadAfter = "quic", 2*time.Second
	})
	link, before := net.Link("ingress", "egress"), 0
	scene.Eventually(t, "packets have grown", func() bool {
		before++
		net.Get(fmt.Sprint("/a?", before)).IsFile(40 * C)
		return link.Largest() > 1400 && before > 1 // one large packet may be a probe, whose answer is still on its way
	})
	link.Set(shaper.Shape{MaxDatagram: 1372})
	net.Get("/b").IsFile(10 * C)
	// If every packet toward one end happens to be large, that end hears nothing at all.
	scene.Eventually(t, "the log says why the link was made anew", func() bool {
		logs := net.Nodes["ingress"].Log.String() + net.Nodes["egress"].Log.String()
		return strings.Contains(logs, "moves no data") || strings.Contains(logs, "neighbour is silent")
	})
}

func trustOrigin(t *testing.T, origin *scene.Origin) scene.Adjust {
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: origin.Certificate().Raw})
	path := scene.Write(t, t.TempDir(), "ca.pem", string(text))
	return scene.Site(func(s *site.Site) { s.CA = units.Path(path) })
}

// holding is a connection that joins what is written while it holds to the next write.
type holding struct {
	net.Conn
	holds bool
	held  []byte
}

func (c *holding) Write(p []byte) (n int, err error) {
	c.held = append(c.held, p...)
	if !c.holds {
		_, err = c.Conn.Write(c.held)
		c.held = nil
	}
	return len(p), err
}

type holdingListener struct{ net.Listener }

func (l holdingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return &holding{Conn: conn}, err
}

func TestConnectionWithUnaskedBytesIsNotReused(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewUnstartedOrigin(t).File("/next", 10)
		origin.Listener = holdingListener{origin.Listener}
		origin.StartTLS()
		origin.Handle("/head", func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			t.Cleanup(func() { _ = conn.Close() })
			secure, _ := conn.(*tls.Conn)
			held, _ := secure.NetConn().(*holding)
			held.holds = true // two records in one packet: the second waits inside the reader's TLS
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 70\r\n\r\n")
			held.holds = false
			_, _ = io.WriteString(
				conn,
				"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 5\r\n\r\nwrong",
			)
		})
		client := on.start(t, origin.URL, trustOrigin(t, origin))
		client.Do("HEAD", "/head").Is(200)
		client.Get("/next").IsFile(10)
	})
}

func TestForwardingHeadersReachTheOriginOnlyAsPartOfTheKey(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		page := func(w http.ResponseWriter, r *http.Request) {
			text := r.Header.Get(
				"X-Forwarded-Prefix",
			) + r.Header.Get(
				"X-Forwarded-Port",
			) + r.Header.Get(
				"X-Forwarded-Scheme",
			)
			scene.Text(200, "page"+text, "Cache-Control: max-age=600")(w, r)
		}
		origin, net := on.simple(t, trustLoopback)
		origin.Handle("*", page)
		net.Get("/", "X-Forwarded-Prefix: /x", "X-Forwarded-Port: 1", "X-Forwarded-Scheme: ftp").HasText("page")
		net.Do("POST", "/form", "X-Forwarded-Prefix: /x").HasText("page/x")

		origin, net = on.simple(
			t,
			trustLoopback,
			scene.Site(func(s *site.Site) { s.CacheKey.Headers = []string{"X-Forwarded-Prefix"} }),
		)
		origin.Handle("*", page)
		net.Get("/", "X-Forwarded-Prefix: /x", "X-Forwarded-Port: 1").HasText("page/x")
		net.Get("/").HasText("page")
	})
}

func TestOriginMayProveTheClientsNameOrItsOwn(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin := scene.NewSecureOrigin(t).File("/f", 10) // its certificate is for example.com and 127.0.0.1
		keepHost := scene.Site(func(s *site.Site) { s.HostHeader = site.KeepHost })
		byName := on.start(
			t,
			strings.Replace(origin.URL, "127.0.0.1", "localhost", 1),
			trustOrigin(t, origin),
			keepHost,
		)
		byName.Get("/f", "Host: example.com").IsFile(10)
		scene.Equal(t, "SNI", origin.Last().TLS.ServerName, "example.com")
		byName.Get("/f", "Host: site.test").Is(502)
		on.start(t, origin.URL, trustOrigin(t, origin), keepHost).Get("/f").IsFile(10)
	})
}

func TestIngressWithAnotherContentKeyIsNotReady(t *testing.T) {
	t.Parallel()
	_, net := simple(t, func(c *config.Config) {
		if c.Role == config.Ingress {
			c.Secrets.ContentKeys = []keyfile.Key{keyfile.New()}
		}
	})
	scene.Eventually(
		t,
		"it says so",
		func() bool { return strings.Contains(fmt.Sprint(net.Nodes["ingress"].Ready()), "content key") },
	)
}

func TestEgressThatCannotReachTheOriginIsPassedOver(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", 2*C))
	net := scene.NewNetwork(t, origin.URL, "ingress - router - egress1, router - egress2", func(c *config.Config) {
		if c.Name == "egress1" {
			c.Sites[0].Origins = []site.Origin{{Scheme: "http", Host: scene.FreeAddr(t)}}
		}
	})
	for i := range 12 {
		net.Get(fmt.Sprint("/", i)).HasBody(scene.Bytes("any", 2*C))
	}
}

func TestReadOnlyDataDirectoryNamesTheDropIn(t *testing.T) {
	t.Parallel()
	slow(t)
	needMounts(t)
	dir := t.TempDir()
	script := "mount -t tmpfs -o ro none $0 && exec iecdn up --data-dir $0/cache --listen $1 --admin $2"
	up := scene.Spawn(t, "", "unshare", "--mount", "sh", "-c", script, dir, scene.FreeAddr(t), scene.FreeAddr(t))
	up.Log.Says(t, "ReadWritePaths="+dir)
	scene.Contains(t, up.Log.String(), "read-only file system", "ProtectSystem=strict")
}

func needMounts(t *testing.T) {
	if exec.Command(scene.Need(t, "unshare"), "--mount", "true").Run() != nil {
		scene.Lacks(t, "the right to make a mount namespace")
	}
}
