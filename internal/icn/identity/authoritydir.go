package identity

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/iecdn/iecdn/transport"
)

const (
	// PublicFile is for every node. The secret file also lists what has been issued.
	PublicFile = "authority.pem"
	secretFile = "authority.key"

	// maxRevoked bounds the identities that are revoked and have not expired, so that their list fits a frame.
	maxRevoked = 16384
	century    = 100 * 365 * 24 * time.Hour
)

// AuthorityDir is the directory that holds an authority's secret.
type AuthorityDir string

// Path returns the path of one of its files.
func (o AuthorityDir) Path(name string) string { return filepath.Join(string(o), name) }

// Found makes a new authority. If there is one, it fails with os.ErrExist.
func (o AuthorityDir) Found() error {
	if _, err := os.Lstat(o.Path(secretFile)); err == nil {
		return fmt.Errorf("%s: %w", o.Path(secretFile), os.ErrExist)
	}
	public, private, encoded, err := newKey()
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "IECDN authority"}, NotBefore: time.Now(), NotAfter: time.Now().Add(century),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return err
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return err
	}
	d := &issuer{AuthorityDir: o, Authority: &Authority{certificate: certificate}, private: private}
	if err := d.publish(nil, os.Link); err != nil {
		return err
	}
	return blocks{keyBlock: {encoded}}.write(o.Path(secretFile), os.Link)
}

func newKey() (public ed25519.PublicKey, private ed25519.PrivateKey, encoded []byte, err error) {
	public, private, err = ed25519.GenerateKey(nil)
	if err == nil {
		encoded, err = x509.MarshalPKCS8PrivateKey(private)
	}
	return public, private, encoded, err
}

// issuer is an open authority.
type issuer struct {
	AuthorityDir
	*Authority
	private ed25519.PrivateKey
	secret  blocks
}

// open runs work with the directory locked against other commands.
func (o AuthorityDir) open(work func(*issuer) error) error {
	lock, err := os.Open(string(o))
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	d := &issuer{AuthorityDir: o}
	d.secret, err = readBlocks(o.Path(secretFile))
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%w; iecdn keygen --authority makes one", err)
	}
	if err == nil {
		d.private, err = d.secret.key()
	}
	if err == nil {
		d.Authority, err = ReadAuthority(o.Path(PublicFile))
	}
	if err != nil {
		return err
	}
	return work(d)
}

// Issue writes a node's identity file, in place of any earlier one, and returns its path.
func (o AuthorityDir) Issue(i Identity) (path string, err error) {
	if !ValidName(i.Name) {
		return "", errors.New("a name must be 1 to 63 letters, digits, dots, dashes or underscores")
	}
	path = o.Path(string(i.Name) + ".identity")
	return path, o.open(func(d *issuer) error {
		public, _, encoded, err := newKey()
		if err != nil {
			return err
		}
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: string(i.Name)}, URIs: []*url.URL{i.uri()},
			NotBefore: time.Now(), NotAfter: i.Expires, KeyUsage: x509.KeyUsageDigitalSignature,
		}
		der, err := x509.CreateCertificate(rand.Reader, template, d.certificate, public, d.private)
		if err != nil {
			return err
		}
		d.secret[certificateBlock] = append(d.secret[certificateBlock], der)
		if err := d.secret.write(o.Path(secretFile), os.Rename); err != nil {
			return err
		}
		return blocks{certificateBlock: {der}, keyBlock: {encoded}}.write(path, os.Rename)
	})
}

// Revoke lists every identity that was issued for a name in the public file.
func (o AuthorityDir) Revoke(name transport.NodeName) error {
	return o.open(func(d *issuer) error {
		var revoked []x509.RevocationListEntry
		var names []transport.NodeName
		for _, der := range d.secret[certificateBlock] {
			c, err := x509.ParseCertificate(der)
			if err != nil {
				return err
			}
			names = append(names, transport.NodeName(c.Subject.CommonName))
			listed := c.Subject.CommonName == string(name) || d.revoked.serials[c.SerialNumber.String()]
			if listed && time.Since(c.NotAfter) < 24*time.Hour { // some node's clock may be behind
				revoked = append(revoked,
					x509.RevocationListEntry{SerialNumber: c.SerialNumber, RevocationTime: time.Now()})
			}
		}
		if !slices.Contains(names, name) {
			return fmt.Errorf("this authority has issued no identity for %q", name)
		}
		if len(revoked) > maxRevoked {
			return fmt.Errorf("at most %d identities can be revoked at a time; make a new authority", maxRevoked)
		}
		return d.publish(revoked, os.Rename)
	})
}

func (d *issuer) publish(revoked []x509.RevocationListEntry, place func(from, to string) error) error {
	// The clock keeps the number growing, even if the public file was put back from a copy.
	number := max(d.revoked.number+1, uint64(time.Now().UnixMilli()))
	list, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: new(big.Int).SetUint64(number), RevokedCertificateEntries: revoked,
		ThisUpdate: time.Now(), NextUpdate: d.certificate.NotAfter,
	}, d.certificate, d.private)
	if err != nil {
		return err
	}
	return blocks{certificateBlock: {d.certificate.Raw}, revocationBlock: {list}}.write(d.Path(PublicFile), place)
}
