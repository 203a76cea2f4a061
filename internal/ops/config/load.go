package config

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/base/yamlfile"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/names/domain"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const minTokenLen = 16

// Source says where a config comes from. Each part overrides the one before.
type Source struct {
	// Role may be empty if the file states one.
	Role Role
	// Path may be empty.
	Path string
	// Env looks up IECDN_* variables. It may be nil.
	Env func(name string) (string, bool)
	// Flags changes what was given on the command line. It may be nil.
	Flags func(*Config)
}

// Load reads and checks a config, and the secrets that it names.
func Load(from Source) (*Config, error) {
	file, err := yamlfile.Open(from.Path)
	if err != nil {
		return nil, err
	}
	role := from.Role
	switch err := yamlfile.DecodeKey(file, "role", &role); {
	case err != nil:
		return nil, err
	case role == "":
		return nil, fmt.Errorf(`%s:1: say what the file is for, with a line such as "role: router" or with --role`,
			from.Path)
	case from.Role != "" && role != from.Role:
		return nil, fmt.Errorf(`%s: this file is for "iecdn %s", not "iecdn %s"`, file.Where("role"), role, from.Role)
	}
	c := Default(role)
	file.Role = string(role)
	err = yamlfile.Decode(file, c)
	if err == nil && from.Env != nil {
		err = yamlfile.Override(file, c, from.Env)
	}
	if err != nil {
		return nil, err
	}
	c.Role = role
	c.AdaptsChunks = file.Where("chunk_size") == ""
	if from.Flags != nil {
		from.Flags(c)
	}
	if c.Name == "" && c.Role != Up {
		c.Name = c.defaultName()
	}
	for _, step := range []func() (key string, err error){c.check, c.checkNode, c.readSecrets, c.readIdentity} {
		if key, err := step(); err != nil {
			if where := cmp.Or(file.Where(key), from.Path); where != "" {
				return nil, fmt.Errorf("%s: %w", where, err)
			}
			return nil, err
		}
	}
	c.Warnings = c.lint(file)
	return c, nil
}

// check returns the first fault, and the key that has it.
func (c *Config) check() (string, error) {
	gateway := c.Role == Ingress || c.Role == Egress
	for _, rule := range []struct {
		broken    bool
		key, text string
	}{
		{c.Name != "" && !identity.ValidName(transport.NodeName(c.Name)),
			"name", "name must be at most 63 letters, digits, dots, dashes or underscores"},
		{c.NetworkKeyFile == "" && !c.Role.isWhole() && (c.Role != Edge || len(c.NRS) > 0), "",
			`"network_key_file" is missing; iecdn keygen makes one`},
		{c.ContentKeyFile == "" && gateway, "", `"content_key_file" is missing; iecdn keygen makes one`},
		{len(c.Neighbours) == 0 && c.Role == Ingress, "neighbours", `an ingress needs "neighbours": routers or ` +
			`egresses to dial`},
		{len(c.Sites) == 0 && c.Role == Egress, "sites", `an egress needs "sites"`},
		{len(c.Ingresses) == 0 && c.Role == Edge, "ingresses", `an edge needs "ingresses"`},
		{c.ListenTLS != "" && c.Role != Up && len(c.Certificates)+len(c.ACMEHosts) == 0, "listen_tls",
			`"listen_tls" needs "certificates" or "acme_hosts"`},
		{!c.Admin.Loopback() && c.AdminTokenFile == "", "admin", fmt.Sprintf("admin address %s is not loopback, "+
			"so it needs a token: set admin_token_file", c.Admin)},
		{c.DataDir != "" && c.Disk != 0 && c.Disk < store.MinDisk, "disk", "disk must be 0 or at least 16MiB"},
		{c.ChunkSize < manifest.MinChunkSize ||
			c.ChunkSize > manifest.MaxChunkSize, "chunk_size", "chunk_size must be from 64KiB to 16MiB"},
		{c.ResponseMemory < 16*units.MiB, "response_memory", "response_memory must be at least 16MiB"},
		{c.Routers < 0 || c.Routers > MaxRouters, "routers", fmt.Sprintf("routers must be from 0 to %d, not %d",
			MaxRouters, c.Routers)},
		{len(c.Domains) > domain.MaxLayers, "domains", "there can be at most three layers of domains"},
		{len(c.Domains) > 0 && len(c.NRS) == 0, "domains", `"domains" need the global "nrs" behind them`},
		{c.Domain > 0 && c.Topology == "", "domain", "domain needs a topology"},
		{c.Strategy.Validate() != nil, "strategy.ers_judgements", fmt.Sprint(c.Strategy.Validate())},
		{c.CDNID != "" && !httpguts.ValidHeaderFieldName(c.CDNID), "cdn_id", "cdn_id must be a token, such as a " +
			"host name"},
	} {
		if rule.broken {
			return rule.key, errors.New(rule.text)
		}
	}
	for key, size := range map[string]units.Size{"cache": c.Cache, "router_cache": c.RouterCache,
		"egress_cache": c.EgressCache} {
		if size > 0 && size < 64*units.KiB {
			return key, fmt.Errorf("%s of %d bytes can hold nothing: give a unit, as in %dMiB, or 0 for no cache",
				key, size, size)
		}
	}
	for _, address := range c.NRS {
		if err := dialable(address); err != nil {
			return "nrs", err
		}
	}
	if err := c.checkDisks(); err != nil {
		return "disks", err
	}
	return c.checkFront()
}

func (c *Config) checkDisks() error {
	if len(c.Disks) > MaxDisks {
		return fmt.Errorf("there can be at most %d disks", MaxDisks)
	}
	seen := map[string]bool{filepath.Clean(string(c.DataDir)): c.DataDir != ""}
	for _, disk := range c.Disks {
		dir := filepath.Clean(string(disk.Dir))
		if seen[dir] {
			return fmt.Errorf("%s is listed twice, or is the data_dir", dir)
		}
		seen[dir] = true
	}
	return nil
}

func (c *Config) checkFront() (string, error) {
	wildcard := slices.ContainsFunc(c.ACMEHosts, func(host site.Pattern) bool { return host[0] == '*' })
	switch {
	case wildcard:
		return "acme_hosts", errors.New("ACME over TLS can't prove a wildcard; list each name")
	case len(c.ACMEHosts) > 0 && (c.ListenTLS == "" || c.DataDir == ""):
		return "acme_hosts", errors.New(`"acme_hosts" needs "listen_tls", and a "data_dir" to keep the certificates`)
	case len(c.PurgeFrom) > 0 && len(c.NRS) == 0 && !c.Role.isWhole():
		return "purge_from", errors.New(`"purge_from" needs an "nrs" to keep the purge log`)
	}
	return c.checkSites()
}

func (c *Config) readSecrets() (key string, err error) {
	s := &c.Secrets
	if c.NetworkKeyFile != "" {
		s.NetworkKeys, err = keyfile.Read(string(c.NetworkKeyFile), keyfile.Network)
		if err != nil {
			return "network_key_file", err
		}
	}
	if c.ContentKeyFile != "" {
		s.ContentKeys, err = keyfile.Read(string(c.ContentKeyFile), keyfile.Content)
		if err != nil {
			return "content_key_file", err
		}
	}
	s.AdminToken, err = ReadSecret(c.AdminTokenFile)
	if err != nil {
		return "admin_token_file", err
	}
	if c.AdminTokenFile != "" && len(s.AdminToken) < minTokenLen {
		return "admin_token_file", fmt.Errorf("the token in %s has fewer than %d characters",
			c.AdminTokenFile, minTokenLen)
	}
	if key, err := c.Redis.readSecrets(s); err != nil {
		return key, err
	}
	for i, files := range c.Certificates {
		certificate, err := tls.LoadX509KeyPair(string(files.CertFile), string(files.KeyFile))
		if err != nil {
			return fmt.Sprintf("certificates.%d", i), err
		}
		s.Certificates = append(s.Certificates, certificate)
	}
	return "", nil
}

// ReadSecret returns the trimmed text of a file, or "" for no file.
func ReadSecret(path units.Path) (string, error) {
	if path == "" {
		return "", nil
	}
	text, err := textfile.Read(string(path), 4096)
	return strings.TrimSpace(text), err
}

// KeepFixed gives c the old values of the keys that a reload can't change, and
// returns those that differed.
func (c *Config) KeepFixed(old *Config) (keys []string) {
	now := reflect.ValueOf(c).Elem()
	before := reflect.ValueOf(old).Elem()
	for i := range now.NumField() {
		tag := now.Type().Field(i).Tag
		_, fixed := tag.Lookup("restart")
		if fixed && !reflect.DeepEqual(now.Field(i).Interface(), before.Field(i).Interface()) {
			keys = append(keys, tag.Get("yaml"))
			now.Field(i).Set(before.Field(i))
		}
	}
	return keys
}
