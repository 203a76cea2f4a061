// Package sealed is what gateways say to each other under the content key:
// the query in an interest, and the private messages around an answer.
package sealed

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/tlv"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	formatVersion = 1
	// usualFields is room for the headers of most messages.
	usualFields = 12
)

// Op is what a query asks of the egress.
type Op byte

// The operations.
const (
	OpManifest Op = 1
	OpFinished Op = 2
	OpChunk    Op = 3
	OpExchange Op = 4
	OpClock    Op = 5
	OpLogout   Op = 6
)

// Query is the sealed part of an interest.
type Query struct {
	// Query.Stale is the ticket's manifest for OpChunk, and Query.Broken the
	// version to wait for with OpFinished.
	message.Query
	Op Op
	// Nonce binds the private messages to this one request.
	Nonce manifest.ID
	// Dest and Sent, on the clock of Dest, let an egress accept a request once.
	Dest transport.NodeName
	Sent time.Time
	// HasBody says that the request's body follows as private messages.
	HasBody bool
	Index   int64
	Digests []manifest.Digest
	// Modern says that both gateways know sessions, and replies that hold a whole body. The first release does not.
	Modern bool
}

const (
	queryOp tlv.Type = 2*iota + 1
	queryNonce
	queryDest
	querySent
	queryURL
	queryManifest
	queryAlone
	queryEpoch
	querySeq
	queryNotBefore
	queryVersion
	queryIndex
	queryDigest
	queryMethod
	queryHost
	queryTarget
	queryHeader
	queryUpgrade
	queryHasBody
	queryBodyLength // plus one
	queryDeclaresEmpty
	// An egress that knows no routes by rules must refuse these.
	queryRoute
	queryRewritten
)

// These are optional, since the first release does not know them.
const (
	queryCaller   tlv.Type = 2
	queryLoggedIn tlv.Type = 4
	queryPurpose  tlv.Type = 6
	// queryKeyedDigest stands in for queryDigest if the ticket's manifest says so.
	queryKeyedDigest tlv.Type = 8
)

// Seal gives the query a fresh nonce, and puts it into the interest.
func (q *Query) Seal(codec *chunker.Codec, in *transport.Interest) {
	_, _ = rand.Read(q.Nonce[:]) // never fails
	q.Dest = cmp.Or(in.Via.Egress, in.Dest)
	in.Sealed = sealerFor(codec, chunker.ForQuery, in.ID, q.Modern).SealAll(q.encode())
}

func sealerFor(codec *chunker.Codec, purpose chunker.Purpose, id manifest.ID, modern bool) *chunker.Sealer {
	if modern {
		return codec.SessionSealer(purpose, id)
	}
	return codec.Sealer(purpose, id, false)
}

func (q *Query) encode() []byte {
	w := tlv.Writer{B: append(make([]byte, 0, 512), formatVersion)}
	w.Uint(queryOp, uint64(q.Op))
	w.Bytes(queryNonce, q.Nonce[:])
	w.String(queryDest, string(q.Dest))
	w.Time(querySent, q.Sent)
	w.String(queryURL, q.URL)
	if q.Stale != nil {
		w.Bytes(queryManifest, q.Stale.Encode())
	}
	w.Bool(queryAlone, q.Collapse != message.MayCollapse)
	w.Uint(queryEpoch, q.Purge.Epoch)
	w.Uint(querySeq, q.Purge.Seq)
	w.Time(queryNotBefore, q.NotBefore)
	if q.Broken != (manifest.Version{}) {
		w.Bytes(queryVersion, q.Broken[:])
	}
	w.Int(queryIndex, q.Index)
	digestType := queryDigest
	if q.Stale != nil && q.Stale.KeyedDigests {
		digestType = queryKeyedDigest
	}
	for _, d := range q.Digests {
		w.Bytes(digestType, d[:])
	}
	if r := q.Request; r != nil {
		w.String(queryMethod, r.Method)
		w.String(queryHost, r.Host)
		w.String(queryTarget, r.Target)
		writeHeader(&w, queryHeader, r.Header)
		w.String(queryUpgrade, r.Upgrade)
		w.Bool(queryHasBody, r.Body != nil)
		w.Int(queryBodyLength, r.BodyLength+1)
		w.Bool(queryDeclaresEmpty, r.DeclaresEmpty)
		w.String(queryRoute, string(r.Route))
		w.String(queryRewritten, r.Rewritten)
		w.Bool(queryLoggedIn, r.LoggedIn)
		w.Uint(queryPurpose, uint64(r.Purpose))
		if r.Caller.Known() && q.Op != OpChunk {
			w.Bytes(queryCaller, r.Caller[:])
		}
	}
	return w.B
}

// OpenQuery verifies and reads the sealed part of an interest.
func OpenQuery(codec *chunker.Codec, in *transport.Interest) (*Query, error) {
	id := in.ID
	if len(in.Copy) > 0 { // a home asks for a first chunk with the query for its manifest
		id = in.CopyID
	}
	b, err := openAll(codec.Opener(chunker.ForQuery, id, 0), in.Sealed)
	if err != nil {
		return nil, err
	}
	q, err := decodeQuery(b)
	if err == nil {
		q.ID, q.Request.ID = in.ID, in.RequestID
		q.Modern = chunker.InSession(in.Sealed[0])
	}
	return q, err
}

// OpenCopy returns the manifest of url that a router has put into an interest, or nil.
func OpenCopy(codec *chunker.Codec, in *transport.Interest, url string) *manifest.Manifest {
	if len(in.Copy) == 0 {
		return nil
	}
	b, err := openAll(codec.Opener(chunker.ForManifest, manifest.URLID(url), 0), in.Copy)
	if err != nil {
		return nil
	}
	m, err := manifest.Decode(b)
	if err != nil || m.URL != url {
		return nil
	}
	return m
}

func openAll(opener *chunker.Opener, segments [][]byte) (content []byte, err error) {
	var span chunker.Span
	for _, segment := range segments {
		content, span, err = opener.Open(content, segment)
		if err != nil {
			return nil, err
		}
	}
	if !span.Last {
		return nil, errors.New("the query is missing or cut short")
	}
	return content, nil
}

func decodeQuery(b []byte) (*Query, error) {
	if len(b) == 0 || b[0] != formatVersion {
		return nil, fmt.Errorf("the query is not in format version %d", formatVersion)
	}
	req := &message.Request{BodyLength: manifest.UnknownLength}
	q := &Query{Query: message.Query{Request: req}}
	r := tlv.NewReader(b[1:])
	for r.Next() {
		switch r.Type {
		case queryOp:
			q.Op = Op(r.Int(255))
		case queryNonce:
			r.Fixed(q.Nonce[:])
		case queryDest:
			q.Dest = transport.NodeName(r.String(transport.MaxNodeName))
		case querySent:
			q.Sent = r.Time()
		case queryURL:
			q.URL = r.Text()
		case queryManifest:
			var err error
			q.Stale, err = manifest.Decode(r.Value)
			r.Check(err)
		case queryAlone:
			q.Collapse = message.Alone
		case queryEpoch:
			q.Purge.Epoch = r.Uint()
		case querySeq:
			q.Purge.Seq = r.Uint()
		case queryNotBefore:
			q.NotBefore = r.Time()
		case queryVersion:
			r.Fixed(q.Broken[:])
		case queryIndex:
			q.Index = r.Int(1 << 38)
		case queryDigest, queryKeyedDigest:
			if r.Room(len(q.Digests), message.TicketDigests) {
				q.Digests = append(q.Digests, manifest.Digest{})
				r.Fixed(q.Digests[len(q.Digests)-1][:])
			}
		case queryHasBody:
			q.HasBody = true
		default:
			readRequest(&r, req)
		}
	}
	return q, r.Err()
}

// readRequest takes a field of the HTTP request.
func readRequest(r *tlv.Reader, req *message.Request) {
	switch r.Type {
	case queryMethod:
		req.Method = r.Text()
	case queryHost:
		req.Host = r.Text()
	case queryTarget:
		req.Target = r.Text()
	case queryHeader:
		req.Header = readField(r, req.Header)
	case queryUpgrade:
		req.Upgrade = string(r.Value)
	case queryBodyLength:
		req.BodyLength = r.Int(1<<63-1) - 1
	case queryCaller:
		r.Fixed(req.Caller[:])
	case queryRoute:
		req.Route = message.RouteID(r.Text())
	case queryRewritten:
		req.Rewritten = r.Text()
	case queryLoggedIn:
		req.LoggedIn = true
	case queryPurpose:
		req.Purpose = message.Purpose(r.Int(255))
	case queryDeclaresEmpty:
		req.DeclaresEmpty = true
	default:
		r.Unknown()
	}
}

func writeHeader(w *tlv.Writer, t tlv.Type, h manifest.Header) {
	for _, f := range h {
		w.Pair(t, f.Name, f.Value)
	}
}

func readField(r *tlv.Reader, h manifest.Header) manifest.Header {
	if !r.Room(len(h), 2*message.MaxFields) {
		return h
	}
	if h == nil {
		h = make(manifest.Header, 0, usualFields)
	}
	name, value := r.Pair()
	return append(h, manifest.Field{Name: name, Value: value})
}
