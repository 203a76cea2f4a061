package mesh

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	frameRevocations transport.FrameType = 23
	// Identities expire, so they are checked again this often.
	recheckEvery = time.Minute
)

func (m *Mesh) hello(l *link) transport.Frame {
	l.knows.identity = m.options.Guard.Own()
	self := &routing.State{Node: m.node.Name, Role: m.options.Role, Capacity: l.capacity, Seq: m.run}
	self.Combined = m.options.Combined
	m.sign(self, identity.OfFace(l.face, l.dialled))
	return transport.Frame{Type: transport.FrameHello, Payload: self.Encode()}
}

// vouch returns why a state must not be believed. Its signature must be of the statement.
func (m *Mesh) vouch(s *routing.State, statement identity.Statement) error {
	who, err := m.options.Guard.Check(identity.Proof{Certificate: s.Certificate, Signature: s.Signature}, statement)
	if err != nil {
		return fmt.Errorf("%q: %w", s.Node, err)
	}
	if s.Combined {
		return who.Allows(s.Owner(), identity.Node, s.Storage)
	}
	return who.Allows(s.Node, identity.Role(s.Role), s.Storage)
}

func (m *Mesh) sign(s *routing.State, statement identity.Statement) {
	proof := m.options.Guard.Prove(statement)
	s.Certificate, s.Signature = proof.Certificate, proof.Signature
}

// hearHello takes a neighbour's hello. It repeats that when its identity has changed.
func (m *Mesh) hearHello(l *link, payload []byte) (*routing.State, error) {
	hello, err := routing.Decode(payload)
	if err != nil {
		return nil, err
	}
	if first := l.hello.Load(); first != nil && first.Node != hello.Node {
		return nil, fmt.Errorf("%q speaks for %q", first.Node, hello.Node)
	}
	l.hello.Store(hello)
	return hello, m.vouchForPeer(l)
}

func (m *Mesh) vouchForPeer(l *link) error {
	return m.vouch(l.hello.Load(), identity.OfFace(l.face, !l.dialled))
}

// tellAgain has the revocations sent once more, to a neighbour that may only now have an authority.
func (l *link) tellAgain() {
	l.forgetful.Store(true)
	l.wake()
}

// enforce follows changes of identities and revocations.
func (m *Mesh) enforce(ctx context.Context) {
	for changed := m.options.Guard.Changed.Next(); ; {
		select {
		case <-changed:
		case <-time.After(recheckEvery):
		case <-ctx.Done():
			return
		}
		changed = m.options.Guard.Changed.Next()
		if _, number := m.options.Guard.Revocations(); number > 0 {
			m.recheckLinks()
			m.recheckStates()
		}
	}
}

func (m *Mesh) recheckLinks() {
	m.mu.Lock()
	links := slices.Collect(maps.Keys(m.links))
	m.mu.Unlock()
	for _, l := range links {
		l.wake()
		if err := m.vouchForPeer(l); err != nil {
			m.node.Log.Warn().Str("peer", string(l.peer)).Err(err).Msg("refused a peer")
			l.face.Close()
		}
	}
}

func (m *Mesh) recheckStates() {
	for _, s := range m.States() {
		if s.Owner() == m.node.Name || m.vouch(s, identity.OfState(s.Body())) == nil {
			continue
		}
		m.mu.Lock()
		if m.states[s.Node] == s {
			delete(m.states, s.Node)
		}
		m.mu.Unlock()
	}
	m.touch()
}

// told is what a neighbour knows of this node's identity and revocations.
type told struct {
	identity    identity.Identity
	revocations uint64
}

// news returns the frames that bring a neighbour up to date.
func (m *Mesh) news(l *link) (frames []transport.Frame) {
	if !m.options.Guard.Own().Same(l.knows.identity) {
		frames = append(frames, m.hello(l))
	}
	if list, number := m.options.Guard.Revocations(); l.forgetful.Swap(false) || number != l.knows.revocations {
		l.knows.revocations = number
		frames = append(frames, transport.Frame{Type: frameRevocations, Payload: list})
	}
	return frames
}
