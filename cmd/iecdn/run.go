package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/ops/admin"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/logs"
	"github.com/iecdn/iecdn/internal/ops/node"
)

// running is a node, or the network of "up".
type running interface {
	admin.Subject
	Reload(*config.Config) error
	Drain(context.Context)
	Close()
}

// starter starts what a config describes, and announces it.
type starter func(ctx context.Context, host node.Host, c *config.Config, adminAddr string) (running, error)

func roleCommand(role config.Role, short string) *cobra.Command {
	source := config.Source{Role: role, Env: os.LookupEnv}
	cmd := &cobra.Command{
		Use: string(role) + " --config FILE", Short: short, Args: cobra.NoArgs,
		Long:    short + ".\n\nSIGHUP reloads the file. SIGTERM drains and stops.",
		Example: fmt.Sprintf("  iecdn %s --config /etc/iecdn/%[1]s.yaml\n  IECDN_LOG_LEVEL=debug iecdn %[1]s --config %[1]s.yaml", role),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd.Context(), source, func(_ context.Context, host node.Host, c *config.Config, adminAddr string) (running, error) {
				n, err := node.Start(host, c)
				if err != nil {
					return nil, err
				}
				host.Log.Info().Str("node", c.Name).Str("role", string(role)).Str("listen", n.Addr).Str("admin", adminAddr).Msg("started")
				return n, nil
			})
		},
	}
	cmd.Flags().StringVarP(&source.Path, "config", "c", "", "YAML `file` to load")
	return cmd
}

// run serves until a signal says to stop.
func run(ctx context.Context, source config.Source, start starter) error {
	c, err := config.Load(source)
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	signal.Ignore(syscall.SIGPIPE) // a closed log must not stop the traffic
	log := logs.Open(os.Stderr, c.Log)
	defer log.Close()
	defer tuneRuntime(c)()
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	server, err := admin.Listen(c.Admin, c.Secrets.AdminToken)
	if err != nil {
		return err
	}
	defer server.Close()
	subject, err := start(ctx, node.Host{Log: log, Registry: registry}, c, server.Addr())
	if err != nil {
		return err
	}
	defer subject.Close()
	server.Serve(subject, admin.Options{Metrics: registry, Log: log, Profiles: c.Pprof})

	for <-signals == syscall.SIGHUP {
		next, fixed, err := reload(source, c, subject)
		if err != nil {
			log.Error().Err(err).Msg("reload failed; the old config stays")
			continue
		}
		if c = next; len(fixed) > 0 {
			log.Warn().Strs("keys", fixed).Msg("these keys change only with a restart")
		}
		log.Configure(c.Log)
		server.SetToken(c.Secrets.AdminToken)
		log.Info().Msg("reloaded")
	}
	log.Info().Stringer("within", c.DrainTimeout).Msg("draining; signal again to stop at once")
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, c.DrainTimeout)
	defer cancel()
	subject.Drain(ctx)
	return nil
}

func reload(source config.Source, old *config.Config, subject running) (c *config.Config, fixed []string, err error) {
	if c, err = config.Load(source); err != nil {
		return nil, nil, err
	}
	if fixed = c.KeepFixed(old); !c.Admin.Loopback() && c.Secrets.AdminToken == "" {
		return nil, nil, fmt.Errorf("admin still listens on %s, so it needs its token", c.Admin)
	}
	if err = subject.Reload(c); err != nil {
		_ = subject.Reload(old) // undo the parts that took the new one
	}
	return c, fixed, err
}
