// Package service runs what a config describes, together with its log, metrics
// and admin port. It knows nothing of flags or signals.
package service

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/iecdn/iecdn/internal/ops/admin"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/logs"
	"github.com/iecdn/iecdn/internal/ops/node"
)

// Subject is a node, or the network of "up".
type Subject interface {
	admin.Subject
	Reload(*config.Config) error
	Drain(context.Context)
	Close()
}

// Starter starts what a config describes, and announces it.
type Starter func(host node.Host, c *config.Config, adminAddr string) (Subject, error)

// Options say where a service gets its config and puts its log.
type Options struct {
	Source config.Source
	Log    io.Writer
	// OwnsProcess fits the Go runtime to the config's budgets.
	OwnsProcess bool
}

// Service is a running subject.
type Service struct {
	source  config.Source
	log     *logs.Log
	admin   *admin.Server
	subject Subject

	mu     sync.Mutex
	config *config.Config
	closes []func()
}

// Start loads the config, and returns when the subject listens.
func Start(options Options, start Starter) (*Service, error) {
	c, err := config.Load(options.Source)
	if err != nil {
		return nil, err
	}
	s := &Service{source: options.Source, config: c, log: logs.Open(options.Log, c.Log)}
	s.closes = append(s.closes, s.log.Close)
	s.logWarnings()
	if options.OwnsProcess {
		s.closes = append(s.closes, tuneRuntime(c))
	}
	if err := s.serve(start); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Service) logWarnings() {
	for _, warning := range s.config.Warnings {
		s.log.Warn().Str("setting", warning).Msg("a setting does not do what it seems to")
	}
}

func (s *Service) serve(start Starter) (err error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.admin, err = admin.Listen(s.config.Admin, s.config.Secrets.AdminToken)
	if err != nil {
		return err
	}
	s.closes = append(s.closes, s.admin.Close)
	s.subject, err = start(node.Host{Log: s.log, Registry: registry}, s.config, s.admin.Addr())
	if err != nil {
		return err
	}
	s.closes = append(s.closes, s.subject.Close)
	s.admin.Serve(s.subject, admin.Options{Metrics: registry, Log: s.log, Profiles: s.config.Pprof})
	return nil
}

// AdminAddr returns the address of the admin port.
func (s *Service) AdminAddr() string { return s.admin.Addr() }

// Reload reads the config and its secrets again, and logs how that went. After an error the old config stays.
func (s *Service) Reload() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.reload(); err != nil {
		s.log.Error().Err(err).Msg("reload failed; the old config stays")
		return err
	}
	s.log.Configure(s.config.Log)
	s.admin.SetToken(s.config.Secrets.AdminToken)
	s.logWarnings()
	s.log.Info().Msg("reloaded")
	return nil
}

func (s *Service) reload() error {
	next, err := config.Load(s.source)
	if err != nil {
		return err
	}
	fixed := next.KeepFixed(s.config)
	if !next.Admin.Loopback() && next.Secrets.AdminToken == "" {
		return fmt.Errorf("admin still listens on %s, so it needs its token", next.Admin)
	}
	if err := s.subject.Reload(next); err != nil {
		_ = s.subject.Reload(s.config) // undo the parts that took the new one
		return err
	}
	if len(fixed) > 0 {
		s.log.Warn().Strs("keys", fixed).Msg("these keys change only with a restart")
	}
	s.config = next
	return nil
}

// Drain turns new work away, and waits for the rest, the config's drain_timeout or the end of ctx.
func (s *Service) Drain(ctx context.Context) {
	s.mu.Lock()
	limit := s.config.DrainTimeout
	s.mu.Unlock()
	s.log.Info().Stringer("within", limit).Msg("draining; signal again to stop at once")
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	s.subject.Drain(ctx)
}

// Close stops everything at once.
func (s *Service) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, stop := range slices.Backward(s.closes) {
		stop()
	}
	s.closes = nil
}
