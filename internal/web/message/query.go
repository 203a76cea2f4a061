package message

import (
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// ErrChanged says that the origin no longer has the version of a manifest.
var ErrChanged = errors.New("the object has changed at the origin")

// Reach says how far past the caches a query goes.
type Reach int

// The reaches.
const (
	// AnyCopy takes the first usable copy on the way.
	AnyCopy Reach = iota
	// NewerCopy takes a router's only if that is newer than the asker's own.
	NewerCopy
	// PastRouters goes to the egress.
	PastRouters
)

// Collapse says whether a query may wait for the fetch of another.
type Collapse int

// Each of these shares less than the one before.
const (
	MayCollapse Collapse = iota
	// Alone shares no fetch.
	Alone
	// Direct also passes the pool, since no cache can answer without the origin.
	Direct
)

// Freshness says what an expired copy is good for.
type Freshness int

// The freshnesses.
const (
	MaybeExpired Freshness = iota
	// FreshOnly has an expired copy revalidated.
	FreshOnly
)

// Want says what is to come in answer to a query.
type Want int

// The wants.
const (
	ManifestOnly Want = iota
	// FirstChunk has the object's first chunk follow the manifest.
	FirstChunk
)

// Query asks for the manifest that answers a GET.
type Query struct {
	// ID is the manifest ID of URL, or of one of its variants.
	ID      manifest.ID
	URL     string
	Request *Request

	Reach     Reach
	Collapse  Collapse
	Freshness Freshness
	Want      Want

	// Outdated is the asker's own copy, for NewerCopy.
	Outdated *manifest.Manifest
	// Stale, if not nil, is the asker's copy, and Offered a router's. The egress may revalidate either.
	Stale, Offered *manifest.Manifest

	// Purge is how far the asker has applied the purge log.
	Purge manifest.Position
	// NotBefore rules out manifests that were requested before it.
	NotBefore time.Time
	// Broken rules out a version whose chunks could not be had.
	Broken manifest.Version
}

// Answer holds either a manifest, or a response that is for one client alone.
type Answer struct {
	Object   *catalog.Object
	Response *Response
	// Reason says why Response is not shared.
	Reason httpcache.Reason
	Source transport.Source
	// Own says that the egress chose Object for this very request. Other
	// answers come from a router or another request's fetch, and must be judged.
	Own bool
	// Collapsed says that another request's fetch gave the answer.
	Collapsed bool
	// OriginStatus is what the origin answered to this request, if it was asked.
	OriginStatus int
	// Personal are the origin's headers for this client alone.
	Personal manifest.Header
	// Opening is the first bytes of an object that this request has just made.
	// They can go out while its first chunk is still being asked for.
	Opening []byte
	// Whole, if not nil, is the body of a chunked object that this request has just made in this node.
	// Who asked may release it.
	Whole *buffer.Buffer
	// Fallback is a router's expired copy, which may stand in for an error. It comes with errors too.
	Fallback *catalog.Object
}

// Discard closes an unshared response that nobody will read.
func (a Answer) Discard() {
	if a.Response != nil {
		_ = a.Response.Body.Close()
	}
}

// ForFollowers returns the part of an answer that those who have waited for it may have.
func (a Answer) ForFollowers() Answer {
	return Answer{
		Object: a.Object.Clone(), Fallback: a.Fallback.Clone(),
		Source: a.Source, Collapsed: a.Source == transport.FromOrigin,
	}
}

// Ticket is all that an egress needs to fill one chunk.
type Ticket struct {
	// Manifest needs only its validators among the headers, and no lists.
	Manifest *manifest.Manifest
	Index    int64
	// Digests, if known, are of this chunk and of some just before it.
	Digests []manifest.Digest
	Request *Request
}

// TicketDigests is how many digests a ticket carries: enough to check the
// chunks that an origin without ranges sends on the way to the wanted one.
const TicketDigests = 32

// NewTicket returns the ticket for one chunk of m.
func NewTicket(m *manifest.Manifest, index int64, request *Request) *Ticket {
	short := &manifest.Manifest{
		URL:          m.URL,
		Status:       m.Status,
		Version:      m.Version,
		Length:       m.Length,
		ChunkSize:    m.ChunkSize,
		ResponseTime: m.ResponseTime,
		KeyedDigests: m.KeyedDigests,
	}
	short.Rules.Quota = m.Rules.Quota
	for _, f := range m.Header {
		if f.Is("ETag") || f.Is("Last-Modified") || f.Is("Date") || f.Is("Content-Encoding") ||
			f.Is(httpcache.NoteTarget) {
			short.Header = append(short.Header, f)
		}
	}
	t := &Ticket{Manifest: short, Index: index, Request: request}
	if index < int64(len(m.Digests)) {
		t.Digests = m.Digests[max(0, index+1-TicketDigests) : index+1]
	}
	return t
}

// Tracer is told how a request is answered. Pulled may be called concurrently, and late.
type Tracer interface {
	Found(*catalog.Object)
	Pulled(Pull)
}

// Pull is one interest for a chunk.
type Pull struct {
	Index int64
	// Server is the router that answered, if one did.
	Dest, Server transport.NodeName
	// Onward is the egress to which Dest, as the home, passes a miss.
	Onward                  transport.NodeName
	Source                  transport.Source
	Began, FirstByte, Ended time.Time
	Err                     error
}
