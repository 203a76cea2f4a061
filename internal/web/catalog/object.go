package catalog

import (
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

// Object is a manifest, with its times on this node's clock, ready for use.
type Object struct {
	*manifest.Manifest
	Policy httpcache.Policy
	// Served are the headers to send: all but Age and the notes.
	Served manifest.Header

	// Claim is the case for keeping it in memory, if that is known.
	Claim eviction.Claim
	// Playlist says that the body is one of HLS or DASH.
	Playlist bool
	// stub objects only tell which variant lives under the ID of the URL.
	stub bool
	// checked is how far the purge log is known not to concern the object.
	checked atomic.Pointer[manifest.Position]
	pooled  pooledBody
}

// NewObject reads the policy of m.
func NewObject(m *manifest.Manifest) *Object {
	o := &Object{Manifest: m, Policy: httpcache.PolicyOf(m), Served: httpcache.WithoutNotes(m.Header)}
	if m.Header.Has("Age") {
		o.Served = o.Served.Without("Age")
	}
	o.Playlist = IsPlaylist(m.URL, m.Header.Get("Content-Type"))
	o.checked.Store(&m.Purge)
	return o
}

// Age returns the current age (RFC 9111 §4.2.3).
func (o *Object) Age(now time.Time) time.Duration {
	return o.Policy.InitialAge + max(0, now.Sub(o.ResponseTime))
}

// AlwaysAsks reports whether each use of the object needs the origin.
func (o *Object) AlwaysAsks() bool { return o.Policy.NoCache || o.Policy.Lifetime == 0 }

// Provisional reports whether the object is good only while its first response
// is still open, because nothing yet could vouch for a refill.
func (o *Object) Provisional() bool {
	if o.Finished || o.HeadOnly() {
		return false
	}
	return o.Length == manifest.UnknownLength || o.Policy.StrongValidator() == ""
}

// Stamp orders the manifests of one URL: the higher is newer.
func (o *Object) Stamp() uint64 {
	stamp := uint64(o.RequestTime.UnixNano()) &^ 1
	if o.Finished {
		stamp++
	}
	return stamp
}

// Cost is the memory that the object takes.
func (o *Object) Cost() int64 {
	const objectOverhead, fieldOverhead = 640, 48
	cost := objectOverhead + len(o.URL) + o.bodyCost()
	cost += len(o.ChunkIDs) * len(manifest.ID{})
	cost += len(o.Digests) * len(manifest.Digest{})
	for _, h := range []manifest.Header{o.Header, o.Selecting} {
		for _, f := range h {
			cost += fieldOverhead + len(f.Name) + len(f.Value)
		}
	}
	return int64(cost)
}

// headPrefix gives the answer to a HEAD a scheme of its own. No GET can find
// it, while purges, which match every scheme, do.
const headPrefix = "head+"

// HeadURL returns the URL under which the answer to a HEAD is stored.
func HeadURL(url string) string { return headPrefix + url }

// IsHeadURL reports whether HeadURL made a URL.
func IsHeadURL(url string) bool { return strings.HasPrefix(url, headPrefix) }

// HeadOnly reports whether the object is the answer to a HEAD, and has no body to pull.
func (o *Object) HeadOnly() bool { return IsHeadURL(o.URL) }

// IsPlaylist reports whether a response says, by its target or its media type, that it is a playlist.
func IsPlaylist(target, contentType string) bool {
	kind, _, _ := strings.Cut(contentType, ";")
	name := target[:strings.IndexAny(target+"?", "? ")]
	ending := path.Ext(name)
	return endsIn(kind, "mpegurl") || endsIn(kind, "dash+xml") || endsIn(ending, ".m3u8") || endsIn(ending, ".mpd")
}

func endsIn(text, ending string) bool {
	return len(text) >= len(ending) && strings.EqualFold(text[len(text)-len(ending):], ending)
}
