package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn"
)

// running is a node, or the network of "up".
type running interface {
	Reload() error
	Drain(context.Context)
	Close()
}

func roleCommand(role iecdn.Role, short string) *cobra.Command {
	const example = "  iecdn %s --config /etc/iecdn/%[1]s.yaml\n  IECDN_LOG_LEVEL=debug iecdn %[1]s --config %[1]s.yaml"
	options := iecdn.Options{Role: role, Variables: os.LookupEnv, OwnsProcess: true}
	cmd := &cobra.Command{
		Use: string(role) + " --config FILE", Short: short, Args: cobra.NoArgs,
		Long:    short + ".\n\nSIGHUP reloads the file. SIGTERM drains and stops.",
		Example: fmt.Sprintf(example, role),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd.Context(), func() (running, error) { return iecdn.Start(options) })
		},
	}
	cmd.Flags().StringVarP(&options.ConfigFile, "config", "c", "", "YAML `file` to load")
	return cmd
}

// run serves until a signal says to stop.
func run(ctx context.Context, start func() (running, error)) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	signal.Ignore(syscall.SIGPIPE) // a closed log must not stop the traffic
	subject, err := start()
	if err != nil {
		return err
	}
	defer subject.Close()
	for <-signals == syscall.SIGHUP {
		_ = subject.Reload() // it logs how that went
	}
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	subject.Drain(ctx)
	return nil
}
