// Package nrswire is the protocol between a node and the NRS: one call and one
// reply on each stream of a face.
package nrswire

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/tlv"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// MaxIDs is the most IDs in one call.
	MaxIDs = 1000
	// MaxHolders is the most nodes that one ID resolves to.
	MaxHolders = 16
	// Lease is how long a node's records outlive its last renewal.
	Lease = 6 * time.Second
	// MaxFollowers bounds the gateways and edges that the NRS keeps track of.
	MaxFollowers = 4096
	// MaxReport bounds what a node tells the NRS of itself.
	MaxReport = 64 << 10
	// MaxNotice bounds the content of a notice.
	MaxNotice = 32 << 10
	// Version 2 knows identities and reports.
	Version = 2
)

// Op is what a call asks for.
type Op byte

// The operations of the NRS.
const (
	OpRenew    Op = 1  // Node, Session → Known
	OpRelease  Op = 2  // Session
	OpRegister Op = 3  // Session, IDs
	OpWithdraw Op = 4  // Session, IDs
	OpResolve  Op = 5  // IDs → Holders
	OpAppend   Op = 6  // Entries → Position
	OpFollow   Op = 7  // Node, Position, Wait → Batch
	OpConfirm  Op = 8  // Position → Applied, Behind
	OpReports  Op = 9  // Node → Reports of the nodes after it by name, and the Node to go on after
	OpPost     Op = 10 // Notice → the Notice that is on the board afterwards
)

// Session is one run of one node. Its records end with its lease.
type Session uint64

// Message is a call or a reply. Each Op uses the fields that it names.
type Message struct {
	Op      Op
	Error   string
	Node    transport.NodeName
	Session Session
	Known   bool
	Wait    bool
	IDs     []manifest.ID
	Holders [][]transport.NodeName
	// Padding makes a probe and its reply as large as a packet can be.
	Padding []byte
	// Batch.Head and Batch.Mark are the Position, and Batch.Entries the Entries, of other Ops.
	Batch purge.Batch
	// Away are those of Behind that have not called lately.
	Applied, Behind, Away []transport.NodeName

	// A probe and its reply have these too. Each side states the number of
	// the revocations that it has, and sends them if the other's are older.
	Version          int
	Proof            identity.Proof
	RevocationNumber uint64
	Revocations      []byte
	Reports          []Report
	Notice           Notice
}

// Notice is something that gateways and edges tell each other. The NRS does not look inside.
type Notice struct {
	Topic manifest.ID
	// Without Content, a call only reads.
	Content []byte
	Keep    time.Duration
	// Replaces says that it takes the place of an earlier notice. Else that stays.
	Replaces bool
}

// Report is what a node has last said of itself. The NRS does not look inside.
type Report struct {
	Node    transport.NodeName
	Age     time.Duration
	Content []byte
}

const (
	typeOp tlv.Type = 2*iota + 1
	typeError
	typeNode
	typeSession
	typeKnown
	typeWait
	typeIDs
	typeHolders // opens the list for the next ID
	typeHolder
	typeEpoch
	typeSeq
	typeDropped
	typeHardDropped
	typeAfter
	typeEntry
	typeApplied
	typeBehind
)

// These are optional, since the first release does not know them.
const (
	typeMark             tlv.Type = 2
	typePadding          tlv.Type = 4
	typeVersion          tlv.Type = 6
	typeCertificate      tlv.Type = 8
	typeSignature        tlv.Type = 10
	typeRevocationNumber tlv.Type = 12
	typeRevocations      tlv.Type = 14
	typeReport           tlv.Type = 16
	typeReportAge        tlv.Type = 18 // of the report before it
	typeTopic            tlv.Type = 20
	typeNotice           tlv.Type = 22
	typeKeep             tlv.Type = 24
	typeReplaces         tlv.Type = 26
	typeAway             tlv.Type = 28
)

// At returns a call that names a place in the log.
func At(op Op, place purge.Place) *Message {
	return &Message{Op: op, Batch: purge.Batch{Head: place.Position, Mark: place.Mark}}
}

// Place returns the place that the message names.
func (m *Message) Place() purge.Place { return purge.Place{Position: m.Batch.Head, Mark: m.Batch.Mark} }

// Encode returns the payload of a call or reply frame.
func (m *Message) Encode() []byte {
	var w tlv.Writer
	w.Uint(typeOp, uint64(m.Op))
	w.String(typeError, m.Error)
	w.String(typeNode, string(m.Node))
	w.Uint(typeSession, uint64(m.Session))
	w.Bool(typeKnown, m.Known)
	w.Bool(typeWait, m.Wait)
	var ids []byte
	for _, id := range m.IDs {
		ids = append(ids, id[:]...)
	}
	w.Bytes(typeIDs, ids)
	names := func(t tlv.Type, nodes []transport.NodeName) {
		for _, node := range nodes {
			w.String(t, string(node))
		}
	}
	for _, holders := range m.Holders {
		w.Bool(typeHolders, true)
		names(typeHolder, holders)
	}
	w.Uint(typeEpoch, m.Batch.Head.Epoch)
	w.Uint(typeSeq, m.Batch.Head.Seq)
	w.Uint(typeDropped, m.Batch.Floor.Dropped)
	w.Uint(typeHardDropped, m.Batch.Floor.Hard)
	w.Uint(typeAfter, m.Batch.After)
	for _, e := range m.Batch.Entries {
		w.String(typeEntry, e.Encode())
	}
	w.Uint(typeMark, uint64(m.Batch.Mark))
	w.Bytes(typePadding, m.Padding)
	names(typeApplied, m.Applied)
	names(typeBehind, m.Behind)
	names(typeAway, m.Away)
	w.Int(typeVersion, int64(m.Version))
	w.Bytes(typeCertificate, m.Proof.Certificate)
	w.Bytes(typeSignature, m.Proof.Signature)
	w.Uint(typeRevocationNumber, m.RevocationNumber)
	w.Bytes(typeRevocations, m.Revocations)
	for _, report := range m.Reports {
		w.Pair(typeReport, string(report.Node), string(report.Content))
		w.Int(typeReportAge, int64(report.Age))
	}
	if m.Notice.Topic != (manifest.ID{}) {
		w.Bytes(typeTopic, m.Notice.Topic[:])
	}
	w.Bytes(typeNotice, m.Notice.Content)
	w.Int(typeKeep, int64(m.Notice.Keep))
	w.Bool(typeReplaces, m.Notice.Replaces)
	return w.B
}

// Decode reads what Encode wrote.
func Decode(b []byte) (*Message, error) {
	m := new(Message)
	r := tlv.NewReader(b)
	name := func(nodes *[]transport.NodeName, limit int) {
		if r.Room(len(*nodes), limit) {
			*nodes = append(*nodes, transport.NodeName(r.String(transport.MaxNodeName)))
		}
	}
	for r.Next() {
		switch r.Type {
		case typeOp:
			m.Op = Op(r.Int(255))
		case typeError:
			m.Error = r.String(4096)
		case typeNode:
			m.Node = transport.NodeName(r.String(transport.MaxNodeName))
		case typeSession:
			m.Session = Session(r.Uint())
		case typeKnown:
			m.Known = true
		case typeWait:
			m.Wait = true
		case typeIDs:
			m.IDs = make([]manifest.ID, r.Count(len(manifest.ID{}), MaxIDs))
			for i := range m.IDs {
				m.IDs[i] = manifest.ID(r.Value[i*len(manifest.ID{}):])
			}
		case typeHolders:
			if r.Room(len(m.Holders), MaxIDs) {
				m.Holders = append(m.Holders, nil)
			}
		case typeHolder:
			if len(m.Holders) == 0 {
				r.Fail("belongs to no ID")
				break
			}
			name(&m.Holders[len(m.Holders)-1], MaxHolders)
		case typeEpoch:
			m.Batch.Head.Epoch = r.Uint()
		case typeSeq:
			m.Batch.Head.Seq = r.Uint()
		case typeDropped:
			m.Batch.Floor.Dropped = r.Uint()
		case typeHardDropped:
			m.Batch.Floor.Hard = r.Uint()
		case typeAfter:
			m.Batch.After = r.Uint()
		case typeEntry:
			entry, err := purge.Decode(string(r.Value))
			r.Check(err)
			if r.Room(len(m.Batch.Entries), purge.MaxBatch) {
				m.Batch.Entries = append(m.Batch.Entries, entry)
			}
		case typeMark:
			m.Batch.Mark = purge.Mark(r.Uint())
		case typePadding:
			m.Padding = make([]byte, r.Count(1, transport.FullPacket))
		case typeApplied:
			name(&m.Applied, MaxFollowers)
		case typeBehind:
			name(&m.Behind, MaxFollowers)
		case typeAway:
			name(&m.Away, MaxFollowers)
		default:
			m.decodeVersion2(&r)
		}
	}
	return m, r.Err()
}

func (m *Message) decodeVersion2(r *tlv.Reader) {
	switch {
	case r.Type == typeVersion:
		m.Version = int(r.Int(1 << 16))
	case r.Type == typeCertificate:
		m.Proof.Certificate = slices.Clone(r.Value)
	case r.Type == typeSignature:
		m.Proof.Signature = slices.Clone(r.Value)
	case r.Type == typeRevocationNumber:
		m.RevocationNumber = r.Uint()
	case r.Type == typeRevocations:
		m.Revocations = slices.Clone(r.Value)
	case r.Type == typeReport && r.Room(len(m.Reports), MaxFollowers):
		node, content := r.Pair()
		if len(node) > transport.MaxNodeName || len(content) > MaxReport {
			r.Fail("is too long")
		}
		m.Reports = append(m.Reports, Report{Node: transport.NodeName(node), Content: []byte(content)})
	case r.Type == typeReportAge && len(m.Reports) > 0:
		m.Reports[len(m.Reports)-1].Age = r.Duration()
	default:
		m.Notice.decode(r)
	}
}

func (n *Notice) decode(r *tlv.Reader) {
	switch r.Type {
	case typeTopic:
		r.Fixed(n.Topic[:])
	case typeNotice:
		n.Content = slices.Clone(r.Value[:r.Count(1, MaxNotice)])
	case typeKeep:
		n.Keep = r.Duration()
	case typeReplaces:
		n.Replaces = true
	default:
		r.Unknown()
	}
}
