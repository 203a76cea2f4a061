package front

import (
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// maxAsks bounds the interests for one manifest: a router's copy, the right variant, a shared refresh, and two alone.
const maxAsks = 6

// firstQuery asks for what the catalog lacks. Own is what that has, if anything.
func (x *call) firstQuery(own found) *message.Query {
	known := x.gateway.Catalog
	q := &message.Query{
		ID: own.id, URL: x.key, Request: x.forwarded(),
		Collapse: x.collapse(own), Want: x.want(),
		Broken: x.broken, Purge: known.Feed.Position(), NotBefore: known.ChangedAt(x.key),
	}
	switch {
	case x.directives.NoCache || x.broken != manifest.Version{}:
		q.Reach = message.PastRouters
	case own.Object != nil:
		q.Reach, q.Outdated = message.NewerCopy, own.Manifest
	}
	if !x.directives.MaxStale.Set && !x.directives.OnlyIfCached {
		q.Freshness = message.FreshOnly
	}
	return q
}

// collapse keeps apart the requests that seldom end in a shared response, so that nobody waits for them.
func (x *call) collapse(own found) message.Collapse {
	personal := x.req.Header.Has("Authorization") && own.Object == nil && !x.Site.HidesCredentials()
	fetchesNoBody := x.req.Method == "HEAD" || x.directives.OnlyIfCached
	switch solo := x.gateway.Catalog.Solo(own.id); {
	case solo == catalog.Unshared:
		return message.Direct
	case personal || fetchesNoBody || solo == catalog.Revalidated:
		return message.Alone
	}
	return message.MayCollapse
}

// want spares a request that will read the first chunk a second round trip.
func (x *call) want() message.Want {
	header := x.req.Header
	conditional := header.Has("If-None-Match") || header.Has("If-Modified-Since")
	ranges := httpcache.ParseRange(header.Get("Range"))
	fromStart := len(ranges) == 0 || ranges[0].First >= 0 && ranges[0].First < manifest.MinChunkSize
	readsBody := x.req.Method == "GET" && !conditional && !x.directives.OnlyIfCached
	if readsBody && fromStart && x.pressure() <= x.gateway.Budget*3/4 {
		return message.FirstChunk
	}
	return message.ManifestOnly
}

// nextQuery says how to go on after so many asks have failed.
func nextQuery(last message.Query, why rejection, asks int) message.Query {
	next := last
	next.Outdated = nil
	sameAgain := why.kind == otherVariant && why.variant == last.ID
	copiesFailed := why.kind == outdated || why.kind == goodOnce || sameAgain
	lastTries := asks >= maxAsks-2
	if copiesFailed || lastTries || last.Reach == message.NewerCopy {
		next.Reach = message.PastRouters
	}
	if why.kind == wasPrivate || why.kind == goodOnce || lastTries {
		next.Collapse = max(last.Collapse, message.Alone)
	}
	if why.kind == otherVariant {
		next.ID = why.variant
	}
	return next
}
