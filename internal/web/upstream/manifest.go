package upstream

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// A request waits behind at most this many fetches that turn out not to serve it.
const maxCollapses = 2

// asking is one query on its way to an answer.
type asking struct {
	*Fetcher
	*message.Query
	pool       *origin.Pool
	directives httpcache.Directives
	// current is false if this node may not know every purge that the asker does.
	current bool
	slot    manifest.ID
	stale   *catalog.Object
}

// Manifest answers a query from the catalog, from a fetch in progress, or from
// the origin.
func (f *Fetcher) Manifest(ctx context.Context, q *message.Query) (message.Answer, error) {
	pool, err := f.pool(q.Request)
	if err != nil {
		return message.Answer{}, err
	}
	a := &asking{Fetcher: f, Query: q, pool: pool, directives: httpcache.RequestDirectives(q.Request.Header)}
	takesGuess := pool.Site.Prefetches() || a.directives.OnlyIfCached
	if q.Request.Purpose != message.ForClient && (!takesGuess || pool.Site.Bypasses(q.Request.Header)) {
		return message.Answer{}, message.Fail(403, message.RequestDenied, "the site takes no guesses")
	}
	if pool.Site.Bypasses(q.Request.Header) {
		resp, err := f.pass(ctx, pool, q.Request)
		return message.Answer{Response: resp, Reason: httpcache.BySite, Own: true}, err
	}
	a.current = f.Catalog.Feed.Reach(ctx, q.Purge, time.Now())
	if hit, ok := a.lookup(); ok {
		return hit, nil
	}
	switch other := a.otherVariant(); {
	case a.directives.OnlyIfCached && a.isHeadOfGet():
		return f.head(ctx, pool, q)
	case a.directives.OnlyIfCached:
		return message.Answer{}, message.Fail(
			504, message.InternalResponse, "the response is not in the cache, and the request is only-if-cached",
		)
	case other != nil:
		return message.Answer{Object: other, Source: transport.FromEgress}, nil
	}
	if err := a.spareOrigin(); err != nil {
		return a.withFallback(message.Answer{}, err)
	}
	if a.mayStandIn(true) {
		return a.fetchUnlessDown(ctx)
	}
	return a.fetchByMethod(ctx)
}

// isHeadOfGet reports whether a HEAD is still looking among the responses to GET.
func (a *asking) isHeadOfGet() bool { return a.Request.Method == "HEAD" && !catalog.IsHeadURL(a.URL) }

func (a *asking) fetchByMethod(ctx context.Context) (message.Answer, error) {
	if a.isHeadOfGet() {
		return a.withFallback(a.head(ctx, a.pool, a.Query))
	}
	return a.fetchTogether(ctx)
}

// otherVariant returns a router's copy if that shows that the request's variant lives under another ID. The asker
// then looks there, where a copy may be fresh, or can be revalidated or stand in.
func (a *asking) otherVariant() *catalog.Object {
	if a.Offered == nil || a.stale != nil || a.ID != manifest.URLID(a.URL) {
		return nil
	}
	other := catalog.NewObject(a.Offered)
	if httpcache.Matches(a.Request.Header, a.Offered) || a.judge(other) == httpcache.Unusable {
		return nil
	}
	return other
}

// fetchTogether asks the origin, or waits for another request that does.
func (a *asking) fetchTogether(ctx context.Context) (message.Answer, error) {
	for collapses := 0; collapses < maxCollapses && !a.goesAlone(); collapses++ {
		result, leader, err := a.flights.Do(ctx, a.slot, func(ctx context.Context) (message.Answer, error) {
			if hit, ok := a.lookup(); ok { // the fetch before this one may have just ended
				return hit, nil
			}
			return a.fetch(ctx)
		})
		switch o := result.Object; {
		case !leader && errors.Is(err, message.ErrUnwanted):
		case leader:
			return result, err
		case err != nil:
			return a.withFallback(message.Answer{}, err)
		case o == nil:
			collapses = maxCollapses
		case httpcache.Matches(a.Request.Header, o.Manifest) && a.judge(o) == httpcache.Usable:
			return message.Answer{Object: o, Source: result.Source, Own: true, Collapsed: true}, nil
		}
		if hit, ok := a.lookup(); ok {
			return hit, nil
		}
		if err := a.spareOrigin(); err != nil {
			return a.withFallback(message.Answer{}, err)
		}
	}
	return a.fetch(ctx)
}

// goesAlone reports whether waiting for another request's fetch would gain nothing. Where the origin
// authorises each request, the body is fetched once, and the others then only ask for leave.
func (a *asking) goesAlone() bool {
	if a.pool.Site.Authorize {
		return a.stale != nil
	}
	return a.Collapse != message.MayCollapse || a.Catalog.Solo(a.slot) != catalog.NotSolo
}

// head answers a HEAD for which no response to a GET is stored. It goes on as a
// HEAD, since a GET would pull a body and the method may be signed.
func (f *Fetcher) head(ctx context.Context, pool *origin.Pool, q *message.Query) (message.Answer, error) {
	header := q.Request.Header
	if header.Has("Range") && !httpcache.RequestDirectives(header).OnlyIfCached {
		resp, err := f.pass(ctx, pool, q.Request)
		return message.Answer{Response: resp, Own: true}, err
	}
	own := *q
	own.URL = catalog.HeadURL(q.URL)
	own.Collapse = message.MayCollapse
	if header.Has("Authorization") && !pool.Site.HidesCredentials() {
		own.Collapse = message.Alone
	}
	return f.Manifest(ctx, &own)
}

// lookup finds the request's slot, and either a usable object or one to revalidate.
func (a *asking) lookup() (hit message.Answer, ok bool) {
	var o *catalog.Object
	o, a.slot = a.Catalog.Lookup(a.URL, manifest.URLID(a.URL), a.Request.Header)
	if o == nil {
		if late := a.justInlined(a.slot); late != nil && httpcache.Matches(a.Request.Header, late.Manifest) {
			o = late
		}
	}
	if o != nil && a.judge(o) == httpcache.Usable {
		return message.Answer{Object: o, Source: transport.FromEgress, Own: true}, true
	}
	if (o == nil || a.judge(o) == httpcache.Unusable) && a.Stale != nil && a.Stale.URL == a.URL {
		o = catalog.NewObject(a.Stale)
	}
	// A router's copy may have another egress's times, so it is never a hit.
	if a.Offered != nil && a.Offered.URL == a.URL && httpcache.Matches(a.Request.Header, a.Offered) {
		offered := catalog.NewObject(a.Offered)
		better := o == nil || a.judge(o) == httpcache.Unusable || offered.Stamp() > o.Stamp()
		if better && a.judge(offered) != httpcache.Unusable {
			o = offered
		}
	}
	a.stale = nil
	if o != nil && a.judge(o) != httpcache.Unusable && !o.Provisional() {
		a.stale = o
	}
	return message.Answer{}, false
}

func (a *asking) judge(o *catalog.Object) httpcache.Verdict {
	seen := o.Purge.Epoch == a.Purge.Epoch && o.Purge.Seq >= a.Purge.Seq
	mayBePurged := !a.current && !seen && o.Manifest != a.Stale
	ruledOut := o.Version == a.Broken || !o.RequestTime.After(a.NotBefore)
	if ruledOut || mayBePurged {
		return httpcache.Unusable
	}
	verdict := a.Catalog.Judge(o, a.Request.Header, &a.directives, time.Now())
	if a.pool.Site.Authorize { // also for what was stored before that was set
		return min(verdict, httpcache.Stale)
	}
	return verdict
}

// fetch asks the origin, unless a guess would take a connection that clients may need.
func (a *asking) fetch(ctx context.Context) (message.Answer, error) {
	purpose := a.Request.Purpose
	if purpose != message.ForClient && a.pool.Spare() <= 0 {
		return purpose.Settle(message.Answer{}, message.Fail(503, message.ConnectionLimit, "no connection is spare"))
	}
	answer, err := a.askOrigin(ctx)
	a.noteOutcome(answer)
	return purpose.Settle(a.withFallback(answer, err))
}

// askOrigin sends our own request, which is an optimisation: if the origin
// refuses it, or its answer does not serve the client, the client's goes as it is.
func (a *asking) askOrigin(ctx context.Context) (message.Answer, error) {
	if a.Catalog.Solo(a.slot) != catalog.NotSolo && a.stale == nil {
		result, _, err := a.attempt(ctx, a.Request.Header, changes{})
		return result, err
	}
	if result, ok := a.authorizeByHead(ctx); ok {
		return result, nil
	}
	if duplicates := a.candidates(); len(duplicates) > 0 {
		if result, ok, err := a.probe(ctx, duplicates); ok || err != nil {
			return result, err
		}
	}
	header, changed := ownRequest(a.Request.Header, a.stale, a.ChunkSize)
	if a.Relays && a.stale != nil && httpcache.StartsPastEnd(a.Request.Header, a.stale.Length) {
		// Only the client's own range makes the ingress look whether the object has grown.
		header, changed.ranges = header.With("Range", a.Request.Header.Get("Range")), false
	}
	result, again, err := a.attempt(ctx, header, changed)
	if again && a.Request.Purpose == message.Guess {
		return message.Answer{}, message.Fail(502, message.RequestDenied, "the origin has refused the guess")
	}
	if again {
		result, _, err = a.attempt(ctx, a.Request.Header, changes{})
	}
	if a.stale != nil && result.OriginStatus == 416 {
		a.Catalog.NoteEnd(a.stale.Version)
	}
	return result, err
}

func (a *asking) attempt(
	ctx context.Context,
	header manifest.Header,
	changed changes,
) (result message.Answer, again bool, err error) {
	m, resp, err := a.request(ctx, a.Request.WithHeader(header))
	if err != nil {
		return message.Answer{}, false, err
	}
	result, again = a.interpret(m, resp, header, changed)
	return result, again, nil
}

// request asks the origin, and begins a manifest with the times of that.
func (a *asking) request(ctx context.Context, req *message.Request) (*manifest.Manifest, *message.Response, error) {
	m := &manifest.Manifest{
		URL:         a.URL,
		Maker:       string(a.node.Name),
		Purge:       a.Catalog.Feed.Position(),
		RequestTime: time.Now(),
	}
	if !a.current {
		m.Purge = a.Purge
	}
	resp, err := a.askShared(ctx, a.pool, req, 0)
	if err != nil {
		return nil, nil, err
	}
	m.ResponseTime = time.Now()
	if !resp.Header.Has("Date") {
		resp.Header = resp.Header.With("Date", m.ResponseTime.UTC().Format(httpcache.TimeFormat))
	}
	return m, resp, nil
}
