package transport

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// Key is a network key.
type Key [32]byte

// KeyID names a network key without revealing it.
type KeyID string

// ALPN carries the protocol version and the keys that a dialler has. A
// listener that shares none picks a refusal, so that both ends can say why.
const (
	alpnPrefix         = "iecdn/1/"
	alpnPrefix2        = "iecdn/2/" // as version 1, but TCP carries our own records after the handshake
	alpnRefusedKey     = "iecdn/refused/key"
	alpnRefusedVersion = "iecdn/refused/version"
)

var (
	// ErrWrongKey says that two nodes share no network key.
	ErrWrongKey = errors.New("the peer has a different network key")
	// ErrWrongVersion says that two nodes share no protocol version.
	ErrWrongVersion = errors.New("the peer speaks a different protocol version")
)

// identity is what every holder of one network key presents and expects.
type identity struct {
	id     KeyID
	public ed25519.PublicKey
	cert   tls.Certificate
	secret Key
}

// Keyring holds the network keys that a node accepts. Two nodes connect if
// they share any one. It is safe for concurrent use.
type Keyring struct{ identities atomic.Pointer[[]identity] }

// NewKeyring returns a keyring that prefers the first key.
func NewKeyring(keys ...Key) (*Keyring, error) {
	k := new(Keyring)
	return k, k.SetKeys(keys...)
}

// SetKeys replaces the keys for handshakes from now on.
func (k *Keyring) SetKeys(keys ...Key) error {
	if len(keys) == 0 {
		return errors.New("transport: no network key")
	}
	identities := make([]identity, len(keys))
	for i, key := range keys {
		seed, err := hkdf.Key(sha256.New, key[:], nil, "iecdn network identity", ed25519.SeedSize)
		if err != nil {
			return err
		}
		private := ed25519.NewKeyFromSeed(seed)
		public := ed25519.PublicKey(private[ed25519.SeedSize:])
		template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Unix(1<<33, 0)}
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		if err != nil {
			return err
		}
		sum := sha256.Sum256(public)
		cert := tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
		identities[i] = identity{KeyID(hex.EncodeToString(sum[:4])), public, cert, key}
	}
	k.identities.Store(&identities)
	return nil
}

// Has reports whether the keyring holds the named key.
func (k *Keyring) Has(id KeyID) bool {
	return slices.ContainsFunc(*k.identities.Load(), func(i identity) bool { return i.id == id })
}

func (i identity) verify(state tls.ConnectionState) error {
	if len(state.PeerCertificates) == 0 || !i.public.Equal(state.PeerCertificates[0].PublicKey) {
		return ErrWrongKey
	}
	return nil
}

func keyIDOf(state tls.ConnectionState) KeyID {
	id, _ := offeredKey(state.NegotiatedProtocol)
	return id
}

// offeredKey returns the key that an ALPN names, if it is of a known version.
func offeredKey(protocol string) (id KeyID, known bool) {
	for _, prefix := range []string{alpnPrefix2, alpnPrefix} {
		if text, found := strings.CutPrefix(protocol, prefix); found {
			return KeyID(text), true
		}
	}
	return "", false
}

// clientConfig is for one handshake.
func (k *Keyring) clientConfig() *tls.Config {
	identities := *k.identities.Load()
	var offered []string
	for _, i := range identities {
		offered = append(offered, alpnPrefix2+string(i.id), alpnPrefix+string(i.id))
	}
	var chosen identity
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		NextProtos:                  append(offered, alpnRefusedKey, alpnRefusedVersion),
		DynamicRecordSizingDisabled: true,
		InsecureSkipVerify:          true, // VerifyConnection pins the key instead
		VerifyConnection: func(state tls.ConnectionState) error {
			if at := slices.Index(offered, state.NegotiatedProtocol); at >= 0 {
				chosen = identities[at/2]
				return chosen.verify(state)
			}
			if state.NegotiatedProtocol == alpnRefusedKey {
				return ErrWrongKey
			}
			return ErrWrongVersion
		},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &chosen.cert, nil },
	}
}

func (k *Keyring) serverConfig(refused func(net.Addr, error)) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13,
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			identities := *k.identities.Load()
			chosen := identities[0]
			protocol := alpnRefusedVersion
			refusal := ErrWrongVersion
			for _, offer := range hello.SupportedProtos {
				id, sameVersion := offeredKey(offer)
				if !sameVersion {
					continue
				}
				protocol, refusal = alpnRefusedKey, ErrWrongKey
				if at := slices.IndexFunc(identities, func(i identity) bool { return i.id == id }); at >= 0 {
					chosen = identities[at]
					protocol = offer
					refusal = nil
					break
				}
			}
			peer := hello.Conn.RemoteAddr()
			if refusal != nil {
				refused(peer, fmt.Errorf("%w: it offers %.200q, this node has %s%s",
					refusal, hello.SupportedProtos, alpnPrefix, chosen.id))
			}
			return &tls.Config{
				MinVersion:                  tls.VersionTLS13,
				NextProtos:                  []string{protocol},
				Certificates:                []tls.Certificate{chosen.cert},
				ClientAuth:                  tls.RequireAnyClientCert,
				SessionTicketsDisabled:      true,
				DynamicRecordSizingDisabled: true,
				VerifyConnection: func(state tls.ConnectionState) error {
					if refusal != nil {
						return refusal
					}
					err := chosen.verify(state)
					if err != nil {
						refused(peer, err)
					}
					return err
				},
			}, nil
		},
	}
}

// bindingOf returns bytes that both ends of one handshake know, and nobody else (RFC 8446 §7.5).
func bindingOf(state tls.ConnectionState) []byte {
	binding, _ := state.ExportKeyingMaterial("EXPORTER-iecdn identity", nil, sha256.Size) // nil proves nothing
	return binding
}
