package mesh

import (
	"context"
	"fmt"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	frameRevocations transport.FrameType = 23
	// Identities expire, so they are checked again this often.
	recheckEvery = time.Minute
)

// verify returns why a state must not be believed. Its signature must be of the statement.
func verify(guard *identity.Guard, s *routing.State, statement identity.Statement) error {
	who, err := guard.Check(identity.Proof{Certificate: s.Certificate, Signature: s.Signature}, statement)
	if err != nil {
		return fmt.Errorf("%q: %w", s.Node, err)
	}
	if s.Combined {
		return who.Allows(s.Owner(), identity.Node, s.Storage)
	}
	return who.Allows(s.Node, identity.Role(s.Role), s.Storage)
}

func sign(guard *identity.Guard, s *routing.State, statement identity.Statement) {
	proof := guard.Prove(statement)
	s.Certificate, s.Signature = proof.Certificate, proof.Signature
}

func (l *link) ownHello() transport.Frame {
	l.sentIdentity = l.options.Guard.Own()
	self := &routing.State{Node: l.node.Name, Role: l.options.Role, Capacity: l.capacity, Seq: l.run}
	self.Combined = l.options.Combined
	sign(l.options.Guard, self, identity.OfFace(l.face, l.dialled))
	return transport.Frame{Type: transport.FrameHello, Payload: self.Encode()}
}

// receiveHello takes a hello, which a neighbour repeats when its identity has changed.
func (l *link) receiveHello(payload []byte) (*routing.State, error) {
	hello, err := routing.Decode(payload)
	if err != nil {
		return nil, err
	}
	if first := l.hello.Load(); first != nil && first.Node != hello.Node {
		return nil, fmt.Errorf("%q speaks for %q", first.Node, hello.Node)
	}
	l.hello.Store(hello)
	return hello, l.verifyPeer()
}

func (l *link) verifyPeer() error {
	return verify(l.options.Guard, l.hello.Load(), identity.OfFace(l.face, !l.dialled))
}

// identityUpdates returns the frames that tell a neighbour of this node's new identity, or of new revocations.
func (l *link) identityUpdates() (frames []transport.Frame) {
	if !l.options.Guard.Own().Same(l.sentIdentity) {
		frames = append(frames, l.ownHello())
	}
	if list, number := l.options.Guard.Revocations(); l.resendRevocations.Swap(false) || number != l.sentRevocations {
		l.sentRevocations = number
		frames = append(frames, transport.Frame{Type: frameRevocations, Payload: list})
	}
	return frames
}

// recheckIdentities drops the links and states of identities that expire or are revoked, until ctx ends.
func recheckIdentities(ctx context.Context, guard *identity.Guard, links *linkSet, states *stateDB) {
	for changed := guard.Changed.Next(); ; {
		select {
		case <-changed:
		case <-time.After(recheckEvery):
		case <-ctx.Done():
			return
		}
		changed = guard.Changed.Next()
		if _, number := guard.Revocations(); number == 0 {
			continue
		}
		for _, l := range links.all() {
			env.Signal(l.outbox.due)
			if err := l.verifyPeer(); err != nil {
				l.node.Log.Warn().Str("peer", string(l.peer)).Err(err).Msg("refused a peer")
				l.face.Close()
			}
		}
		states.dropUnverified()
	}
}
