package identity

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

// Settings say who a node is, and whom it believes. Without an authority, it believes anyone.
type Settings struct {
	Own            *Credential
	Authority      *Authority
	AllowAnonymous bool
}

// Proof is a certificate, and a signature by its key. An anonymous node's is empty.
type Proof struct{ Certificate, Signature []byte }

// Statement is what a proof signs. Its start tells one use from another.
type Statement []byte

// OfState is the statement of a node's link state.
func OfState(body []byte) Statement { return append(Statement("iecdn link state\x00"), body...) }

// OfFace is the statement that one end of a face makes. No other face has the same.
func OfFace(face transport.Face, byDialler bool) Statement {
	var binding []byte
	if bound, ok := face.(interface{ Binding() []byte }); ok {
		binding = bound.Binding()
	}
	if len(binding) == 0 {
		return nil
	}
	if byDialler {
		return append(Statement("iecdn dialler\x00"), binding...)
	}
	return append(Statement("iecdn listener\x00"), binding...)
}

// Guard proves a node's identity, and checks those of others. The zero value has none, and believes anyone.
type Guard struct {
	// Path, if not empty, is where revocations are kept across restarts. Log hears of them.
	Path string
	Log  zerolog.Logger
	// Changed fires when an earlier check might have another result.
	Changed env.Event

	mu      sync.Mutex // for changes
	current atomic.Pointer[beliefs]
}

type beliefs struct {
	Settings
	revoked revocations
}

func (g *Guard) beliefs() beliefs { return *cmp.Or(g.current.Load(), new(beliefs)) }

// Configure replaces the settings. Newer revocations of the same authority stay.
func (g *Guard) Configure(s Settings) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old, next := g.beliefs(), beliefs{Settings: s}
	if s.Authority == nil && old.Authority == nil {
		return
	}
	if s.Authority != nil {
		next.revoked = s.Authority.revoked
		for _, list := range append(g.kept(), old.revoked.signed) {
			if r, err := s.Authority.parseRevocations(list); err == nil && r.number > next.revoked.number {
				next.revoked = r
			}
		}
	}
	g.adopt(next)
}

func (g *Guard) kept() [][]byte {
	if g.Path == "" {
		return nil
	}
	file, _ := readBlocks(g.Path) // without it, the neighbours tell
	return file[revocationBlock]
}

func (g *Guard) adopt(next beliefs) {
	news := next.revoked.number != g.beliefs().revoked.number && len(next.revoked.serials) > 0
	g.current.Store(&next)
	g.Changed.Fire()
	if !news {
		return
	}
	g.Log.Info().Int("identities", len(next.revoked.serials)).Msg("applied a list of revocations")
	if g.Path == "" {
		return
	}
	if err := (blocks{revocationBlock: {next.revoked.signed}}).write(g.Path, os.Rename); err != nil {
		g.Log.Warn().Err(err).Msg("can't keep the list of revocations")
	}
}

// Revocations returns the newest signed list that is known, and its number. Both are zero without an authority.
func (g *Guard) Revocations() (list []byte, number uint64) {
	r := g.beliefs().revoked
	return r.signed, r.number
}

// Learn takes a list of revocations from anyone, if the authority has signed it and it is newer.
func (g *Guard) Learn(list []byte) {
	if len(list) == 0 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	b := g.beliefs()
	if b.Authority == nil {
		return
	}
	if r, err := b.Authority.parseRevocations(list); err == nil && r.number > b.revoked.number {
		b.revoked = r
		g.adopt(b)
	}
}

// Own returns this node's identity.
func (g *Guard) Own() Identity {
	if own := g.beliefs().Own; own != nil {
		return own.Identity
	}
	return Identity{}
}

// Prove signs a statement.
func (g *Guard) Prove(s Statement) Proof {
	own := g.beliefs().Own
	if own == nil || len(s) == 0 {
		return Proof{}
	}
	return Proof{Certificate: own.certificate, Signature: ed25519.Sign(own.private, s)}
}

// Check returns who has made a statement, or why that node is not let in.
func (g *Guard) Check(p Proof, s Statement) (Identity, error) {
	authority := g.beliefs().Authority
	if authority == nil || len(p.Certificate) == 0 {
		return Identity{}, g.Admits(Identity{})
	}
	i, err := authority.verify(p.Certificate)
	if err != nil {
		return Identity{}, err
	}
	if len(s) == 0 || !ed25519.Verify(i.key, s, p.Signature) {
		return Identity{}, fmt.Errorf("the signature is not that of %q", i.Name)
	}
	return i, g.Admits(i)
}

// Admits returns why a node that has passed Check is no longer let in.
func (g *Guard) Admits(i Identity) error {
	b := g.beliefs()
	switch {
	case b.Authority == nil || i.Anonymous() && b.AllowAnonymous:
		return nil
	case i.Anonymous():
		return errors.New("it shows no identity, and this network needs one")
	case b.revoked.serials[i.serial]:
		return fmt.Errorf("the identity of %q is revoked", i.Name)
	case time.Now().After(i.Expires):
		return fmt.Errorf("the identity of %q expired at %s", i.Name, i.Expires.Format(time.RFC3339))
	}
	return nil
}
