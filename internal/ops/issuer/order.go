package issuer

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/web/site"
)

const (
	orderTimeout = 2 * time.Minute
	accountFile  = "acme_account+key"
)

// order returns a new key and certificate, as their file has them.
func (i *Issuer) order(ctx context.Context, host site.Pattern) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	if err := i.register(ctx); err != nil {
		return nil, fmt.Errorf("the account: %w", err)
	}
	order, err := i.client.AuthorizeOrder(ctx, acme.DomainIDs(string(host)))
	if err != nil {
		return nil, err
	}
	for _, url := range order.AuthzURLs {
		if err := i.prove(ctx, host, url); err != nil {
			return nil, err
		}
	}
	if _, err := i.client.WaitOrder(ctx, order.URI); err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader,
		&x509.CertificateRequest{DNSNames: []string{string(host)}}, key)
	if err != nil {
		return nil, err
	}
	chain, _, err := i.client.CreateOrderCert(ctx, order.FinalizeURL, request, true)
	if err != nil {
		return nil, err
	}
	return encode(&tls.Certificate{Certificate: chain, PrivateKey: key})
}

func (i *Issuer) register(ctx context.Context) (err error) {
	if i.client.Key == nil {
		if i.client.Key, err = i.accountKey(ctx); err != nil {
			return err
		}
	}
	account := new(acme.Account)
	if i.Email != "" {
		account.Contact = []string{"mailto:" + i.Email}
	}
	if _, err := i.client.Register(ctx, account, acme.AcceptTOS); !errors.Is(err, acme.ErrAccountAlreadyExists) {
		return err
	}
	return nil
}

func (i *Issuer) accountKey(ctx context.Context) (crypto.Signer, error) {
	text, err := i.files.Get(ctx, accountFile)
	if errors.Is(err, autocert.ErrCacheMiss) {
		text, err = i.newAccountKey(ctx)
	}
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, fmt.Errorf("%s in %s holds no key", accountFile, i.Dir)
	}
	key, err := x509.ParseECPrivateKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	return key, nil
}

func (i *Issuer) newAccountKey(ctx context.Context) ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	text, err := encode(&tls.Certificate{PrivateKey: key})
	if err != nil {
		return nil, err
	}
	return text, i.files.Put(ctx, accountFile, text)
}

// prove meets one authorization, at whichever node the authority reaches.
func (i *Issuer) prove(ctx context.Context, host site.Pattern, url string) error {
	authorization, err := i.client.GetAuthorization(ctx, url)
	if err != nil || authorization.Status == acme.StatusValid {
		return err
	}
	at := slices.IndexFunc(authorization.Challenges, func(c *acme.Challenge) bool { return c.Type == "tls-alpn-01" })
	if at < 0 {
		return errors.New("the authority does not offer the challenge tls-alpn-01")
	}
	challenge := authorization.Challenges[at]
	answer, err := i.client.TLSALPN01ChallengeCert(challenge.Token, string(host))
	if err != nil {
		return err
	}
	i.setChallenge(host, &answer)
	defer i.setChallenge(host, nil)
	text, unshared := encode(&answer)
	if unshared == nil {
		notice := nrswire.Notice{Content: text, Keep: orderTimeout, Replaces: true}
		_, unshared = i.Board.post(ctx, challengeOf(host), notice)
	}
	if _, err = i.client.Accept(ctx, challenge); err == nil {
		_, err = i.client.WaitAuthorization(ctx, url)
	}
	switch {
	case err != nil && i.Board == nil:
		return fmt.Errorf(`%w; without an "nrs", no other node behind this name can answer the challenge`, err)
	case err != nil:
		return errors.Join(err, unshared)
	}
	return nil
}

func (i *Issuer) setChallenge(host site.Pattern, answer *tls.Certificate) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.challenges[host] = answer
}

// encode writes the key and then the chain, in PEM.
func encode(c *tls.Certificate) ([]byte, error) {
	key, ok := c.PrivateKey.(*ecdsa.PrivateKey)
	if !ok {
		return nil, errors.New("the key is not ECDSA")
	}
	der, err := x509.MarshalECPrivateKey(key)
	text := pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der})
	for _, link := range c.Certificate {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: link})...)
	}
	return text, err
}

func decode(text []byte) (*tls.Certificate, error) {
	certificate, err := tls.X509KeyPair(text, text)
	return &certificate, err
}
