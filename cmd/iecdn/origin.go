package main

import (
	"fmt"
	"net"
	"net/http"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/node"
	"github.com/iecdn/iecdn/internal/ops/service"
	"github.com/iecdn/iecdn/internal/web/site"
)

// runsLocally gives a command the flags --origin and --config, and those that set keys of its role's config.
func runsLocally(
	cmd *cobra.Command, role config.Role,
	flags func(*config.Config) *pflag.FlagSet, starter func(*originFlag) service.Starter,
) {
	source := config.Source{Role: role, Env: os.LookupEnv}
	source.Flags = func(c *config.Config) {
		own := flags(c)
		cmd.Flags().Visit(func(given *pflag.Flag) {
			if size, ok := given.Value.(*units.Size); ok {
				_ = own.Set(given.Name, fmt.Sprint(int64(*size))) // String would round it
			} else if own.Lookup(given.Name) != nil {
				_ = own.Set(given.Name, given.Value.String()) // parsed once already
			}
		})
	}
	cmd.Flags().SortFlags = false
	url := cmd.Flags().String("origin", "", "`URL` of the origin for every Host")
	cmd.Flags().StringVarP(&source.Path, "config", "c", "", "YAML `file` to load; flags override it")
	cmd.Flags().AddFlagSet(flags(config.Default(role)))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		o := new(originFlag)
		if cmd.Flags().Changed("origin") {
			if err := o.origin.UnmarshalText([]byte(*url)); err != nil {
				return fmt.Errorf("--origin: %w", err)
			}
		}
		options := service.Options{Source: source, Log: os.Stderr, OwnsProcess: true}
		return run(cmd.Context(), func() (running, error) { return service.Start(options, starter(o)) })
	}
}

// originFlag is the origin of --origin, or else the demo site of a config without sites.
type originFlag struct {
	origin site.Origin
	demo   *http.Server
}

func (o *originFlag) startDemo(c *config.Config) error {
	if o.origin.Host != "" || len(c.Sites) > 0 {
		return nil
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	o.origin = site.Origin{Scheme: "http", Host: listener.Addr().String()}
	o.demo = demoServer()
	go func() { _ = o.demo.Serve(listener) }() // ends with stopDemo
	return nil
}

func (o *originFlag) stopDemo() {
	if o.demo != nil {
		_ = o.demo.Close()
	}
}

// withSite returns a copy of a config, in which every other host maps to the origin.
func (o *originFlag) withSite(loaded *config.Config) *config.Config {
	c := *loaded
	if o.origin.Host != "" && (o.demo == nil || len(c.Sites) == 0) {
		c.Sites = append(site.List{{Hosts: []site.Pattern{"*"}, Origins: []site.Origin{o.origin}}}, c.Sites...)
	}
	return &c
}

// invitation ends what a command prints at its start.
func (o *originFlag) invitation(c *config.Config, address string) string {
	origin, path := o.origin.String(), "/"
	if o.demo != nil {
		origin, path = "built-in demo", "/large.bin"
	} else if o.origin.Host == "" {
		origin = fmt.Sprintf("%d site(s) from the config", len(c.Sites))
	}
	const text = "  origin   %s\n\nRun this twice, and watch Cache-Status:\n\n" +
		"  curl -s -D - -o /dev/null http://%s%s\n\n"
	return fmt.Sprintf(text, origin, node.Reachable(address), path)
}
