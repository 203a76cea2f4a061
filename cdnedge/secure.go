package cdnedge

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/crypto/acme"

	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/http2"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/transport"
)

// Secure serves HTTPS on one port number: HTTP/1.1 and HTTP/2 on TCP, and HTTP/3 on UDP.
type Secure struct {
	certificates atomic.Pointer[[]tls.Certificate]
	issuer       atomic.Pointer[Issuer]
	h1           *http1.Server
	h3           *http3.Server
	udp          net.PacketConn
	wg           sync.WaitGroup
}

// ListenSecure starts serving.
func ListenSecure(
	address string, gateway *front.Gateway, options http1.Options, certificates []tls.Certificate,
) (*Secure, error) {
	tcp, udp, err := transport.ListenBoth(address)
	if err != nil {
		return nil, err
	}
	s := &Secure{udp: udp}
	s.SetCertificates(certificates)
	options.Timeouts = options.Timeouts.OrDefaults()
	options.OffersH3 = true
	options.TLS = &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: s.certificate,
		NextProtos:     []string{"h2", "http/1.1", acme.ALPNProto},
	}
	handler := adapter{gateway, options}

	options.H2 = http2.NewServer(gateway, options.Timeouts).Serve
	var open atomic.Int64
	s.h3 = &http3.Server{
		Handler:        handler,
		MaxHeaderBytes: message.MaxDecodedHead,
		IdleTimeout:    options.Timeouts.Idle,
		TLSConfig:      http3.ConfigureTLSConfig(options.TLS),
		QUICConfig:     &quic.Config{MaxIncomingStreams: 250}, // and no 0-RTT, which can be replayed
		ConnContext: func(ctx context.Context, c *quic.Conn) context.Context {
			context.AfterFunc(c.Context(), func() { open.Add(-1) })
			if open.Add(1) > int64(cmp.Or(options.MaxConnections, http1.DefaultMaxConnections)) {
				_ = c.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad), "too many connections")
			}
			return ctx
		},
	}
	s.wg.Go(func() { _ = s.h3.Serve(udp) })
	s.h1 = http1.Serve(tcp, gateway, options)
	return s, nil
}

// SetCertificates replaces the certificates for handshakes from now on.
func (s *Secure) SetCertificates(certificates []tls.Certificate) { s.certificates.Store(&certificates) }

// Issuer gets certificates for some names by itself.
type Issuer interface {
	Covers(name string) bool
	GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error)
}

// SetIssuer has an issuer answer for the names that it covers.
func (s *Secure) SetIssuer(issuer Issuer) { s.issuer.Store(&issuer) }

// certificate picks by SNI: the issuer's if it has one, and else a configured one.
// The first of those is for all other names.
func (s *Secure) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	missing := errors.New("no certificate")
	if issuer := s.issuer.Load(); issuer != nil && (*issuer).Covers(hello.ServerName) {
		issued, err := (*issuer).GetCertificate(hello)
		if err == nil {
			return issued, nil
		}
		missing = err
	}
	certificates := *s.certificates.Load()
	if len(certificates) == 0 {
		return nil, missing
	}
	for i := range certificates {
		if hello.SupportsCertificate(&certificates[i]) == nil {
			return &certificates[i], nil
		}
	}
	return &certificates[0], nil
}

// Addr returns the listening address.
func (s *Secure) Addr() string { return s.h1.Addr() }

// Drain stops accepting, and waits for the requests in progress or the end of ctx.
func (s *Secure) Drain(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { _ = s.h3.Shutdown(ctx) })
	s.h1.Drain(ctx)
	wg.Wait()
}

// Close ends all connections.
func (s *Secure) Close() {
	_ = s.h3.Close()
	s.h1.Close()
	_ = s.udp.Close()
	s.wg.Wait()
}
