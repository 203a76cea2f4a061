package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/node"
	"github.com/iecdn/iecdn/internal/ops/service"
)

func nodeFlags(c *config.Config) *pflag.FlagSet {
	f := pflag.NewFlagSet("node", pflag.ContinueOnError)
	f.SortFlags = false
	f.Var(&c.Listen, "listen", "address for HTTP")
	f.Var(&c.Admin, "admin", "address of the status page, metrics, purge and trace")
	f.Var(&c.Cache, "cache", "memory for bodies")
	f.StringVar((*string)(&c.DataDir), "data-dir", string(c.DataDir),
		"keep the cache and purges in this `dir` across restarts")
	f.Var(&c.Disk, "disk", "disk space for the cache under --data-dir")
	return f
}

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "node",
		Short: "Run a cache, alone or as one of several like machines",
		Args:  cobra.NoArgs,
		Long: "Run an ingress, a router, an egress and the NRS as one node.\n" +
			"Nodes that list each other as peers act as one cache.\n" +
			"Without --origin or sites in --config, serve a built-in demo site.\n\n" +
			"SIGHUP reloads the file. SIGTERM drains and stops.",
		Example: "  iecdn node --origin https://origin.example.com --cache 2GiB\n" +
			"  iecdn node --config /etc/iecdn/node.yaml",
	}
	runsLocally(cmd, config.Node, nodeFlags,
		func(o *originFlag) service.Starter { return (&combined{originFlag: o}).start })
	return cmd
}

// combined is a node, with what the command adds to its config.
type combined struct {
	*node.Node
	*originFlag
}

func (n *combined) start(host node.Host, c *config.Config, adminAddr string) (_ service.Subject, err error) {
	if n.origin.Host == "" && len(c.Sites) == 0 && len(c.Peers) > 0 {
		return nil, errors.New(`a node with "peers" needs "sites" or --origin`)
	}
	if err := n.startDemo(c); err != nil {
		return nil, err
	}
	n.Node, err = node.Start(host, n.withSite(c))
	if err != nil {
		return nil, err
	}
	n.LogStart(adminAddr)
	if len(c.Sites) == 0 {
		const text = "IECDN is up.\n\n  node     http://%s\n  admin    http://%s\n%s"
		fmt.Printf(text, node.Reachable(n.Addr), node.Reachable(adminAddr), n.invitation(c, n.Addr))
	}
	return n, nil
}

func (n *combined) Reload(c *config.Config) error { return n.Node.Reload(n.withSite(c)) }

func (n *combined) Close() {
	n.Node.Close()
	n.stopDemo()
}
