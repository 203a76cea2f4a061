package nrswire

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/transport"
)

// maxPages bounds the calls for one set of reports.
const maxPages = 128

// SetReport sets what each probe tells the NRS of this node.
func (c *Conn) SetReport(report func() []byte) { c.report.Store(&report) }

// probe has the server write to its store. No node has session zero, so
// releasing it changes nothing, and servers of every release can do it.
// Identities, revocations and the node's report ride along.
func (c *Conn) probe(ctx context.Context, s *server, face transport.Face) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	reply, err := roundTrip(ctx, face, c.probeCall(s, face))
	if err != nil {
		return fmt.Errorf("it takes no calls; does it have its store? %w", err)
	}
	c.guard.Learn(reply.Revocations)
	if reply.Error != "" {
		return errors.New(reply.Error)
	}
	s.last.Store(&answered{reply, time.Now()})
	who, err := c.guard.Check(reply.Proof, identity.OfFace(face, false))
	if err != nil {
		return err
	}
	return who.May("act as an NRS", identity.NRS, identity.Node)
}

func (c *Conn) probeCall(s *server, face transport.Face) *Message {
	call := &Message{
		Op: OpRelease, Node: c.node.Name, Padding: make([]byte, transport.FullPacket),
		Proof: c.guard.Prove(identity.OfFace(face, true)),
	}
	list, number := c.guard.Revocations()
	call.RevocationNumber = number
	if theirs := s.last.Load().RevocationNumber; theirs > 0 && theirs < number {
		call.Revocations = list
	}
	if report := c.report.Load(); report != nil {
		call.Reports = []Report{{Node: c.node.Name, Content: (*report)()}}
	}
	return call
}

// Reports returns what the NRS has lately heard from each node, and the report of each NRS.
func (c *Conn) Reports(ctx context.Context) (reports []Report, err error) {
	for _, s := range *c.servers.Load() {
		if last := s.last.Load(); len(last.Reports) == 1 {
			own := last.Reports[0]
			own.Age += time.Since(last.at)
			reports = append(reports, own)
		}
	}
	if s, _, _ := c.current(); s == nil || s.last.Load().Version < Version {
		return reports, nil
	}
	call := &Message{Op: OpReports}
	for range maxPages {
		reply, err := c.Call(ctx, probeTimeout, call)
		if err != nil {
			return reports, err
		}
		reports = append(reports, reply.Reports...)
		if reply.Node == "" {
			break
		}
		call.Node = reply.Node
	}
	return reports, nil
}
