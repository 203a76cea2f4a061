package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/ops/node"
	"github.com/iecdn/iecdn/internal/ops/service"
	"github.com/iecdn/iecdn/internal/web/site"
)

// upFlags defines the flags that set keys of a config.
func upFlags(c *config.Config) *pflag.FlagSet {
	f := pflag.NewFlagSet("up", pflag.ContinueOnError)
	f.SortFlags = false
	f.Var(&c.Listen, "listen", "address of the ingress; further ones take the next ports, and port 0 picks free ones")
	f.Var(&c.Admin, "admin", "address of the status page, metrics, purge and trace")
	f.Var(&c.Edge, "edge", "also run an edge here, for HTTP and HTTPS with HTTP/2 and HTTP/3")
	f.IntVar(&c.Routers, "routers", c.Routers, "number of routers, in a chain")
	f.Var(&c.Transport, "transport", "what the faces run on")
	f.Var(&c.Cache, "cache", "the ingress's memory for bodies; 0 turns that cache off")
	f.Var(&c.RouterCache, "router-cache", "each router's memory")
	f.Var(&c.EgressCache, "egress-cache", "the egress's memory")
	f.StringVar((*string)(&c.DataDir), "data-dir", "", "keep caches, keys and purges in this `dir` across restarts")
	f.Var(&c.Disk, "disk", "disk space for each cache under --data-dir")
	f.StringVar(
		(*string)(&c.Topology),
		"topology",
		"",
		"run a topology instead of the chain: a `file`, abilene, path:N, tree:FANOUTxLEVELS or graph:N",
	)
	f.DurationVar(&c.Domain, "domain", 0, "with --topology, split it into resolution domains of this round trip")
	strategyFlags(f, &c.Strategy)
	return f
}

// strategyFlag sets one decision of a choice.
type strategyFlag struct {
	choice         *strategy.Choice
	decision, name string
}

func (f *strategyFlag) String() string { return f.name }
func (*strategyFlag) Type() string     { return "name" }

func (f *strategyFlag) Set(name string) error {
	f.name = name
	return f.choice.Set(f.decision, name)
}

func strategyFlags(f *pflag.FlagSet, choice *strategy.Choice) {
	d := choice.OrDefaults()
	for _, flag := range []*strategyFlag{
		{choice, "selection", string(d.Selection)}, {choice, "placement", string(d.Placement)},
		{choice, "discovery", string(d.Discovery)}, {choice, "eviction", string(d.Eviction)},
	} {
		f.Var(flag, flag.decision, strings.Join(strategy.Names()[flag.decision], ", "))
	}
}

func upCommand() *cobra.Command {
	source := config.Source{Role: config.Up, Env: os.LookupEnv}
	var originURL string
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Run a whole network in one process",
		Args:  cobra.NoArgs,
		Long: "Run an ingress, routers, an egress and the NRS in one process, joined by real faces on " +
			"loopback.\nWithout --origin or sites in --config, serve a built-in demo site.",
		Example: "  iecdn up\n  iecdn up --origin https://origin.example.com --listen :8080 --cache 2GiB\n  iecdn " +
			"up --config up.yaml --data-dir /var/lib/iecdn",
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&originURL, "origin", "", "`URL` of the origin for every Host")
	cmd.Flags().StringVarP(&source.Path, "config", "c", "", "YAML `file` to load; flags override it")
	cmd.Flags().AddFlagSet(upFlags(config.Default(config.Up)))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		u := new(up)
		if cmd.Flags().Changed("origin") {
			if err := u.origin.UnmarshalText([]byte(originURL)); err != nil {
				return fmt.Errorf("--origin: %w", err)
			}
		}
		source.Flags = func(c *config.Config) {
			own := upFlags(c)
			cmd.Flags().Visit(func(given *pflag.Flag) {
				if size, ok := given.Value.(*units.Size); ok {
					_ = own.Set(given.Name, fmt.Sprint(int64(*size))) // String would round it
				} else if own.Lookup(given.Name) != nil {
					_ = own.Set(given.Name, given.Value.String()) // parsed once already
				}
			})
		}
		options := service.Options{Source: source, Log: os.Stderr, OwnsProcess: true}
		return run(cmd.Context(), func() (running, error) { return service.Start(options, u.start) })
	}
	return cmd
}

// up is a network, with what the command adds to its config.
type up struct {
	*node.Network
	origin      site.Origin
	demo        *http.Server
	certificate []tls.Certificate
}

func (u *up) start(host node.Host, c *config.Config, adminAddr string) (_ service.Subject, err error) {
	if u.origin.Host == "" && len(c.Sites) == 0 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		u.origin = site.Origin{Scheme: "http", Host: listener.Addr().String()}
		u.demo = demoServer()
		go func() { _ = u.demo.Serve(listener) }() // ends with Close
	}
	if c.Edge != "" || c.ListenTLS != "" && len(c.ACMEHosts) == 0 {
		certificate, err := demo.Certificate("localhost")
		if err != nil {
			return nil, err
		}
		u.certificate = []tls.Certificate{certificate}
	}
	u.Network, err = node.Up(context.Background(), host, u.complete(c))
	if err != nil {
		return nil, err
	}
	u.announce(c, adminAddr)
	return u, nil
}

func (u *up) complete(loaded *config.Config) *config.Config {
	c := *loaded
	if u.origin.Host != "" && (u.demo == nil || len(c.Sites) == 0) {
		c.Sites = append(site.List{{Hosts: []site.Pattern{"*"}, Origins: []site.Origin{u.origin}}}, c.Sites...)
	}
	if len(c.Secrets.Certificates) == 0 {
		c.Secrets.Certificates = u.certificate
	}
	return &c
}

func (u *up) Reload(c *config.Config) error { return u.Network.Reload(u.complete(c)) }

func (u *up) Close() {
	u.Network.Close()
	if u.demo != nil {
		_ = u.demo.Close()
	}
}

func (u *up) announce(c *config.Config, adminAddr string) {
	origin, path := u.origin.String(), "/"
	if u.demo != nil {
		origin, path = "built-in demo", "/large.bin"
	} else if u.origin.Host == "" {
		origin = fmt.Sprintf("%d site(s) from the config", len(c.Sites))
	}
	text := fmt.Sprintf(
		"IECDN is up, with %s on %s faces.\n\n",
		cmp.Or(string(c.Topology), fmt.Sprint(c.Routers, " router(s)")),
		c.Transport,
	)
	for _, note := range u.Notes {
		text += "  note     " + note + "\n"
	}
	for _, n := range u.Ingresses {
		text += strings.TrimRight(
			fmt.Sprintf(
				"  ingress  http://%s  %s",
				node.Reachable(n.Addr),
				strings.TrimPrefix(strings.TrimPrefix(string(n.Name()), "ingress"), "."),
			),
			" ",
		) + "\n"
	}
	if u.SecureAddr != "" {
		text += fmt.Sprintf("  ingress  https://%s\n", node.Reachable(u.SecureAddr))
	}
	text += fmt.Sprintf("  admin    http://%s\n", node.Reachable(adminAddr))
	if u.Edge != nil {
		text += fmt.Sprintf("  edge     https://%s (and http:// on the same port)\n", node.Reachable(u.Edge.SecureAddr))
	}
	fmt.Printf(
		"%s  origin   %s\n\nRun this twice, and watch Cache-Status:\n\n  curl -s -D - -o /dev/null http://%s%s\n\n",
		text,
		origin,
		node.Reachable(u.Addr),
		path,
	)
}
