// Package admin serves a process's operator routes: health, metrics and purge.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/iecdn/iecdn/internal/purge"
	"github.com/iecdn/iecdn/internal/purgefeed"
	"github.com/iecdn/iecdn/internal/site"
	"github.com/iecdn/iecdn/internal/units"
)

const maxConnections = 256

// Subject is the node, or network, that the routes are about.
type Subject interface {
	Ready() error
	Sites() site.Table
	Purge(ctx context.Context, entries []purge.Entry) (purgefeed.Result, error)
}

// Server serves the routes.
type Server struct {
	listener net.Listener
	server   http.Server
	token    atomic.Pointer[string]
	done     chan struct{}
}

// Listen binds the address. Nothing is answered until Serve.
func Listen(address units.Address, token string) (*Server, error) {
	listener, err := net.Listen("tcp", string(address))
	if err != nil {
		return nil, fmt.Errorf("admin: %w", err)
	}
	s := &Server{listener: netutil.LimitListener(listener, maxConnections)}
	s.SetToken(token)
	return s, nil
}

// SetToken replaces the bearer token. Without one, only requests addressed to
// loopback are served.
func (s *Server) SetToken(token string) { s.token.Store(&token) }

// Addr returns the listening address.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Serve starts answering.
func (s *Server) Serve(subject Subject, metrics prometheus.Gatherer, profiles bool) {
	guarded := http.NewServeMux()
	if profiles {
		guarded.HandleFunc("GET /debug/pprof/", pprof.Index)
		guarded.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		guarded.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	guarded.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	guarded.Handle("POST /purge", purgeHandler{subject})
	guarded.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintln(w, "iecdn admin\n\nGET  /healthz\nGET  /readyz\nGET  /metrics\nPOST /purge")
	})
	open := http.NewServeMux()
	open.Handle("/", s.guard(http.NewCrossOriginProtection().Handler(guarded)))
	open.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	open.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := subject.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	})
	s.server.Handler, s.server.ReadTimeout, s.server.WriteTimeout, s.done = open, 30*time.Second, time.Minute, make(chan struct{})
	go func() {
		defer close(s.done)
		_ = s.server.Serve(s.listener) // ends with Close
	}()
}

func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := *s.token.Load()
		given, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		want, got := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
		host := units.Address(r.Host)
		if _, _, err := net.SplitHostPort(r.Host); err != nil {
			host += ":80"
		}
		switch {
		case token != "" && subtle.ConstantTimeCompare(want[:], got[:]) != 1:
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "this route needs the admin token as Authorization: Bearer", http.StatusUnauthorized)
		case token == "" && !host.Loopback(): // a web page can point its own name at loopback
			http.Error(w, "without a token, admin answers only to localhost", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// Close stops answering.
func (s *Server) Close() {
	_ = s.server.Close()
	if _ = s.listener.Close(); s.done != nil {
		<-s.done
	}
}
