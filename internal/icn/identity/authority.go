package identity

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
)

const maxCertificate = 4 << 10

// Authority is what every node knows of the authority.
type Authority struct {
	certificate *x509.Certificate
	revoked     revocations
}

// revocations is a signed list of revoked identities. A higher number replaces a lower one.
type revocations struct {
	number  uint64
	signed  []byte
	serials map[string]bool
}

// verify checks who has issued a certificate, but not whether it still holds.
func (a *Authority) verify(der []byte) (Identity, error) {
	if len(der) > maxCertificate {
		return Identity{}, errors.New("the certificate is too long")
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return Identity{}, err
	}
	if certificate.CheckSignatureFrom(a.certificate) != nil {
		return Identity{}, fmt.Errorf("the identity of %.63q is from another authority", certificate.Subject.CommonName)
	}
	return identityOf(certificate)
}

func (a *Authority) parseRevocations(der []byte) (revocations, error) {
	list, err := x509.ParseRevocationList(slices.Clone(der))
	if err != nil || list.CheckSignatureFrom(a.certificate) != nil || list.Number == nil {
		return revocations{}, errors.New("the list of revocations is not this authority's")
	}
	r := revocations{number: list.Number.Uint64(), signed: list.Raw, serials: make(map[string]bool)}
	for _, entry := range list.RevokedCertificateEntries {
		r.serials[entry.SerialNumber.String()] = true
	}
	return r, nil
}
