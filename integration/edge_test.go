package integration

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"testing"

	"github.com/quic-go/quic-go/http3"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
)

func certificates(t *testing.T, names ...string) scene.Adjust {
	var list []tls.Certificate
	for _, name := range names {
		certificate, err := demo.Certificate(name)
		scene.Must(t, err)
		list = append(list, certificate)
	}
	return func(c *config.Config) { c.ListenTLS, c.Secrets.Certificates = "127.0.0.1:0", list }
}

func trusting(node *scene.Node, name string) *tls.Config {
	roots := x509.NewCertPool()
	for _, c := range node.Config.Secrets.Certificates {
		roots.AddCert(c.Leaf)
	}
	return &tls.Config{ServerName: name, RootCAs: roots}
}

func TestEdgeSpeaksEveryHTTPVersion(t *testing.T) {
	t.Parallel()
	origin, net := simple(t, trustLoopback)
	net.Edge("edge", []string{"ingress"}, certificates(t, scene.Host))
	edge := net.Nodes["edge"]
	h1 := &http.Transport{TLSClientConfig: trusting(edge, scene.Host), DisableCompression: true}
	h2 := &http.Transport{
		TLSClientConfig:    trusting(edge, scene.Host),
		DisableCompression: true,
		ForceAttemptHTTP2:  true,
	}
	h3 := &http3.Transport{TLSClientConfig: trusting(edge, scene.Host), DisableCompression: true}
	defer h1.CloseIdleConnections()
	defer h2.CloseIdleConnections()
	defer h3.Close()
	body := scene.Bytes("/file", 3*C)
	origin.Handle("/in", digestOfUpload).Handle("/broken", breaking(body, C, func(*http.Request) {}))
	for version, transport := range map[int]http.RoundTripper{1: h1, 2: h2, 3: h3} {
		client, path := scene.NewClient(t, edge.SecureAddr), fmt.Sprint("/", version)
		client.Scheme, client.Transport = "https", transport
		origin.File(path, 3*C, "Content-Type:")
		scene.Equal(
			t,
			"version",
			client.Get(path).IsFile(3*C).Says("Alt-Svc", `h3=":443"`).Has("Content-Type:").ProtoMajor,
			version,
		)
		scene.Equal(t, "scheme", origin.Last().Header.Get("X-Forwarded-Proto"), "https")
		client.Get(path, span(C-1, C)).Is(206).HasBody(scene.Bytes(path, 3*C)[C-1 : C+1]).CameFrom("edge")
		client.Do("HEAD", path).Has(fmt.Sprint("Content-Length: ", 3*C))
		client.Open("POST", "/in", bytes.NewReader(body)).
			Rest().
			HasText(fmt.Sprintf("%d %x <nil>", len(body), sha256.Sum256(body)))
		client.Get("/", "Host: site.test:8443").Says("Alt-Svc", `h3=":8443"`)
		client.Get("/broken").Broke(body)
	}
}

func TestEdgePicksCertificatesByNameAndReloadsThem(t *testing.T) {
	t.Parallel()
	_, net := simple(t)
	net.Edge("edge", []string{"ingress"}, certificates(t, "a.test", "b.test"))
	accepts := func(name string) bool {
		conn, err := tls.Dial("tcp", net.Nodes["edge"].SecureAddr, trusting(net.Nodes["edge"], name))
		return err == nil && conn.Close() == nil
	}
	scene.Equal(t, "before", fmt.Sprint(accepts("a.test"), accepts("b.test"), accepts("c.test")), "true true false")
	net.Reload("edge", certificates(t, "a.test", "c.test"))
	scene.Equal(t, "after", fmt.Sprint(accepts("a.test"), accepts("b.test"), accepts("c.test")), "true false true")
}

func TestEdgeFailsOverToAnotherIngress(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).Handle("*", scene.Version("any", 2*C))
	net := scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core")
	edge := net.Edge("edge", []string{"paris", "lyon"})
	for i := range 40 {
		if i == 30 {
			scene.Equal(
				t,
				"both are used",
				net.Nodes["paris"].Metric("http_requests_total")*net.Nodes["lyon"].Metric("http_requests_total") > 0,
				true,
			)
			net.Nodes["lyon"].Close()
		}
		edge.Get(fmt.Sprint("/", i)).HasBody(scene.Bytes("any", 2*C))
	}
}
