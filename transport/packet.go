package transport

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/iecdn/iecdn/internal/base/tlv"
	"github.com/iecdn/iecdn/manifest"
)

// NodeName is the name of a node, unique in its network.
type NodeName string

const (
	// MaxNodeName is the length of the longest node name.
	MaxNodeName = 63
	// MaxHops is the hop limit of a new interest.
	MaxHops = 64

	maxStrategyFields = 4096
)

// RequestID follows one client request through every node.
type RequestID [12]byte

// NewRequestID returns a random ID. It is for logs, and is no secret.
func NewRequestID() RequestID {
	var id RequestID
	binary.LittleEndian.PutUint64(id[:], rand.Uint64())
	binary.LittleEndian.PutUint32(id[8:], rand.Uint32())
	return id
}

// String returns the ID in hexadecimal.
func (id RequestID) String() string { return hex.EncodeToString(id[:]) }

// Kind is what an interest asks for.
type Kind byte

// The kinds of interest.
const (
	KindManifest Kind = 1
	KindChunk    Kind = 2
	// KindExchange is relayed both ways, and never kept or shared.
	KindExchange Kind = 3
)

// Interest asks for named data.
type Interest struct {
	Kind Kind
	ID   manifest.ID
	// First is the first byte wanted. Limit, if not zero, is how many are.
	First, Limit int64
	Dest         NodeName
	HopLimit     int
	RequestID    RequestID
	// Refresh passes the routers' stores.
	Refresh bool
	// Alone passes the pending interest tables.
	Alone bool
	// Suspect tells routers that their copy failed verification.
	Suspect bool
	// Fields belong to strategies. A node passes on those it does not know.
	Fields []byte
	// Sealed is for the egress: the segments of one sealed message.
	Sealed [][]byte

	Via Via
	// WithChunk asks for the object's first chunk behind its manifest.
	WithChunk bool
	// Fresh has routers pass the interest on if their manifest has expired.
	Fresh bool
	// Newer lets a router answer despite Refresh, if its manifest has a higher stamp.
	Newer uint64
	// Copy is a router's own sealed manifest, which lives under CopyID.
	Copy   [][]byte
	CopyID manifest.ID
	// Live asks each router on the way to keep the answer, since other viewers will want it in a moment.
	Live bool
	// Tenant stands for the site, so that routers can share their tables fairly.
	Tenant uint32
	// Key is the number from which the homes of the data follow, or 0.
	Key uint64
}

// Via is an interest's way through the pool.
type Via struct {
	// Home passes a miss on to Egress, perhaps after it has asked Former.
	Home, Egress, Former NodeName
}

const (
	interestKind      tlv.Type = 1
	interestID        tlv.Type = 3
	interestFirst     tlv.Type = 5
	interestLimit     tlv.Type = 7
	interestDest      tlv.Type = 9
	interestHopLimit  tlv.Type = 11
	interestRefresh   tlv.Type = 13
	interestAlone     tlv.Type = 15
	interestSealed    tlv.Type = 17
	interestRequestID tlv.Type = 2
	interestSuspect   tlv.Type = 4
	interestFields    tlv.Type = 6
	interestHome      tlv.Type = 8
	interestEgress    tlv.Type = 10
	interestFormer    tlv.Type = 12
	interestWithChunk tlv.Type = 14
	interestFresh     tlv.Type = 16
	interestNewer     tlv.Type = 18
	interestCopy      tlv.Type = 20
	interestCopyID    tlv.Type = 22
	interestLive      tlv.Type = 24
	interestTenant    tlv.Type = 26
	interestKey       tlv.Type = 28

	maxSealedSegments = 32
)

// Frame encodes the interest.
func (in *Interest) Frame() Frame {
	size := 192 + len(in.Fields)
	for _, segment := range in.Sealed {
		size += 4 + len(segment)
	}
	w := tlv.Writer{B: make([]byte, 0, size)}
	w.Uint(interestKind, uint64(in.Kind))
	w.Bytes(interestID, in.ID[:])
	w.Int(interestFirst, in.First)
	w.Int(interestLimit, in.Limit)
	w.String(interestDest, string(in.Dest))
	w.Int(interestHopLimit, int64(in.HopLimit))
	w.Bytes(interestRequestID, in.RequestID[:])
	w.Bool(interestRefresh, in.Refresh)
	w.Bool(interestAlone, in.Alone)
	w.Bool(interestSuspect, in.Suspect)
	w.Bytes(interestFields, in.Fields)
	for _, segment := range in.Sealed {
		w.Field(interestSealed, segment)
	}
	w.String(interestHome, string(in.Via.Home))
	w.String(interestEgress, string(in.Via.Egress))
	w.String(interestFormer, string(in.Via.Former))
	w.Bool(interestWithChunk, in.WithChunk)
	w.Bool(interestFresh, in.Fresh)
	w.Bool(interestLive, in.Live)
	w.Uint(interestTenant, uint64(in.Tenant))
	w.Uint(interestKey, in.Key)
	w.Uint(interestNewer, in.Newer)
	for _, segment := range in.Copy {
		w.Field(interestCopy, segment)
	}
	if len(in.Copy) > 0 {
		w.Bytes(interestCopyID, in.CopyID[:])
	}
	return Frame{Type: FrameInterest, Payload: w.B}
}

// ParseInterest decodes an interest. The result aliases payload.
func ParseInterest(payload []byte) (*Interest, error) {
	in := new(Interest)
	r := tlv.NewReader(payload)
	for r.Next() {
		switch r.Type {
		case interestKind:
			in.Kind = Kind(r.Int(int64(KindExchange)))
		case interestID:
			r.Fixed(in.ID[:])
		case interestFirst:
			in.First = r.Int(manifest.MaxChunkSize)
		case interestLimit:
			in.Limit = r.Int(manifest.MaxChunkSize)
		case interestDest:
			in.Dest = NodeName(r.String(MaxNodeName))
		case interestHopLimit:
			in.HopLimit = int(r.Int(MaxHops))
		case interestRequestID:
			r.Fixed(in.RequestID[:])
		case interestRefresh:
			in.Refresh = true
		case interestAlone:
			in.Alone = true
		case interestSuspect:
			in.Suspect = true
		case interestFields:
			in.Fields = r.Value[:r.Count(1, maxStrategyFields)]
		case interestSealed:
			if r.Room(len(in.Sealed), maxSealedSegments) {
				in.Sealed = append(in.Sealed, r.Value)
			}
		default:
			in.readPoolField(&r)
		}
	}
	if err := r.Err(); err != nil {
		return nil, fmt.Errorf("interest: %w", err)
	}
	if in.Kind == 0 || in.Dest == "" {
		return nil, errors.New("interest: no kind or no destination")
	}
	return in, nil
}

// readPoolField takes a field that version 2 has added.
func (in *Interest) readPoolField(r *tlv.Reader) {
	switch r.Type {
	case interestHome:
		in.Via.Home = NodeName(r.String(MaxNodeName))
	case interestEgress:
		in.Via.Egress = NodeName(r.String(MaxNodeName))
	case interestFormer:
		in.Via.Former = NodeName(r.String(MaxNodeName))
	case interestWithChunk:
		in.WithChunk = true
	case interestFresh:
		in.Fresh = true
	case interestLive:
		in.Live = true
	case interestTenant:
		in.Tenant = uint32(r.Uint())
	case interestKey:
		in.Key = r.Uint()
	case interestNewer:
		in.Newer = r.Uint()
	case interestCopy:
		if r.Room(len(in.Copy), maxSealedSegments) {
			in.Copy = append(in.Copy, r.Value)
		}
	case interestCopyID:
		r.Fixed(in.CopyID[:])
	default:
		r.Unknown()
	}
}

// Source is the tier that data came from.
type Source byte

// The sources of data, from the farthest to the nearest.
const (
	FromOrigin Source = iota
	FromEgress
	FromRouter
	FromIngress
)

// String returns the name used in Cache-Status, logs and metrics.
func (s Source) String() string {
	return [...]string{"origin", "egress", "router", "ingress"}[min(s, FromIngress)]
}

// Head opens a shared answer. It holds all that routers learn about the data.
type Head struct {
	Source Source
	// Transient data must not be kept.
	Transient bool
	// Keep is how long the data is worth keeping. Zero means for ever.
	Keep time.Duration
	// Stamp orders two copies of a manifest: the higher is newer.
	Stamp  uint64
	Fields []byte
	// FreshFor is how long a manifest may be served without asking the origin. Zero means that it is not known.
	FreshFor time.Duration
	// FirstChunk is the ID of a manifest's first chunk, if it has chunks.
	FirstChunk manifest.ID
	Quota      manifest.Quota
}

const (
	headTransient  tlv.Type = 1
	headKeep       tlv.Type = 3
	headSource     tlv.Type = 2
	headStamp      tlv.Type = 4
	headFields     tlv.Type = 6
	headFreshFor   tlv.Type = 8
	headFirstChunk tlv.Type = 10
	headQuota      tlv.Type = 12
)

// Frame encodes the head.
func (h Head) Frame() Frame {
	w := tlv.Writer{B: make([]byte, 0, 64+len(h.Fields))}
	w.Bool(headTransient, h.Transient)
	w.Int(headKeep, int64(h.Keep))
	w.Uint(headSource, uint64(h.Source))
	w.Uint(headStamp, h.Stamp)
	w.Bytes(headFields, h.Fields)
	w.Uint(headQuota, h.Quota.Number())
	w.Int(headFreshFor, int64(h.FreshFor))
	if h.FirstChunk != (manifest.ID{}) {
		w.Bytes(headFirstChunk, h.FirstChunk[:])
	}
	return Frame{Type: FrameHead, Payload: w.B}
}

// ParseHead decodes a head.
func ParseHead(payload []byte) (Head, error) {
	var h Head
	r := tlv.NewReader(payload)
	for r.Next() {
		switch r.Type {
		case headTransient:
			h.Transient = true
		case headKeep:
			h.Keep = r.Duration()
		case headSource:
			h.Source = Source(r.Int(int64(FromRouter)))
		case headQuota:
			h.Quota = manifest.QuotaOf(r.Uint())
		case headFreshFor:
			h.FreshFor = r.Duration()
		case headFirstChunk:
			r.Fixed(h.FirstChunk[:])
		case headStamp:
			h.Stamp = r.Uint()
		case headFields:
			h.Fields = bytes.Clone(r.Value[:r.Count(1, maxStrategyFields)])
		default:
			r.Unknown()
		}
	}
	return h, r.Err()
}

// ToHome reports whether the destination is a home, which passes a miss on.
func (in *Interest) ToHome() bool { return in.Dest == in.Via.Home && in.Via.Egress != "" }

// ReceiveHead reads the frame that opens a shared answer, or the NACK in its place.
func ReceiveHead(up Stream) (Head, error) {
	f, err := up.Receive()
	if err != nil {
		return Head{}, err
	}
	if f.Type != FrameHead {
		return Head{}, Unexpected(f)
	}
	return ParseHead(f.Payload)
}
