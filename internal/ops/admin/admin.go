// Package admin serves a process's operator routes: status, health, metrics, purge and trace.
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

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/logs"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const maxConnections = 256

// Subject is the node, or network, that the routes are about.
type Subject interface {
	Name() transport.NodeName
	Ready() error
	Status(ctx context.Context) status.Network
	Trace(ctx context.Context, url string, header manifest.Header) (*trace.Report, error)
	Sites() site.Table
	Recover(ctx context.Context) error
	Purge(ctx context.Context, entries []purge.Entry) (purgefeed.Result, error)
}

// Options are the process's parts that the routes show.
type Options struct {
	Metrics prometheus.Gatherer
	Log     *logs.Log
	// Profiles adds /debug/pprof/.
	Profiles bool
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
func (s *Server) Serve(subject Subject, o Options) {
	guarded := http.NewServeMux()
	if o.Profiles {
		guarded.HandleFunc("GET /debug/pprof/", pprof.Index)
		guarded.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		guarded.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	guarded.Handle("GET /metrics", promhttp.HandlerFor(o.Metrics, promhttp.HandlerOpts{}))
	guarded.Handle("POST /purge", servePurge(subject))
	guarded.Handle("POST /recover", serveRecover(subject))
	guarded.Handle("POST /trace", serveTrace(subject))
	guarded.Handle("GET /status.json", serveStatus(subject, o))
	open := http.NewServeMux()
	open.Handle("/", s.guard(true, http.NewCrossOriginProtection().Handler(guarded)))
	for route, name := range map[string]string{"{$}": "status.html", "status.css": "status.css",
		"status.js": "status.js", "layout.js": "layout.js"} {
		open.Handle("GET /"+route, s.guard(false, servePage(name)))
	}
	open.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	open.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := subject.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	})
	s.server.Handler = open
	s.server.ReadTimeout = 30 * time.Second
	s.server.WriteTimeout = time.Minute
	s.done = make(chan struct{})
	go func() {
		defer close(s.done)
		_ = s.server.Serve(s.listener) // ends with Close
	}()
}

// guard lets the page itself, which holds no data, through without the token.
func (s *Server) guard(data bool, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := *s.token.Load()
		given, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		want := sha256.Sum256([]byte(token))
		got := sha256.Sum256([]byte(given))
		host := units.Address(r.Host)
		if _, _, err := net.SplitHostPort(r.Host); err != nil {
			host += ":80"
		}
		w.Header().Set("X-Content-Type-Options", "nosniff")
		switch from := r.Header.Get("Sec-Fetch-Site"); {
		case data && (from == "cross-site" || from == "same-site"):
			http.Error(w, "admin refuses requests from other sites", http.StatusForbidden)
		case data && token != "" && subtle.ConstantTimeCompare(want[:], got[:]) != 1:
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
	_ = s.listener.Close()
	if s.done != nil {
		<-s.done
	}
}
