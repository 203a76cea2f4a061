package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/ops/node"
	"github.com/iecdn/iecdn/internal/ops/service"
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
	f.StringVar((*string)(&c.DataDir), "data-dir", string(c.DataDir),
		"keep caches, keys and purges in this `dir` across restarts")
	f.Var(&c.Disk, "disk", "disk space for each cache under --data-dir")
	f.StringVar((*string)(&c.Topology), "topology", string(c.Topology),
		"run a topology instead of the chain: a `file`, abilene, path:N, tree:FANOUTxLEVELS or graph:N")
	f.DurationVar(&c.Domain, "domain", c.Domain, "with --topology, split it into resolution domains of this round trip")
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

	cmd := &cobra.Command{
		Use:   "up",
		Short: "Run a whole network in one process",
		Args:  cobra.NoArgs,
		Long: "Run an ingress, routers, an egress and the NRS in one process, joined by real faces on " +
			"loopback.\nWithout --origin or sites in --config, serve a built-in demo site.",
		Example: "  iecdn up\n  iecdn up --origin https://origin.example.com --listen :8080 --cache 2GiB\n  iecdn " +
			"up --config up.yaml --data-dir /var/lib/iecdn",
	}
	runsLocally(cmd, config.Up, upFlags, func(o *originFlag) service.Starter { return (&up{originFlag: o}).start })
	return cmd
}

// up is a network, with what the command adds to its config.
type up struct {
	*node.Network
	*originFlag
	certificate []tls.Certificate
}

func (u *up) start(host node.Host, c *config.Config, adminAddr string) (_ service.Subject, err error) {
	if err := u.startDemo(c); err != nil {
		return nil, err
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
	c := u.withSite(loaded)
	if len(c.Secrets.Certificates) == 0 {
		c.Secrets.Certificates = u.certificate
	}
	return c
}

func (u *up) Reload(c *config.Config) error { return u.Network.Reload(u.complete(c)) }

func (u *up) Close() {
	u.Network.Close()
	u.stopDemo()
}

func (u *up) announce(c *config.Config, adminAddr string) {

	text := fmt.Sprintf("IECDN is up, with %s on %s faces.\n\n",
		cmp.Or(string(c.Topology), fmt.Sprint(c.Routers, " router(s)")), c.Transport)
	for _, note := range u.Notes {
		text += "  note     " + note + "\n"
	}
	for _, n := range u.Ingresses {
		name := strings.TrimPrefix(strings.TrimPrefix(string(n.Name()), "ingress"), ".")
		text += strings.TrimRight(fmt.Sprintf("  ingress  http://%s  %s", node.Reachable(n.Addr), name), " ") + "\n"
	}
	if u.SecureAddr != "" {
		text += fmt.Sprintf("  ingress  https://%s\n", node.Reachable(u.SecureAddr))
	}
	text += fmt.Sprintf("  admin    http://%s\n", node.Reachable(adminAddr))
	if u.Edge != nil {
		text += fmt.Sprintf("  edge     https://%s (and http:// on the same port)\n", node.Reachable(u.Edge.SecureAddr))
	}
	fmt.Print(text, u.invitation(c, u.Addr))
}
