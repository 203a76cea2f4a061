// Package routing turns flooded link state into shortest paths. It does no I/O.
package routing

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/tlv"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/transport"
)

// Role is what a node does. Only routers pass interests on.
type Role string

// The roles of the nodes that have faces.
const (
	Ingress Role = "ingress"
	Router  Role = "router"
	Egress  Role = "egress"
)

const (
	// MaxNodes bounds the link-state database.
	MaxNodes = 4096
	// MaxLinks bounds the neighbours of one node.
	MaxLinks = 1024

	maxDelay = time.Minute
)

// Link is a neighbour, and the measured round trip to it.
type Link struct {
	To    transport.NodeName
	Delay time.Duration
	// Rate is about what lately came over the link, of its Capacity. Neither affects routes.
	Rate, Capacity units.Rate
}

// State is what one node tells all others about itself.
type State struct {
	Node transport.NodeName
	Role Role
	// Seq grows with each change, also across restarts.
	Seq uint64
	// Draining nodes are used only where there is no other.
	Draining bool
	Links    []Link
	// Capacity, in a hello, is that of the face.
	Capacity units.Rate
	Offer
	// Warm says that a router has stored something.
	Warm bool
	// unknown are the fields of later releases, which are passed on.
	unknown []byte
	// Certificate and Signature prove who has made the state. Signed is the bytes that such a state came as.
	Certificate, Signature []byte
	signed                 []byte
}

// Version is that of the faces' protocol. Version 2 knows the pool.
const Version = 2

// Offer is what a node brings to the pool.
type Offer struct {
	// Version is 0 for version 1, whose nodes also strip the offer from the states that they pass on.
	Version int
	// Storage is what a router offers as a home, in the pool of that name.
	Storage int64
	Pool    PoolName
	// Since is when such a router started, in milliseconds since 1970. Routers that announce it take spare copies.
	Since int64
	// Combined marks a router that is an ingress too, and the egress inside it, which has the name EgressOf.
	Combined bool
	// Beyond is the usual round trip from an egress to its origins.
	Beyond time.Duration
	// Keys says whether the node may hold objects under former keys.
	Keys NodeKeys
}

// EgressSuffix turns the name of a combined node into that of its egress. In link state the egress is
// a node of its own behind the router, so that releases which know no combined nodes can use both.
const EgressSuffix = ".egress"

// EgressOf returns the name of the egress inside a combined node.
func EgressOf(node transport.NodeName) transport.NodeName { return node + EgressSuffix }

// Owner returns the node that speaks for a state.
func (s *State) Owner() transport.NodeName {
	if s.Combined && s.Role == Egress {
		return transport.NodeName(strings.TrimSuffix(string(s.Node), EgressSuffix))
	}
	return s.Node
}

// PoolName tells apart the pools of one network.
type PoolName string

// UnmarshalText accepts a name that fits into link state.
func (p *PoolName) UnmarshalText(text []byte) error {
	if len(text) > transport.MaxNodeName {
		return fmt.Errorf("a pool's name has at most %d bytes", transport.MaxNodeName)
	}
	*p = PoolName(text)
	return nil
}

const (
	stateNode         tlv.Type = 1
	stateRole         tlv.Type = 3
	stateSeq          tlv.Type = 5
	stateLinkTo       tlv.Type = 7
	stateDelay        tlv.Type = 9 // of the link before it
	stateDraining     tlv.Type = 2
	stateCapacity     tlv.Type = 4
	stateLinkRate     tlv.Type = 6 // of the link before it
	stateLinkCapacity tlv.Type = 8 // the same
	stateVersion      tlv.Type = 10
	stateStorage      tlv.Type = 12
	statePool         tlv.Type = 14
	stateBeyond       tlv.Type = 16
	stateWarm         tlv.Type = 18
	stateCertificate  tlv.Type = 20 // this and the next come last
	stateSignature    tlv.Type = 22
	stateSince        tlv.Type = 24
	stateCombined     tlv.Type = 26
	stateKeys         tlv.Type = 28

	maxUnknown = 16 << 10
	maxProof   = 4 << 10
	// maxSigned is above what MaxLinks links take.
	maxSigned = 128 << 10
)

// Encode returns the payload of a link-state or hello frame.
func (s *State) Encode() []byte { return slices.Concat(s.Body(), s.proof()) }

func (s *State) proof() []byte {
	var w tlv.Writer
	w.Bytes(stateCertificate, s.Certificate)
	w.Bytes(stateSignature, s.Signature)
	return w.B
}

// Body returns the part that a signature covers.
func (s *State) Body() []byte {
	if s.signed != nil {
		return s.signed
	}
	var w tlv.Writer
	w.String(stateNode, string(s.Node))
	w.String(stateRole, string(s.Role))
	w.Uint(stateSeq, s.Seq)
	w.Bool(stateDraining, s.Draining)
	w.Int(stateCapacity, int64(s.Capacity))
	w.Int(stateVersion, int64(s.Version))
	w.Int(stateStorage, s.Storage)
	w.String(statePool, string(s.Pool))
	w.Int(stateBeyond, int64(min(s.Beyond, maxDelay)))
	w.Bool(stateWarm, s.Warm)
	w.Int(stateSince, s.Since)
	w.Bool(stateCombined, s.Combined)
	w.Int(stateKeys, int64(s.Keys))
	w.B = append(w.B, s.unknown...)
	for _, l := range s.Links {
		w.String(stateLinkTo, string(l.To))
		w.Int(stateDelay, int64(min(l.Delay, maxDelay)))
		w.Int(stateLinkRate, int64(l.Rate))
		w.Int(stateLinkCapacity, int64(l.Capacity))
	}
	return w.B
}

// SameRoutes reports whether two states differ in nothing that routes depend on.
func (s *State) SameRoutes(other *State) bool {
	return s.Role == other.Role && s.Draining == other.Draining && s.Offer == other.Offer &&
		slices.EqualFunc(s.Links, other.Links, func(a, b Link) bool { return a.To == b.To && a.Delay == b.Delay })
}

// Decode reads what Encode wrote.
func Decode(b []byte) (*State, error) {
	s := new(State)
	r := tlv.NewReader(b)
	for r.Next() {
		switch {
		case r.Type == stateNode:
			s.Node = transport.NodeName(r.String(transport.MaxNodeName))
		case r.Type == stateRole:
			s.Role = Role(r.String(16))
		case r.Type == stateSeq:
			s.Seq = uint64(r.Int(1<<63 - 1))
		case r.Type == stateDraining:
			s.Draining = true
		case r.Type == stateLinkTo && r.Room(len(s.Links), MaxLinks):
			s.Links = append(s.Links, Link{To: transport.NodeName(r.String(transport.MaxNodeName))})
		case r.Type == stateDelay && len(s.Links) > 0:
			s.Links[len(s.Links)-1].Delay = time.Duration(r.Int(int64(maxDelay)))
		case r.Type == stateLinkRate && len(s.Links) > 0:
			s.Links[len(s.Links)-1].Rate = units.Rate(r.Int(1 << 60))
		case r.Type == stateLinkCapacity && len(s.Links) > 0:
			s.Links[len(s.Links)-1].Capacity = units.Rate(r.Int(1 << 60))
		case r.Type == stateCapacity:
			s.Capacity = units.Rate(r.Int(1 << 60))
		case s.readOffer(&r):
		case r.Type == stateCertificate:
			s.Certificate = []byte(r.String(maxProof))
		case r.Type == stateSignature:
			s.Signature = []byte(r.String(maxProof))
		case r.Type%2 == 0 && r.Type > stateWarm && len(s.unknown)+len(r.Value) < maxUnknown:
			w := tlv.Writer{B: s.unknown}
			w.Field(r.Type, r.Value)
			s.unknown = w.B
		default:
			r.Unknown()
		}
	}
	if r.Err() != nil {
		return s, r.Err()
	}
	return s, s.finish(b)
}

// finish checks a decoded state as a whole, and keeps the bytes of a signed one.
func (s *State) finish(b []byte) error {
	if s.Node == "" {
		return errors.New("link state without a node name")
	}
	proof := s.proof()
	body, last := bytes.CutSuffix(b, proof)
	if !last || len(proof) > 0 && len(body) > maxSigned {
		return errors.New("signed link state is too long, or does not end with its proof")
	}
	if len(proof) > 0 {
		s.signed = slices.Clone(body)
	}
	return nil
}

const (
	// While data arrives on a link, so many round trips make one sample.
	busyRoundTrips = 64
	// A round trip up to this long counts as none. A longer one counts until it falls to half of this.
	leastDelay = 2 * time.Millisecond
)

// Meter smooths the round trips of one link into a delay that seldom changes.
type Meter struct {
	samples       [32]time.Duration
	count, merged int
	delay         time.Duration
}

// Observe takes a round trip, and reports whether Delay changed. The delay
// follows the least of the recent samples, and moves only when that is off by
// a quarter and by 2 ms. A busy link may have a queue for minutes, and traffic
// that fled from it would only take the queue along, so it is remembered longer.
func (m *Meter) Observe(rtt time.Duration, busy bool) bool {
	m.merged++
	if !busy || m.count == 0 || m.merged == busyRoundTrips {
		m.samples[m.count%len(m.samples)] = rtt
		m.count, m.merged = m.count+1, 0
	}
	latest := &m.samples[(m.count-1)%len(m.samples)]
	*latest = min(*latest, rtt)
	least := slices.Min(m.samples[:min(m.count, len(m.samples))])
	vanished := m.delay > 0 && least < leastDelay/2
	if !vanished && (least-m.delay).Abs() <= max(m.delay/4, leastDelay) {
		return false
	}
	m.delay = least
	if least <= leastDelay {
		m.delay = 0
	}
	return true
}

// Delay returns the link's round trip. It is zero, or more than 2 ms.
func (m *Meter) Delay() time.Duration { return m.delay }

// readOffer takes a field of what the node brings to the pool, and reports whether it was one.
func (s *State) readOffer(r *tlv.Reader) bool {
	switch r.Type {
	case stateVersion:
		s.Version = int(r.Int(1 << 16))
	case stateStorage:
		s.Storage = r.Int(1 << 60)
	case statePool:
		s.Pool = PoolName(r.String(transport.MaxNodeName))
	case stateBeyond:
		s.Beyond = time.Duration(r.Int(int64(maxDelay)))
	case stateWarm:
		s.Warm = true
	case stateCombined:
		s.Combined = true
	case stateKeys:
		s.Keys = NodeKeys(r.Int(math.MaxUint8))
	case stateSince:
		s.Since = r.Int(1 << 60)
	default:
		return false
	}
	return true
}
