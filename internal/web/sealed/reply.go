package sealed

import (
	"time"

	"github.com/iecdn/iecdn/internal/base/tlv"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// ReplyKind says what a reply is.
type ReplyKind byte

// The kinds of reply.
const (
	// Interim is a 1xx response. More replies follow.
	Interim ReplyKind = 1
	// Receipt vouches that the shared manifest which follows answers this request.
	Receipt ReplyKind = 2
	// Response is the head of an unshared response. Its body follows.
	Response ReplyKind = 3
	// Failure says why there is no response.
	Failure ReplyKind = 4
	// Clock tells the egress's time. To anything but OpClock, it says that the
	// request was refused as too old, too new or seen before.
	Clock ReplyKind = 5
)

// Reply is a private message from the egress, for one request alone.
type Reply struct {
	Kind ReplyKind
	// Status is the origin's, or the one to fail with.
	Status int
	// Header is the response's, or a receipt's personal headers.
	Header  manifest.Header
	Length  int64
	Upgrade string
	Reason  httpcache.Reason
	Type    message.ProxyError
	Detail  string
	// Version and Time, its request time, name a receipt's manifest.
	Version   manifest.Version
	Time      time.Time
	Collapsed bool
	Cached    bool
	// Opening is the first bytes of a receipt's object.
	Opening []byte
	// Whole says that Opening is all of a Response's body, and nothing follows.
	Whole bool
	// Stored is the encoded manifest of a response to a HEAD that the asker may keep.
	Stored []byte
	// OriginStatus is what the origin said if it was asked about that.
	OriginStatus int
	// Fallback is the encoded copy that a router offered, if the origin has failed.
	Fallback []byte
}

const (
	replyKind tlv.Type = 2*iota + 1
	replyStatus
	replyHeader
	replyLength // plus one
	replyUpgrade
	replyReason
	replyType
	replyDetail
	replyVersion
	replyTime
	replyCollapsed
	replyCached
	replyOpening
)

// These are optional, since the first release does not know them.
const (
	replyStored       tlv.Type = 2
	replyOriginStatus tlv.Type = 4
	replyFallback     tlv.Type = 6
	replyWhole        tlv.Type = 8
)

func (p *Reply) encode() []byte {
	w := tlv.Writer{B: make([]byte, 0, 64+48*len(p.Header)+len(p.Opening))}
	w.Uint(replyKind, uint64(p.Kind))
	w.Int(replyStatus, int64(p.Status))
	writeHeader(&w, replyHeader, p.Header)
	w.Int(replyLength, p.Length+1)
	w.String(replyUpgrade, p.Upgrade)
	w.String(replyReason, string(p.Reason))
	w.String(replyType, string(p.Type))
	w.String(replyDetail, p.Detail)
	w.Bytes(replyVersion, p.Version[:])
	w.Time(replyTime, p.Time)
	w.Bool(replyCollapsed, p.Collapsed)
	w.Bool(replyCached, p.Cached)
	w.Bytes(replyOpening, p.Opening)
	w.Bytes(replyStored, p.Stored)
	w.Int(replyOriginStatus, int64(p.OriginStatus))
	w.Bytes(replyFallback, p.Fallback)
	w.Bool(replyWhole, p.Whole)
	return w.B
}

func decodeReply(b []byte) (*Reply, error) {
	p := &Reply{Length: manifest.UnknownLength}
	r := tlv.NewReader(b)
	for r.Next() {
		switch r.Type {
		case replyKind:
			p.Kind = ReplyKind(r.Int(255))
		case replyStatus:
			p.Status = int(r.Int(999))
		case replyHeader:
			p.Header = readField(&r, p.Header)
		case replyLength:
			p.Length = r.Int(1<<63-1) - 1
		case replyUpgrade:
			p.Upgrade = string(r.Value)
		case replyReason:
			p.Reason = httpcache.Reason(r.String(64))
		case replyType:
			p.Type = message.ProxyError(r.String(64))
		case replyDetail:
			p.Detail = string(r.Value)
		case replyVersion:
			r.Fixed(p.Version[:])
		case replyTime:
			p.Time = r.Time()
		case replyCollapsed:
			p.Collapsed = true
		case replyCached:
			p.Cached = true
		case replyOpening:
			p.Opening = r.Value
		case replyWhole:
			p.Whole = true
		case replyFallback:
			p.Fallback = r.Value
		case replyStored:
			p.Stored = r.Value
		case replyOriginStatus:
			p.OriginStatus = int(r.Int(999))
		default:
			r.Unknown()
		}
	}
	return p, r.Err()
}
