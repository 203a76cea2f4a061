package node

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/cdnedge"
	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/issuer"
	"github.com/iecdn/iecdn/internal/web/origin"
)

// certificates are those that a node serves HTTPS with.
type certificates struct {
	issuer *issuer.Issuer
	files  atomic.Pointer[[]tls.Certificate]
}

func (n *Node) startCertificates(c *config.Config, secure *cdnedge.Secure) error {
	roots, err := origin.LoadCA(c.ACME.CAFile)
	if err != nil {
		return err
	}
	board, err := n.openBoard(c)
	if err != nil {
		return err
	}
	own := &certificates{issuer: issuer.New(n.env, issuer.Options{
		Dir: filepath.Join(string(c.DataDir), "acme"), Directory: c.ACME.Directory, Email: c.ACME.Email,
		Roots: roots, Board: board,
	})}
	own.files.Store(&c.Secrets.Certificates)
	n.certificates = own
	secure.SetIssuer(own.issuer)
	n.closes = append(n.closes, own.issuer.Close)
	n.reloads = append(n.reloads, func(next *config.Config) error {
		if len(next.ACMEHosts) > 0 && c.DataDir == "" {
			return errors.New(`"acme_hosts" needs a restart, to open its "data_dir"`)
		}
		secure.SetCertificates(next.Secrets.Certificates)
		own.files.Store(&next.Secrets.Certificates)
		own.issuer.SetHosts(next.ACMEHosts)
		return nil
	})
	return nil
}

// openBoard seals under the content key, which the NRS lacks, if the node has that.
func (n *Node) openBoard(c *config.Config) (*issuer.Board, error) {
	if n.NRS == nil {
		return nil, nil //nolint:nilnil // a nil board is an empty one
	}
	kind := keyfile.Content
	if n.codec != nil {
		return &issuer.Board{NRS: n.NRS, Codec: n.codec, Circle: string(kind) + " " + c.ACME.Directory}, nil
	}
	if len(c.Secrets.ContentKeys) == 0 {
		kind = keyfile.Network
	}
	keys := func(c *config.Config) []chunker.Key {
		if kind == keyfile.Network {
			return convert[chunker.Key](c.Secrets.NetworkKeys)
		}
		return convert[chunker.Key](c.Secrets.ContentKeys)
	}
	codec, err := chunker.NewCodec(keys(c)...)
	n.reloads = append(n.reloads, func(c *config.Config) error {
		if kind == keyfile.Network && len(c.Secrets.ContentKeys) > 0 {
			return errors.New(`adding "content_key_file" needs a restart`)
		}
		return codec.SetKeys(keys(c)...)
	})
	return &issuer.Board{NRS: n.NRS, Codec: codec, Circle: string(kind) + " " + c.ACME.Directory}, err
}

// leaves returns the certificate in use for each ACME name that has one, and then the files'.
func (c *certificates) leaves() (leaves []*x509.Certificate) {
	if c == nil {
		return nil
	}
	for _, host := range c.issuer.Hosts() {
		if issued := c.issuer.Certificate(host); issued != nil {
			leaves = append(leaves, issued.Leaf)
		}
	}
	for _, file := range *c.files.Load() {
		if leaf, err := x509.ParseCertificate(file.Certificate[0]); err == nil {
			leaves = append(leaves, leaf)
		}
	}
	return leaves
}

// missing counts the ACME names that no valid certificate covers, and all of them.
func (c *certificates) missing() (missing, all int) {
	if c == nil {
		return 0, 0
	}
	leaves, hosts := c.leaves(), c.issuer.Hosts()
	for _, host := range hosts {
		covers := func(leaf *x509.Certificate) bool {
			return time.Now().Before(leaf.NotAfter) && leaf.VerifyHostname(string(host)) == nil
		}
		if !slices.ContainsFunc(leaves, covers) {
			missing++
		}
	}
	return missing, len(hosts)
}

// ready lets one new name that fails not take all others out of service.
func (c *certificates) ready() error {
	if missing, all := c.missing(); missing > 0 && missing == all {
		return errors.New("it has no certificate for any of its acme_hosts")
	}
	return nil
}

// lifeLeft returns the least share of its life that a certificate has left, or 1 without any.
func (c *certificates) lifeLeft() float64 {
	least := 1.0
	for _, leaf := range c.leaves() {
		life := min(leaf.NotAfter.Sub(leaf.NotBefore), longestLife)
		least = min(least, time.Until(leaf.NotAfter).Seconds()/max(life.Seconds(), 1))
	}
	return least
}

// A certificate is about to expire in the last sixth of its life, or of longestLife.
const (
	longestLife  = 6 * expiryNotice
	expiringFrom = 1.0 / 6
)

func (c *certificates) problems() (problems []string) {
	if missing, all := c.missing(); missing > 0 && missing < all {
		problems = append(problems, fmt.Sprintf("has no certificate for %d of its %d acme_hosts", missing, all))
	}
	if c.lifeLeft() < expiringFrom {
		problems = append(problems, "has a certificate that is about to expire, or has expired")
	}
	return problems
}

// publishHealth adds the metrics that the alerts on whole nodes need.
func (n *Node) publishHealth() {
	n.env.Gauge("node_up", "1 while the node runs.", nil, func() float64 { return 1 })
	n.env.Gauge("certificates_missing", "Names in acme_hosts without a valid certificate.", nil, func() float64 {
		missing, _ := n.certificates.missing()
		return float64(missing)
	})
	n.env.Flag("certificate_expiring", "1 if a certificate or the identity is about to expire.",
		func() bool { return n.certificates.lifeLeft() < expiringFrom || n.identityExpiring() })
}

func (n *Node) identityExpiring() bool {
	own := n.guard.Own()
	return !own.Anonymous() && time.Until(own.Expires) < expiryNotice
}
