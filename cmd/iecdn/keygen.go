package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/transport"
)

type keygen struct {
	dir, step       string
	keep, authority bool
	issue, revoke   string
	role, valid     string
	storage         units.Size
}

func keygenCommand() *cobra.Command {
	k := new(keygen)
	cmd := &cobra.Command{
		Use:   "keygen [FILE]",
		Short: "Make or rotate the shared keys, or make an authority and issue or revoke identities",
		Args:  cobra.MaximumNArgs(1),
		Example: "  iecdn keygen --dir /etc/iecdn\n  iecdn keygen --rotate add content.key\n" +
			"  iecdn keygen --authority\n  iecdn keygen --issue paris --role router --storage 2TB\n" +
			"  iecdn keygen --revoke paris",
		RunE: func(_ *cobra.Command, args []string) error { return k.run(args) },
	}
	f := cmd.Flags()
	f.StringVar(&k.dir, "dir", ".", "where to write the new keys, or where the authority is")
	f.BoolVar(&k.keep, "if-missing", false, "leave existing keys as they are, instead of failing")
	f.StringVar(&k.step, "rotate", "", "`step` to take on FILE: add, promote or retire")
	f.BoolVar(&k.authority, "authority", false, "make authority.key, to keep safe, and authority.pem, for every node")
	f.StringVar(&k.issue, "issue", "", "write NAME.identity for the node of this `name`")
	f.StringVar(&k.role, "role", "", "that node's `role`")
	f.Var(&k.storage, "storage", "the most that a router may announce")
	f.StringVar(&k.valid, "valid", "365d", "`time` until the identity expires")
	f.StringVar(&k.revoke, "revoke", "", "list the identities of this `name` as revoked in authority.pem")
	cmd.MarkFlagsMutuallyExclusive("rotate", "authority", "issue", "revoke")
	cmd.MarkFlagsRequiredTogether("issue", "role")
	return cmd
}

func (k *keygen) run(args []string) error {
	issuer := identity.AuthorityDir(k.dir)
	switch {
	case (k.step == "") != (len(args) == 0):
		return errors.New("--rotate and a key file go together; new keys go into --dir")
	case k.step != "":
		return keyfile.Rotate(args[0], keyfile.Step(k.step))
	case k.role != "":
		return k.issueIdentity(issuer)
	case k.revoke != "":
		if err := issuer.Revoke(transport.NodeName(k.revoke)); err != nil {
			return err
		}
		fmt.Printf("wrote %s; give it to any one node, and reload that\n", issuer.Path(identity.PublicFile))
		return nil
	}
	if err := os.MkdirAll(k.dir, 0o700); err != nil {
		return err
	}
	if k.authority {
		return k.tell(issuer.Path(identity.PublicFile), issuer.Found())
	}
	for _, kind := range []keyfile.Kind{keyfile.Network, keyfile.Content} {
		path := filepath.Join(k.dir, string(kind)+".key")
		if err := k.tell(path, keyfile.Create(path, kind)); err != nil {
			return err
		}
	}
	return nil
}

// tell reports how the making of a file went.
func (k *keygen) tell(path string, err error) error {
	if err == nil {
		fmt.Println("wrote", path)
	} else if k.keep && errors.Is(err, os.ErrExist) {
		return nil
	}
	return err
}

func (k *keygen) issueIdentity(issuer identity.AuthorityDir) error {
	var role config.Role
	if role.UnmarshalText([]byte(k.role)) != nil || role == config.Up {
		return fmt.Errorf("--role %q is not node, ingress, egress, router, nrs or edge", k.role)
	}
	if (role == config.Router || role == config.Node) && k.storage == 0 {
		return fmt.Errorf("a %s needs --storage: the most that it may announce", role)
	}
	valid, err := units.ParseDuration(k.valid)
	if err != nil || valid <= 0 {
		return fmt.Errorf("--valid %q is not a time such as 90d", k.valid)
	}
	return k.tell(issuer.Issue(identity.Identity{
		Name:    transport.NodeName(k.issue),
		Role:    identity.Role(role),
		Storage: k.storage,
		Expires: time.Now().Add(valid),
	}))
}
