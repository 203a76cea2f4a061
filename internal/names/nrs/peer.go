package nrs

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/transport"
)

// peer is the other end of one face.
type peer struct {
	face     transport.Face
	sessions sessions
	// proved is what its latest probe has shown.
	proved atomic.Pointer[identity.Identity]
}

// admit returns why a peer must not make a call.
func (s *Server) admit(from *peer, call, reply *nrswire.Message) error {
	if call.Op == nrswire.OpRelease && call.Session == 0 {
		return s.hearProbe(from, call, reply)
	}
	who := *cmp.Or(from.proved.Load(), new(identity.Identity))
	if err := s.guard.Admits(who); err != nil {
		return err
	}
	if err := permitted(who, call); err != nil {
		return err
	}
	if call.Op == nrswire.OpRenew && !from.sessions.admit(call.Session) {
		return errors.New("this peer holds too many leases")
	}
	return nil
}

func permitted(who identity.Identity, call *nrswire.Message) error {
	if call.Op == nrswire.OpRenew || call.Op == nrswire.OpFollow {
		if err := who.Allows(call.Node, who.Role, 0); err != nil {
			return err
		}
	}
	switch call.Op {
	case nrswire.OpRenew, nrswire.OpRelease, nrswire.OpRegister, nrswire.OpWithdraw:
		return who.May("register", identity.Router, identity.Node)
	case nrswire.OpAppend, nrswire.OpFollow, nrswire.OpConfirm:
		return who.May("purge, or read the purge log", identity.Ingress, identity.Egress, identity.Edge, identity.Node)
	case nrswire.OpPost:
		return who.May("share certificates", identity.Ingress, identity.Edge, identity.Node)
	default:
		return nil
	}
}

// hearProbe exchanges identities and revocations, and keeps the peer's report.
func (s *Server) hearProbe(from *peer, call, reply *nrswire.Message) error {
	s.guard.Learn(call.Revocations)
	who, err := s.guard.Check(call.Proof, identity.OfFace(from.face, true))
	from.proved.Store(&who)
	if err != nil {
		return fmt.Errorf("%q: %w", call.Node, err)
	}
	if len(call.Reports) == 1 {
		if err := who.Allows(call.Reports[0].Node, who.Role, 0); err != nil {
			return err
		}
		s.reports.keep(call.Reports[0])
	}
	reply.Version = nrswire.Version
	if own := s.own.Load(); own != nil {
		reply.Reports = []nrswire.Report{*own}
	}
	reply.Proof = s.guard.Prove(identity.OfFace(from.face, false))
	list, number := s.guard.Revocations()
	reply.RevocationNumber = number
	if call.RevocationNumber > 0 && call.RevocationNumber < number {
		reply.Revocations = list
	}
	return nil
}

// Anonymous counts the peers whose latest probe has shown no identity.
func (s *Server) Anonymous() (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.faces {
		if who := p.proved.Load(); who != nil && who.Anonymous() {
			count++
		}
	}
	return count
}
