package cdnedge

import (
	"golang.org/x/crypto/acme"

	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/transport"
)

// Secure serves HTTPS on one port number: HTTP/1.1 and HTTP/2 on TCP, and HTTP/3 on UDP.
type Secure struct {
	certificates atomic.Pointer[[]tls.Certificate]
	issuer       atomic.Pointer[Issuer]
	h1           *http1.Server
	h2           *http.Server
	h3           *http3.Server
	udp          net.PacketConn
	wg           sync.WaitGroup
}

// ListenSecure starts serving.
func ListenSecure(
	address string,
	gateway *front.Gateway,
	options http1.Options,
	certificates []tls.Certificate,
) (*Secure, error) {
	tcp, udp, err := transport.ListenBoth(address)
	if err != nil {
		return nil, err
	}
	s := &Secure{udp: udp}
	s.SetCertificates(certificates)
	_, port, _ := net.SplitHostPort(tcp.Addr().String())
	options.Timeouts = options.Timeouts.OrDefaults()
	options.AltSvc = fmt.Sprintf(`h3=":%s"; ma=86400`, port)
	options.TLS = &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: s.certificate,
		NextProtos:     []string{"h2", "http/1.1", acme.ALPNProto},
	}
	handler := adapter{gateway, options}
	const maxHead = message.MaxTarget + 2*message.MaxHeader

	handoff := newHandoff(tcp.Addr())
	options.H2 = handoff.serve
	s.h2 = &http.Server{
		Handler: handler, MaxHeaderBytes: maxHead, ConnState: handoff.changed, ErrorLog: log.New(io.Discard, "", 0),
		IdleTimeout: options.Timeouts.Idle, ReadHeaderTimeout: options.Timeouts.Head,
		HTTP2: &http.HTTP2Config{WriteByteTimeout: options.Timeouts.Stall},
	}
	var open atomic.Int64
	s.h3 = &http3.Server{
		Handler:        handler,
		MaxHeaderBytes: maxHead,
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
	s.wg.Go(func() { _ = s.h2.Serve(handoff) })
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

// certificate picks by SNI. The first certificate is for all other names.
func (s *Secure) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if issuer := s.issuer.Load(); issuer != nil && (*issuer).Covers(hello.ServerName) {
		return (*issuer).GetCertificate(hello)
	}
	certificates := *s.certificates.Load()
	if len(certificates) == 0 {
		return nil, errors.New("no certificate")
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
	wg.Go(func() { _ = s.h2.Shutdown(ctx) })
	wg.Go(func() { _ = s.h3.Shutdown(ctx) })
	s.h1.Drain(ctx)
	wg.Wait()
}

// Close ends all connections.
func (s *Secure) Close() {
	_ = s.h2.Close()
	_ = s.h3.Close()
	s.h1.Close()
	_ = s.udp.Close()
	s.wg.Wait()
}

// handoff is the listener through which net/http gets the HTTP/2 connections.
type handoff struct {
	addr   net.Addr
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once

	mu   sync.Mutex
	done map[net.Conn]chan struct{}
}

func newHandoff(addr net.Addr) *handoff {
	return &handoff{
		addr:   addr,
		conns:  make(chan net.Conn),
		closed: make(chan struct{}),
		done:   make(map[net.Conn]chan struct{}),
	}
}

func (h *handoff) serve(c *tls.Conn) {
	done := make(chan struct{})
	h.mu.Lock()
	h.done[c] = done
	h.mu.Unlock()
	select {
	case h.conns <- c:
		<-done
	case <-h.closed:
		h.changed(c, http.StateClosed)
	}
}

func (h *handoff) changed(c net.Conn, state http.ConnState) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if done := h.done[c]; done != nil && state == http.StateClosed {
		close(done)
		delete(h.done, c)
	}
}

func (h *handoff) Accept() (net.Conn, error) {
	select {
	case c := <-h.conns:
		return c, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handoff) Addr() net.Addr { return h.addr }

func (h *handoff) Close() error {
	h.once.Do(func() { close(h.closed) })
	return nil
}
