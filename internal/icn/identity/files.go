package identity

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/textfile"
)

// The kinds of PEM block.
const (
	certificateBlock = "CERTIFICATE"
	keyBlock         = "PRIVATE KEY"
	revocationBlock  = "X509 CRL"

	maxFile = 64 << 20
)

// blocks is a PEM file's content, by kind.
type blocks map[string][][]byte

func readBlocks(path string) (blocks, error) {
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return nil, err
	}
	var trimmed []byte
	for _, line := range textfile.Items(text) {
		trimmed = append(trimmed, line+"\n"...)
	}
	found, count := make(blocks), 0
	for block, rest := pem.Decode(trimmed); block != nil; block, rest = pem.Decode(rest) {
		found[block.Type] = append(found[block.Type], block.Bytes)
		count++
	}
	if count != strings.Count(text, "-----BEGIN") {
		return nil, fmt.Errorf("%s: a PEM block is damaged or cut off", path)
	}
	return found, nil
}

func (b blocks) certificate() (*x509.Certificate, error) {
	if len(b[certificateBlock]) != 1 {
		return nil, errors.New("expected one certificate, as iecdn keygen writes")
	}
	return x509.ParseCertificate(b[certificateBlock][0])
}

func (b blocks) key() (ed25519.PrivateKey, error) {
	if len(b[keyBlock]) != 1 {
		return nil, errors.New("expected one private key, as iecdn keygen writes")
	}
	parsed, err := x509.ParsePKCS8PrivateKey(b[keyBlock][0])
	key, isEd25519 := parsed.(ed25519.PrivateKey)
	if err != nil || !isEd25519 {
		return nil, errors.New("the private key is not an Ed25519 key")
	}
	return key, nil
}

// write lets only the owner read a file with a private key.
func (b blocks) write(path string, place func(from, to string) error) error {
	var text []byte
	for _, kind := range []string{certificateBlock, revocationBlock, keyBlock} {
		for _, content := range b[kind] {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content})...)
		}
	}
	if len(b[keyBlock]) == 0 {
		return keyfile.Put(path, text, 0o644, place)
	}
	return keyfile.Put(path, text, 0o600, place)
}

// Credential is a node's own identity, with its private key.
type Credential struct {
	Identity
	certificate []byte
	private     ed25519.PrivateKey
}

// ReadCredential reads a node's identity file, which the authority must have issued.
func ReadCredential(path string, authority *Authority) (*Credential, error) {
	file, err := readBlocks(path)
	if err != nil {
		return nil, err
	}
	own := new(Credential)
	certificate, err := file.certificate()
	if err == nil {
		own.certificate = certificate.Raw
		own.Identity, err = authority.verify(certificate.Raw)
	}
	if err == nil {
		own.private, err = file.key()
	}
	if err == nil && !own.key.Equal(own.private.Public()) {
		err = errors.New("the private key is not the certificate's")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return own, nil
}

// ReadAuthority reads the public file of an authority.
func ReadAuthority(path string) (*Authority, error) {
	file, err := readBlocks(path)
	if err != nil {
		return nil, err
	}
	a := new(Authority)
	a.certificate, err = file.certificate()
	if err == nil && (!a.certificate.IsCA || len(file[revocationBlock]) != 1) {
		err = errors.New("expected an authority and its list of revocations, as iecdn keygen --authority writes")
	}
	if err == nil {
		a.revoked, err = a.parseRevocations(file[revocationBlock][0])
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return a, nil
}
