package config

import (
	"fmt"
	"slices"

	"github.com/iecdn/iecdn/internal/base/yamlfile"
	"github.com/iecdn/iecdn/internal/web/site"
)

// lint returns the settings that have no effect, or another than they seem to. They are
// no errors, because earlier releases have accepted them.
func (c *Config) lint(file *yamlfile.File) (warnings []string) {
	stated := func(key string) bool { return file.Where(key) != "" }
	warn := func(key, text string) {
		warnings = append(warnings, fmt.Sprintf("%s: %s: %s", file.Where(key), key, text))
	}
	for _, rule := range c.idleKeys() {
		if rule.idle && stated(rule.key) {
			warn(rule.key, rule.why)
		}
	}
	for i := range c.Sites {
		prefix := fmt.Sprintf("sites.%d.", i)
		for _, w := range c.Sites[i].Lint() {
			if stated(prefix + w.Key) {
				warn(prefix+w.Key, w.Text)
			}
		}
	}
	return warnings
}

// idleKey is a key that does nothing if idle.
type idleKey struct {
	key  string
	idle bool
	why  string
}

func (c *Config) idleKeys() []idleKey {
	const unlimited = "0 stands for the default, and does not lift the limit"
	edgeSharesKeys := c.Role == Edge && len(c.NRS) > 0 && c.ContentKeyFile == ""
	return []idleKey{
		{"disk", c.DataDir == "" && c.Disk != 0, `there is no disk tier without a "data_dir"`},
		{"disk_writes_per_day", len(c.AllDisks()) == 0, `there is no disk tier without a "data_dir" or "disks"`},
		{"certificates", c.ListenTLS == "" && c.Edge == "", `nothing serves HTTPS without "listen_tls"`},
		{"acme", len(c.ACMEHosts) == 0, `no certificate is ordered without "acme_hosts"`},
		{"acme_hosts", edgeSharesKeys, "certificates are shared under the network key, so the NRS and the routers " +
			`could read and forge them; give the edges a "content_key_file"`},
		{"allow_anonymous", c.AllowAnonymous && c.IdentityFile == "",
			`without an "identity_file", all nodes are let in`},
		{"resolve_at_once", c.ResolveAtOnce && len(c.Domains) == 0 && c.Domain == 0, "there are no domains to ask"},
		{"expect_peers", len(c.Peers) == 0, `there are no "peers"`},
		{"peer_listen", c.NetworkKeyFile == "", `nothing listens there without a "network_key_file"`},
		{"routers", c.Topology != "", `a "topology" has its own routers`},
		{"pool", !c.Strategy.Pools(), "only the default placement has pools"},
		{"max_connections", c.MaxConnections == 0, unlimited},
		{"dead_after", c.DeadAfter == 0, unlimited},
		{"client_timeouts.idle", c.ClientTimeouts.Idle == 0, unlimited},
		{"client_timeouts.head", c.ClientTimeouts.Head == 0, unlimited},
		{"client_timeouts.stall", c.ClientTimeouts.Stall == 0, unlimited},
		{"redis", len(c.Redis.Addresses) == 0, `without "addresses", the NRS keeps its own state`},
		{"ingresses", slices.ContainsFunc(c.Ingresses, func(o site.Origin) bool { return o.Path != "" }),
			"a path here goes before each target, so purges and the ingress's routes won't match"},
	}
}
