package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/demo"
)

func demoServer() *http.Server {
	return &http.Server{Handler: demo.Handler(), ReadHeaderTimeout: 15 * time.Second, IdleTimeout: 75 * time.Second}
}

func demoCommand() *cobra.Command {
	listen := units.Address("127.0.0.1:8000")
	cmd := &cobra.Command{
		Use: "demo-origin", Short: "Serve the demo site, as an origin for trying out a network", Args: cobra.NoArgs,
		Example: "  iecdn demo-origin --listen :8000",
		RunE: func(*cobra.Command, []string) error {
			server := demoServer()
			server.Addr = string(listen)
			return server.ListenAndServe()
		},
	}
	cmd.Flags().Var(&listen, "listen", "address to serve on")
	return cmd
}

func demoTrafficCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "demo-traffic URL...",
		Short:   "Visit the demo site through some ingresses or edges, so that there are figures",
		Args:    cobra.MinimumNArgs(1),
		Example: "  iecdn demo-traffic --for 1m http://127.0.0.1:8080",
	}
	length := cmd.Flags().Duration("for", time.Hour, "when to stop")
	cmd.Run = func(cmd *cobra.Command, servers []string) {
		ctx, cancel := context.WithTimeout(cmd.Context(), *length)
		defer cancel()
		demo.Visit(ctx, servers, func(err error) { fmt.Fprintln(os.Stderr, "iecdn:", err) })
	}
	return cmd
}
