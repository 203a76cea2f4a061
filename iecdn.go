// Package iecdn runs IECDN's nodes inside another Go program. A node takes the
// same config file as the iecdn command, which docs/configuration.md describes.
package iecdn

import (
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/node"
	"github.com/iecdn/iecdn/internal/ops/service"
	"github.com/iecdn/iecdn/transport"
)

// Role is what a node does.
type Role string

// The roles.
const (
	Ingress Role = "ingress"
	Egress  Role = "egress"
	Router  Role = "router"
	NRS     Role = "nrs"
	Edge    Role = "edge"
	// Combined is "iecdn node": all of ingress, router, egress and NRS.
	Combined Role = "node"
)

// Options say what to start.
type Options struct {
	// Role may be empty if the file states one.
	Role Role
	// ConfigFile may be empty if Variables has all that the role needs.
	ConfigFile string
	// Variables looks up the IECDN_* variables that override the file, as os.LookupEnv does. It may be nil.
	Variables func(name string) (string, bool)
	// Log takes the node's log. Nil means standard error.
	Log io.Writer
	// OwnsProcess fits Go's memory limit and collector to the config. Set it if the program does little else.
	OwnsProcess bool
}

// Node is a running node. It is safe for concurrent use.
type Node struct {
	service *service.Service
	node    *node.Node
}

// Start returns when the node listens. It finds its neighbours in the background.
func Start(options Options) (*Node, error) {
	n := new(Node)
	source := config.Source{Role: config.Role(options.Role), Path: options.ConfigFile, Env: options.Variables}
	log := cmp.Or(options.Log, io.Writer(os.Stderr))
	var err error
	n.service, err = service.Start(service.Options{Source: source, Log: log, OwnsProcess: options.OwnsProcess}, n.start)
	if err != nil {
		return nil, err
	}
	return n, nil
}

func (n *Node) start(host node.Host, c *config.Config, adminAddr string) (_ service.Subject, err error) {
	n.node, err = node.Start(host, c)
	if err != nil {
		return nil, err
	}
	n.node.LogStart(adminAddr)
	return n.node, nil
}

// Addr returns the address that clients or neighbours dial.
func (n *Node) Addr() string { return n.node.Addr }

// AdminAddr returns the address of the status page, metrics and purges.
func (n *Node) AdminAddr() string { return n.service.AdminAddr() }

// Ready returns why the node should get no traffic, or nil.
func (n *Node) Ready() error { return n.node.Ready() }

// Reload reads the config again. After an error, the old one stays.
func (n *Node) Reload() error { return n.service.Reload() }

// Drain turns new work away, and waits for the rest, the config's drain_timeout or the end of ctx.
func (n *Node) Drain(ctx context.Context) { n.service.Drain(ctx) }

// Close stops the node at once.
func (n *Node) Close() { n.service.Close() }

// CreateKeys writes network.key and content.key into a directory. It overwrites nothing.
func CreateKeys(dir string) error {
	if err := keyfile.Create(filepath.Join(dir, "network.key"), keyfile.Network); err != nil {
		return err
	}
	return keyfile.Create(filepath.Join(dir, "content.key"), keyfile.Content)
}

// ReadNetworkKeys reads a network key file, for the packages transport and nrsclient.
func ReadNetworkKeys(path string) (*transport.Keyring, error) {
	stored, err := keyfile.Read(path, keyfile.Network)
	if err != nil {
		return nil, err
	}
	keys := make([]transport.Key, len(stored))
	for i, key := range stored {
		keys[i] = key
	}
	return transport.NewKeyring(keys...)
}
