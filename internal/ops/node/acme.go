package node

import (
	"crypto/tls"
	"errors"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"github.com/iecdn/iecdn/cdnedge"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/site"
)

// acmeRetry is how often a certificate that could not be had is asked for again.
const acmeRetry = 10 * time.Minute

// issuer gets and renews certificates by ACME, with the TLS-ALPN-01 challenge.
type issuer struct {
	autocert.Manager
	hosts   atomic.Pointer[[]site.Pattern]
	changed env.Event
}

func (i *issuer) Covers(name string) bool {
	return slices.Contains(*i.hosts.Load(), site.Pattern(strings.ToLower(name)))
}

func (n *Node) startACME(c *config.Config, secure *cdnedge.Secure) error {
	roots, err := origin.LoadCA(c.ACME.CAFile)
	if err != nil {
		return err
	}
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots},
	}}
	i := new(issuer)
	i.Prompt, i.Email = autocert.AcceptTOS, c.ACME.Email
	i.Client = &acme.Client{DirectoryURL: c.ACME.Directory, HTTPClient: client}
	i.Cache = autocert.DirCache(filepath.Join(string(c.DataDir), "acme"))
	i.hosts.Store(&c.ACMEHosts)
	secure.SetIssuer(i)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		i.hosts.Store(&c.ACMEHosts)
		i.changed.Fire()
		return nil
	})
	go n.fetchCertificates(i) // ends with the node, or after the order that it is waiting for
	return nil
}

// fetchCertificates gets each certificate before a client needs it. The manager renews them from then on.
func (n *Node) fetchCertificates(i *issuer) {
	for {
		changed := i.changed.Next()
		for _, host := range *i.hosts.Load() {
			hello := &tls.ClientHelloInfo{
				ServerName: string(host), CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256},
			}
			certificate, err := i.GetCertificate(hello)
			if err == nil &&
				time.Until(certificate.Leaf.NotAfter) < certificate.Leaf.NotAfter.Sub(certificate.Leaf.NotBefore)/6 {
				err = errors.New("it is overdue for renewal")
			}
			if err != nil {
				n.env.Log.Warn().Str("host", string(host)).Err(err).Msg("can't get a certificate by ACME")
			}
		}
		select {
		case <-changed:
		case <-time.After(acmeRetry):
		case <-n.env.Lifetime.Done():
			return
		}
	}
}
