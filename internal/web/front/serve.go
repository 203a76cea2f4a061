package front

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/purgeform"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// A request starts over this often if its object changes before the first byte.
const maxRestarts = 2

// call is one request on its way to a response.
type call struct {
	Outcome
	gateway    *Gateway
	req        *message.Request
	responder  Responder
	settings   *settings
	directives httpcache.Directives
	url        string
	base       manifest.ID
	// onward is req as it is passed on, made when first needed.
	onward  *message.Request
	trusted bool
	// wantsNotes says that the client is an edge of ours, which keeps them to itself.
	wantsNotes bool
	// broken is a version whose chunks could not be had.
	broken manifest.Version
	// guess is nil unless the request is one.
	guess *guess
	match site.Plan
	// editor is nil unless the site's rules edit responses as they leave.
	editor *editor
	// tap is nil unless the response is a playlist that is being read.
	tap *tap
}

// found is the object that answers a request, and the ID that it lives under.
type found struct {
	*catalog.Object
	id       manifest.ID
	personal manifest.Header
	opening  []byte
	whole    *buffer.Buffer
}

type flightKey struct {
	id      manifest.ID
	refresh bool
}

func (x *call) serve(ctx context.Context) error {
	req := x.req
	x.believeProxies()
	if purgeform.IsMethod(req.Method) && len(x.settings.PurgeFrom) > 0 {
		return x.purge(ctx)
	}
	if err := x.admit(ctx); err != nil {
		return err
	}
	if answer := x.match.Answer(); !answer.IsZero() {
		return x.answer(answer)
	}
	x.identify()
	if x.Site.Compress {
		x.responder = &compressor{Responder: x.responder, req: req, encoders: &x.gateway.encoders}
	}
	if req.LoggedIn {
		x.Reason = httpcache.ByLogin
		return x.pass(ctx)
	}
	x.Reason = httpcache.Bypass(req.Method, req.Upgrade != "", req.Body != nil, &x.directives)
	if x.Reason != httpcache.None {
		return x.pass(ctx)
	}
	if x.Site.Bypasses(req.Header) {
		x.Reason = httpcache.BySite
		return x.pass(ctx)
	}
	for range maxRestarts {
		f, resp, err := x.usableManifest(ctx)
		switch {
		case err != nil:
			return err
		case resp != nil:
			return x.relay(ctx, resp)
		}
		f.whole = x.holdWhole(f.whole)
		err = x.respond(ctx, f)
		x.finishTap(err)
		x.letGo(f)
		mayStartOver := x.Status == 0 && ctx.Err() == nil && !errors.Is(err, errOverloaded)
		if err == nil || !mayStartOver {
			return err
		}
		// No byte has gone out, so the request can start over.
		x.broken = f.Version
		if !errors.Is(err, message.ErrChanged) {
			break
		}
	}
	x.Reason = httpcache.ByFallback
	return x.pass(ctx)
}

// usableManifest looks in the catalog, and then asks the source.
func (x *call) usableManifest(ctx context.Context) (found, *message.Response, error) {
	f := found{}
	x.Forward = Hit
	x.Source = transport.FromIngress
	x.Stored = false
	x.Collapsed = false
	x.OriginStatus = 0
	if x.req.Purpose == message.ForClient {
		f.Object, f.id = x.gateway.Catalog.Lookup(x.url, x.base, x.req.Header)
	} else {
		f.Object, f.id = x.gateway.Catalog.Peek(x.url, x.base, x.req.Header)
	}
	verdict := x.judge(f.Object, x.Began)
	if verdict != httpcache.Usable {
		f = x.fromReserve(f)
		verdict = x.judge(f.Object, x.Began)
	}
	if x.accept(f, verdict) {
		return f, nil, nil
	}
	if x.req.Method == "HEAD" {
		var head found
		head.Object, head.id = x.gateway.Catalog.LookupHead(x.url, x.req.Header)
		if x.judge(head.Object, x.Began) == httpcache.Usable {
			return head, nil, nil
		}
	}
	q := x.firstQuery(f)
	x.lookAheadOfMiss()
	x.Forward = URIMiss
	if f.id != x.base {
		x.Forward = VaryMiss
	}
	return x.ask(ctx, q, x.revalidate(q, f, verdict))
}

func (x *call) judge(o *catalog.Object, now time.Time) httpcache.Verdict {
	if o == nil || o.Version == x.broken {
		return httpcache.Unusable
	}
	return x.gateway.Catalog.Judge(o, x.req.Header, &x.directives, now)
}

// accept reports whether a cached object may be served.
func (x *call) accept(f found, verdict httpcache.Verdict) bool {
	if verdict == httpcache.Revalidating {
		f.Pin()
		x.gateway.refresh(f, x.forwarded())
	}
	return verdict >= httpcache.Revalidating
}

// revalidate has q carry a stale object along, if it is good for that.
func (x *call) revalidate(q *message.Query, f found, verdict httpcache.Verdict) found {
	if verdict == httpcache.Unusable || f.Provisional() {
		return found{}
	}
	f.Pin() // a renewed manifest shares its body
	q.Stale, x.Forward = f.Manifest, Stale
	if verdict == httpcache.Demanded {
		x.Forward = ByRequest
	}
	return f
}

// ask gets answers until one will do.
func (x *call) ask(ctx context.Context, q *message.Query, stale found) (found, *message.Response, error) {
	keep := x.gateway.keep
	if x.guess != nil {
		keep = x.keepGuessed
	}
	for asks := 1; asks <= maxAsks; asks++ {
		answer, err := x.gateway.fetch(ctx, q, keep)
		resp := answer.Response
		if o := answer.Fallback; o != nil && stale.Object == nil && httpcache.Matches(x.req.Header, o.Manifest) {
			stale = x.revalidate(q, found{Object: o, id: q.ID}, x.judge(o, time.Now()))
		}
		x.OriginStatus = answer.OriginStatus
		if x.servesStale(ctx, stale, resp, err) {
			return stale, nil, nil
		}
		if err != nil || resp != nil {
			x.Reason = answer.Reason
			return found{}, resp, err
		}
		f := found{answer.Object, q.ID, answer.Personal, answer.Opening, answer.Whole}
		verdict, setback := x.weigh(f, answer)
		if x.accept(f, verdict) {
			x.note(answer)
			x.fromReserve(found{id: f.id}) // the answer may have been a guess's, which has then been used
			return f, nil, nil
		}
		if x.guess != nil && (setback.kind == wasPrivate || setback.kind == goodOnce) {
			return found{}, nil, message.ErrUnwanted
		}
		if better := x.revalidate(q, f, verdict); better.Object != nil {
			stale = better
		}
		q = new(nextQuery(*q, setback, asks))
	}
	return found{}, nil, message.Fail(502, message.ResponseIncomplete, "the network gave no usable manifest")
}

// weigh judges an answer, and says what would be wrong with it.
// Only the egress's own choice for this request is taken on trust.
func (x *call) weigh(f found, answer message.Answer) (httpcache.Verdict, setback) {
	switch {
	case f.Object == nil:
		return httpcache.Unusable, setback{kind: wasPrivate}
	case answer.Own:
		return httpcache.Usable, setback{}
	case !httpcache.Matches(x.req.Header, f.Manifest):
		return httpcache.Unusable, setback{kind: otherVariant, variant: x.variantBeside(f)}
	case answer.Collapsed && f.AlwaysAsks():
		return x.judge(f.Object, time.Now()), setback{kind: goodOnce}
	}
	return x.judge(f.Object, time.Now()), setback{kind: outdated}
}

// variantBeside returns the ID of this request's variant, which another has shown to exist.
func (x *call) variantBeside(other found) manifest.ID {
	if other.id == x.base {
		x.gateway.Catalog.NoteVariant(x.base, other.Manifest)
	}
	if x.Forward == URIMiss {
		x.Forward = VaryMiss
	}
	return manifest.VariantID(x.url, httpcache.Reselect(x.req.Header, other.Selecting))
}

func (x *call) note(answer message.Answer) {
	x.Source = answer.Source
	if answer.Source != transport.FromOrigin {
		x.Forward = Hit
		return
	}
	if answer.OriginStatus == 304 && x.Forward != ByRequest { // the copy was a router's, or the egress's
		x.Forward = Stale
	}
	x.Stored, x.Collapsed = !answer.Collapsed, answer.Collapsed
}

// servesStale decides whether a stale object stands in for an error (RFC 5861 §4).
func (x *call) servesStale(ctx context.Context, stale found, resp *message.Response, err error) bool {
	unanswered := err != nil && ctx.Err() == nil && !x.directives.OnlyIfCached
	serverError := resp != nil && slices.Contains([]int{500, 502, 503, 504}, resp.Status)
	if !unanswered && !serverError {
		return false
	}
	now := time.Now()
	if x.judge(stale.Object, now) == httpcache.Unusable || !x.gateway.Catalog.MayStandIn(stale.Object) {
		return false
	}
	if !stale.Policy.ServesOnError(stale.Age(now), &x.directives, unanswered) {
		return false
	}
	if resp != nil {
		_ = resp.Body.Close()
	}
	x.Reason = httpcache.ByOriginFailed
	return true
}

// fetch asks the source, together with all who want the same ID. A follower
// never gets what is the leader's own; if that is all there is, its answer is empty.
func (g *Gateway) fetch(
	ctx context.Context,
	q *message.Query,
	keep func(manifest.ID, message.Answer),
) (message.Answer, error) {
	get := func(ctx context.Context) (message.Answer, error) {
		answer, err := q.Request.Purpose.Settle(g.Source.Manifest(ctx, q))
		if err == nil {
			keep(g.slot(q, answer.Object), answer)
		}
		return answer, err
	}
	if q.Company != message.Collapsing {
		return get(ctx)
	}
	key := flightKey{q.ID, q.Reach != message.AnyCopy}
	answer, leader, err := g.flights.Do(ctx, key, get)
	if !leader && errors.Is(err, message.ErrUnwanted) {
		answer, leader, err = g.flights.Do(ctx, key, get)
	}
	if !leader && errors.Is(err, message.ErrUnwanted) {
		return get(ctx)
	}
	if !leader {
		answer = message.Answer{
			Object: answer.Object, Fallback: answer.Fallback,
			Source: answer.Source, Collapsed: answer.Source == transport.FromOrigin,
		}
	}
	return answer, err
}

// slot returns the ID under which the answer to a query lives.
func (g *Gateway) slot(q *message.Query, answer *catalog.Object) manifest.ID {
	if answer == nil || !answer.HeadOnly() {
		return q.ID
	}
	_, id := g.Catalog.LookupHead(q.URL, q.Request.Header)
	return id
}

func (g *Gateway) keep(id manifest.ID, answer message.Answer) {
	switch o := answer.Object; {
	case g.Edge: // its source keeps things in the same catalog
	case o != nil:
		if strings.Contains(o.URL, " ") {
			g.routed.Set(purge.WithoutScheme(o.URL), struct{}{})
		}
		g.Catalog.SetSolo(id, o.AlwaysAsks())
		if !o.Provisional() {
			g.Catalog.Put(id, o)
		}
	case answer.Reason.OfResponse() && answer.Response.Status < 500:
		g.Catalog.SetSolo(id, true)
	}
}
