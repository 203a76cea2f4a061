package integration

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

// pebble starts an authority that checks challenges at an address, and returns the config that names it.
func pebble(t *testing.T, checks string, validSeconds int) config.ACME {
	slow(t)
	dir, authority, dns := t.TempDir(), scene.FreeAddr(t), scene.FreeAddr(t)
	_, port, _ := strings.Cut(checks, ":")
	writeCertificate(t, dir, "localhost")
	scene.Spawn(t, dir, "pebble-challtestsrv", "-dns01", dns, "-http01", "", "-https01", "", "-tlsalpn01", "",
		"-management", scene.FreeAddr(t), "-defaultIPv6", "")
	scene.Listening(t, dns)
	settings := scene.Write(t, dir, "pebble.json", fmt.Sprintf(`{"pebble": {"listenAddress": %q, "certificate": "cert",
		"privateKey": "key", "httpPort": 1, "tlsPort": %s, "certificateValidityPeriod": %d}}`, authority, port, validSeconds))
	scene.Spawn(
		t,
		dir,
		"env",
		"PEBBLE_VA_NOSLEEP=1",
		"PEBBLE_WFE_NONCEREJECT=0",
		scene.Need(t, "pebble"),
		"-dnsserver",
		dns,
		"-config",
		settings,
	)
	scene.Listening(t, authority)
	return config.ACME{
		Directory: "https://" + strings.Replace(
			authority,
			"127.0.0.1",
			"localhost",
			1,
		) + "/dir",
		CAFile: units.Path(dir + "/cert"),
	}
}

func ordering(t *testing.T, authority config.ACME, address string) scene.Adjust {
	dir := t.TempDir()
	return func(c *config.Config) {
		c.ACME, c.ACMEHosts = authority, []site.Pattern{scene.Host}
		c.ListenTLS, c.DataDir, c.Disk = units.Address(address), units.Path(dir), 0
	}
}

// presented returns the certificate that a client of TLS 1.3 alone gets, or nil.
func presented(address string) *x509.Certificate {
	conn, err := tls.Dial(
		"tcp",
		address,
		&tls.Config{ServerName: scene.Host, InsecureSkipVerify: true, MinVersion: tls.VersionTLS13},
	)
	if err != nil {
		return nil
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0]
}

func TestEdgeGetsAndRenewsACertificate(t *testing.T) {
	t.Parallel()
	edge := scene.FreeAddr(t)
	authority := pebble(t, edge, 15)
	origin, net := simple(t)
	origin.Handle("/", scene.Text(200, "a page"))
	net.Edge("edge", []string{"ingress"}, ordering(t, authority, edge))
	serials := map[string]bool{}
	scene.Eventually(t, "a second certificate", func() bool {
		if leaf := presented(edge); leaf != nil {
			scene.Must(t, leaf.VerifyHostname(scene.Host))
			scene.Contains(t, leaf.Issuer.CommonName, "Pebble")
			scene.Equal(t, "its key", leaf.PublicKeyAlgorithm, x509.ECDSA)
			serials[leaf.SerialNumber.String()] = true
		}
		return len(serials) == 2
	})
	_, port, _ := strings.Cut(edge, ":")
	openBrowser(
		t,
		"https://"+scene.Host+":"+port+"/",
	).sees(`location.protocol === "https:" && document.body.textContent.includes("page")`)
}

func TestEdgesBehindOneNameShareChallengeAndCertificate(t *testing.T) {
	t.Parallel()
	reached, other := scene.FreeAddr(t), scene.FreeAddr(t)
	authority := pebble(t, reached, 3600)
	_, net := simple(t)
	net.Edge(
		"reached",
		[]string{"ingress"},
		ordering(t, authority, reached),
		func(c *config.Config) { c.ACMEHosts = nil },
	)
	net.Edge("other", []string{"ingress"}, ordering(t, authority, other))
	scene.Eventually(t, "a certificate, by the other edge's answer", func() bool { return presented(other) != nil })
	net.Reload("reached", func(c *config.Config) { c.ACMEHosts = []site.Pattern{scene.Host} })
	scene.Eventually(t, "a certificate at both", func() bool { return presented(reached) != nil })
	scene.Equal(t, "they share it", presented(reached).Equal(presented(other)), true)

	net.Nodes["nrs"].Close()
	net.Nodes["other"].Close()
	net.Start("other")
	scene.Equal(t, "it outlasts a restart", presented(reached).Equal(presented(other)), true)
}

func TestNodeWithoutACertificateUsesItsFileOrSaysSo(t *testing.T) {
	t.Parallel()
	down := config.ACME{Directory: "https://" + scene.FreeAddr(t)}
	_, net := simple(t)
	net.Edge("bare", []string{"ingress"}, ordering(t, down, "127.0.0.1:0"))
	scene.Contains(t, fmt.Sprint(net.Nodes["bare"].Ready()), "no certificate")
	net.Edge("filed", []string{"ingress"}, certificates(t, scene.Host), ordering(t, down, "127.0.0.1:0"))
	scene.Must(t, net.Nodes["filed"].Ready())
	scene.Equal(t, "the file is used", presented(net.Nodes["filed"].SecureAddr) != nil, true)
}
