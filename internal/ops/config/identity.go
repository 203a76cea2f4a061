package config

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/transport"
)

// readIdentity also refuses a config that the other nodes would refuse.
func (c *Config) readIdentity() (key string, err error) {
	switch {
	case c.IdentityFile == "" && c.AuthorityFile == "":
		return "", nil
	case c.IdentityFile == "":
		return "authority_file", errors.New(`"authority_file" needs an "identity_file"; iecdn keygen --issue makes one`)
	case c.AuthorityFile == "":
		return "identity_file", errors.New(`"identity_file" needs the "authority_file" that has issued it`)
	}
	s := &c.Secrets.Identities
	s.AllowAnonymous = c.AllowAnonymous
	s.Authority, err = identity.ReadAuthority(string(c.AuthorityFile))
	if err != nil {
		return "authority_file", err
	}
	s.Own, err = identity.ReadCredential(strings.ReplaceAll(string(c.IdentityFile), "{name}", c.Name), s.Authority)
	if err != nil {
		return "identity_file", err
	}
	if time.Now().After(s.Own.Expires) {
		return "identity_file", fmt.Errorf("the identity expired at %s", s.Own.Expires.Format(time.RFC3339))
	}
	if err := s.Own.Allows(transport.NodeName(c.Name), identity.Role(c.Role), int64(c.offered())); err != nil {
		return "identity_file", fmt.Errorf("the config does not fit the identity, so other nodes would say: %w", err)
	}
	return "", nil
}

// offered returns the storage that the node announces.
func (c *Config) offered() (storage units.Size) {
	if c.Role != Router && c.Role != Node || !c.Strategy.Pools() {
		return 0
	}
	for _, disk := range c.AllDisks() {
		storage += disk.Size
	}
	return cmp.Or(storage, c.RouterMemory())
}
