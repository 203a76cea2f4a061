package origin

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/site"
)

// LoadCA reads the certificates to trust. Without a path it returns nil, which stands for the system's.
func LoadCA(path units.Path) (*x509.CertPool, error) { return addCA(x509.NewCertPool(), path) }

func addCA(roots *x509.CertPool, path units.Path) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil //nolint:nilnil // see LoadCA
	}
	pem, err := os.ReadFile(string(path))
	if err != nil {
		return nil, err
	}
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, nil
}

// publicRoots adds a site's own authority to the system's, since a private origin may redirect to public storage.
func publicRoots(s *site.Policy) (*x509.CertPool, error) {
	if s.CA == "" || len(s.FollowRedirects) == 0 {
		return nil, nil //nolint:nilnil // see LoadCA
	}
	system, err := x509.SystemCertPool()
	if err != nil {
		return LoadCA(s.CA)
	}
	return addCA(system, s.CA)
}

// LoadCertificate returns the client certificate for origins, if there is one.
func LoadCertificate(files site.Certificate) ([]tls.Certificate, error) {
	if files.CertFile == "" {
		return nil, nil
	}
	certificate, err := tls.LoadX509KeyPair(string(files.CertFile), string(files.KeyFile))
	return []tls.Certificate{certificate}, err
}
