package upstream

import (
	"context"
	"net/http"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/site"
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
	if pool.Site.Bypasses(q.Request.Header) {
		resp, err := f.ask(ctx, pool, q.Request, 0)
		return message.Answer{Response: resp, Reason: httpcache.BySite, Own: true}, err
	}
	a := &asking{Fetcher: f, Query: q, pool: pool, directives: httpcache.RequestDirectives(q.Request.Header)}
	a.current = f.Catalog.Feed.Reach(ctx, q.Purge, time.Now())
	for collapses := 0; ; collapses++ {
		if hit, ok := a.lookup(); ok {
			return hit, nil
		}
		if q.Request.Method == "HEAD" && !catalog.IsHeadURL(q.URL) {
			return f.head(ctx, pool, q)
		}
		if a.directives.OnlyIfCached {
			return message.Answer{}, message.Fail(
				504,
				message.InternalResponse,
				"the response is not in the cache, and the request is only-if-cached",
			)
		}
		if collapses == maxCollapses || a.goesAlone() {
			return a.fetch(ctx)
		}
		result, leader, err := f.flights.Do(ctx, a.slot, func(ctx context.Context) (message.Answer, error) {
			if hit, ok := a.lookup(); ok { // the fetch before this one may have just ended
				return hit, nil
			}
			return a.fetch(ctx)
		})
		switch o := result.Object; {
		case leader || err != nil:
			return result, err
		case o == nil:
			collapses = maxCollapses - 1
		case httpcache.Matches(q.Request.Header, o.Manifest) && a.judge(o) == httpcache.Usable:
			return message.Answer{Object: o, Source: result.Source, Own: true, Collapsed: true}, nil
		}
	}
}

// goesAlone reports whether waiting for another request's fetch would gain nothing. Where the origin
// authorises each request, the body is fetched once, and the others then only ask for leave.
func (a *asking) goesAlone() bool {
	if a.pool.Site.Authorize == site.On {
		return a.stale != nil
	}
	return a.Alone || a.Catalog.Solo(a.slot)
}

// head answers a HEAD for which no response to a GET is stored. It goes on as a
// HEAD, since a GET would pull a body and the method may be signed.
func (f *Fetcher) head(ctx context.Context, pool *origin.Pool, q *message.Query) (message.Answer, error) {
	header := q.Request.Header
	if header.Has("Range") && !httpcache.RequestDirectives(header).OnlyIfCached {
		resp, err := f.ask(ctx, pool, q.Request, 0)
		return message.Answer{Response: resp, Own: true}, err
	}
	own := *q
	own.URL = catalog.HeadURL(q.URL)
	own.Alone = header.Has("Authorization")
	return f.Manifest(ctx, &own)
}

// lookup finds the request's slot, and either a usable object or one to revalidate.
func (a *asking) lookup() (hit message.Answer, ok bool) {
	var o *catalog.Object
	o, a.slot = a.Catalog.Lookup(a.URL, manifest.URLID(a.URL), a.Request.Header)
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
	if a.pool.Site.Authorize == site.On { // also for what was stored before that was set
		return min(verdict, httpcache.Stale)
	}
	return verdict
}

// fetch asks the origin. Our own request is an optimisation: if the origin
// refuses it, or its answer does not serve the client, the client's goes as it is.
func (a *asking) fetch(ctx context.Context) (message.Answer, error) {
	if a.Catalog.Solo(a.slot) && a.stale == nil {
		result, _, err := a.attempt(ctx, a.Request.Header, changes{})
		return result, err
	}
	if twins := a.candidates(); len(twins) > 0 {
		if result, ok, err := a.probe(ctx, twins); ok || err != nil {
			return result, err
		}
	}
	header, changed := ownRequest(a.Request.Header, a.stale, a.ChunkSize)
	result, again, err := a.attempt(ctx, header, changed)
	if again {
		result, _, err = a.attempt(ctx, a.Request.Header, changes{})
	}
	return result, err
}

func (a *asking) attempt(
	ctx context.Context,
	header manifest.Header,
	changed changes,
) (result message.Answer, again bool, err error) {
	m, resp, err := a.request(ctx, header)
	if err != nil {
		return message.Answer{}, false, err
	}
	result, again = a.interpret(m, resp, header, changed)
	return result, again, nil
}

// request asks the origin, and begins a manifest with the times of that.
func (a *asking) request(ctx context.Context, header manifest.Header) (*manifest.Manifest, *message.Response, error) {
	m := &manifest.Manifest{
		URL:         a.URL,
		Maker:       string(a.node.Name),
		Purge:       a.Catalog.Feed.Position(),
		RequestTime: time.Now(),
	}
	if !a.current {
		m.Purge = a.Purge
	}
	resp, err := a.askShared(ctx, a.pool, a.Request.WithHeader(header), 0)
	if err != nil {
		return nil, nil, err
	}
	m.ResponseTime = time.Now()
	if !resp.Header.Has("Date") {
		resp.Header = resp.Header.With("Date", m.ResponseTime.UTC().Format(httpcache.TimeFormat))
	}
	return m, resp, nil
}

// interpret stores or passes on a response, or reports that the client's own request must be sent.
func (a *asking) interpret(
	m *manifest.Manifest, resp *message.Response, header manifest.Header, changed changes,
) (result message.Answer, again bool) {
	validated := resp.Status == 304 && changed.validators
	if changed.validators && a.allowsSameBytes(resp) {
		_ = resp.Body.Close()
		validated = true
		resp = &message.Response{Status: 304, Header: httpcache.NotModifiedHeader(resp.Header), Body: http.NoBody}
	}
	if changed.refusedWith(resp.Status) || validated && !a.stale.Policy.Confirms(resp.Header) {
		_ = resp.Body.Close()
		return message.Answer{}, true
	}
	var part httpcache.Range
	var reason httpcache.Reason
	if validated {
		m = freshened(a.stale.Manifest, m, resp.Header)
	} else {
		part, reason = a.describe(m, resp)
	}
	if reason == httpcache.None {
		reason = a.admit(m, header, part, validated)
	}
	if reason != httpcache.None {
		if reason.OfResponse() && resp.Status < 500 {
			a.Catalog.SetSolo(a.slot, true)
		}
		if validated || !changed.undo(a.Request, resp, a.ChunkSize) {
			_ = resp.Body.Close()
			return message.Answer{}, true
		}
		return message.Answer{Response: resp, Reason: reason, Own: true, OriginStatus: resp.Status}, false
	}
	result = message.Answer{Own: true, OriginStatus: resp.Status}
	m.Header, result.Personal = httpcache.SplitPersonal(m.Header)
	if validated || a.Request.Method == "HEAD" {
		result.Object = catalog.NewObject(m)
		a.Catalog.Put(a.slot, result.Object)
	} else {
		result.Object = a.begin(m, resp, part)
		if part.Start == 0 {
			result.Opening = resp.Opening
		}
	}
	a.Catalog.SetSolo(a.slot, result.Object.Policy.NoCache || result.Object.Policy.Lifetime == 0)
	return result, false
}

// allowsSameBytes reports whether an origin that ignores conditions has authorised the stale object.
func (a *asking) allowsSameBytes(resp *message.Response) bool {
	allowed := a.pool.Site.Authorize == site.On && resp.Status == 200
	return allowed && resp.Length == a.stale.Length && a.stale.Policy.SameBytes(resp.Header)
}

// freshened returns the stale manifest with the times of fresh and the headers of a 304.
func freshened(stale, fresh *manifest.Manifest, update manifest.Header) *manifest.Manifest {
	m := *stale
	m.Maker = fresh.Maker
	m.Purge = fresh.Purge
	m.RequestTime = fresh.RequestTime
	m.ResponseTime = fresh.ResponseTime
	m.Header = httpcache.Freshen(stale.Header, update)
	m.HasLifetime = false
	return &m
}

// describe fills in m from a response, and returns the part of the object in its body.
func (a *asking) describe(m *manifest.Manifest, resp *message.Response) (httpcache.Range, httpcache.Reason) {
	m.Status = resp.Status
	m.Header = resp.Header
	m.Length = resp.Length
	m.Version = manifest.NewVersion()
	m.ChunkSize = a.ChunkSize
	part := httpcache.Range{End: resp.Length}
	switch {
	case resp.Status >= 500 && a.stale != nil:
		return part, httpcache.ByOriginFailed // the stale copy may still be of use
	case resp.Status == 204:
		m.Length, part.End = 0, 0
	case resp.Status == 206 || resp.Status == 200 && resp.Header.Has("Content-Range") && a.Request.Header.Has("Range"):
		var ok bool
		part, m.Length, ok = httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
		if !ok || resp.Length >= 0 && resp.Length != part.Length() {
			return part, httpcache.ByPartial
		}
		m.Status = 200
		m.Header = httpcache.ForOtherBytes(resp.Header).Without("Content-Range")
	case resp.Status == 200 && mayBePart(a.Request.Header, resp.Length, a.ChunkSize):
		return part, httpcache.ByPartial
	}
	return part, httpcache.None
}

// admit applies the site's rules to m, and says why it can't be stored, if it can't.
func (a *asking) admit(
	m *manifest.Manifest,
	sent manifest.Header,
	part httpcache.Range,
	validated bool,
) httpcache.Reason {
	m.Rules = a.pool.Site.Rules()
	policy := httpcache.PolicyOf(m)
	m.Lifetime, m.HasLifetime = a.pool.Site.Lifetime(a.Request.Target, m.Status, policy.Explicit)
	if reason := httpcache.Storable(a.Request.Header, m); reason != httpcache.None {
		return reason
	}
	m.Selecting = httpcache.Select(a.Request.Header, m.Header, a.pool.Site.Selecting())
	switch partial := !validated && part.Length() != m.Length; {
	case partial && (policy.StrongValidator() == "" || !coversChunks(a.Request.Header, part, m)):
		return httpcache.ByPartial
	case !httpcache.SharableCoding(sent, m.Header):
		return httpcache.ByCoding
	case !a.admitVariant(m, a.slot):
		return httpcache.ByVariants
	}
	return httpcache.None
}
