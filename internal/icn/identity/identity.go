// Package identity lets an authority vouch for each node's name, role and
// storage, and take that back. It knows nothing of what nodes then do.
package identity

import (
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/transport"
)

// Role is what a node may do.
type Role string

// The roles.
const (
	Ingress Role = "ingress"
	Egress  Role = "egress"
	Router  Role = "router"
	NRS     Role = "nrs"
	Edge    Role = "edge"
	// Node is all of ingress, router, egress and NRS.
	Node Role = "node"
)

// scheme marks the URI that holds a certificate's role and storage, and is the version of that format.
const scheme = "iecdn1"

// Identity is what a certificate says of a node. The zero value is an anonymous
// node, which may do anything in a network that lets it in.
type Identity struct {
	Name    transport.NodeName
	Role    Role
	Storage units.Size
	Expires time.Time

	serial string
	key    ed25519.PublicKey
}

// Anonymous reports whether the node has shown no identity.
func (i Identity) Anonymous() bool { return i.Name == "" }

// Same reports whether two identities are from one certificate.
func (i Identity) Same(other Identity) bool { return i.serial == other.serial }

// Allows returns why the node must not act under a name, in a role, or with so much storage.
func (i Identity) Allows(name transport.NodeName, role Role, storage int64) error {
	switch {
	case i.Anonymous():
		return nil
	case name != i.Name:
		return fmt.Errorf("%q speaks for %q", i.Name, name)
	case role != i.Role:
		return fmt.Errorf("%q poses as %q, but its identity is for the role %s", i.Name, role, i.Role)
	case storage > int64(i.Storage):
		return fmt.Errorf("%q announces %s of storage, but its identity allows %s",
			i.Name, units.Size(storage), i.Storage)
	}
	return nil
}

// May returns why the node must not do what only some roles do.
func (i Identity) May(what string, roles ...Role) error {
	if i.Anonymous() || slices.Contains(roles, i.Role) {
		return nil
	}
	return fmt.Errorf("%q has the role %s, which may not %s", i.Name, i.Role, what)
}

func (i Identity) uri() *url.URL {
	return &url.URL{Scheme: scheme, Opaque: string(i.Role), RawQuery: fmt.Sprint("storage=", int64(i.Storage))}
}

func identityOf(c *x509.Certificate) (Identity, error) {
	key, isEd25519 := c.PublicKey.(ed25519.PublicKey)
	if !isEd25519 || len(c.URIs) != 1 || c.URIs[0].Scheme != scheme || c.Subject.CommonName == "" {
		return Identity{}, errors.New("the certificate is no node's identity, or is of a later format")
	}
	storage, err := strconv.ParseInt(c.URIs[0].Query().Get("storage"), 10, 64)
	if err != nil {
		return Identity{}, errors.New("the certificate states no storage")
	}
	return Identity{
		Name: transport.NodeName(c.Subject.CommonName), Role: Role(c.URIs[0].Opaque), Storage: units.Size(storage),
		Expires: c.NotAfter, serial: c.SerialNumber.String(), key: key,
	}, nil
}

// ValidName reports whether a node may have a name.
func ValidName(name transport.NodeName) bool {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	return name != "" && len(name) <= transport.MaxNodeName && strings.Trim(string(name), letters) == ""
}
