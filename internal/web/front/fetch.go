package front

import (
	"context"
	"errors"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// flightKey tells apart the queries that may wait for each other.
type flightKey struct {
	id    manifest.ID
	reach message.Reach
}

// fetch asks the source until an answer will do, and keeps the best stale copy that it meets meanwhile.
// Own is what the lookup has found.
func (x *call) fetch(ctx context.Context, own found, verdict httpcache.Verdict) (found, httpcache.Verdict, error) {
	q := x.firstQuery(own)
	x.watch.Missed()
	x.Forward = URIMiss
	if own.id != x.base {
		x.Forward = VaryMiss
	}
	stale := x.revalidate(q, own, verdict, found{})
	for asks := 1; asks <= maxAsks; asks++ {
		answer, err := x.ask(ctx, q)
		if o := answer.Fallback; o != nil && stale.Object == nil && httpcache.Matches(x.req.Header, o.Manifest) {
			stale = x.revalidate(q, found{Object: o, id: q.ID}, x.judge(o, time.Now()), stale)
		}
		x.OriginStatus = answer.OriginStatus
		if x.standsIn(ctx, stale.Object, answer.Response, err) {
			answer.Discard()
			x.Reason = httpcache.ByOriginFailed
			return stale, httpcache.Stale, nil
		}
		// The failure of another variant's revalidation says where this one's copy would be.
		if o := answer.Fallback; o != nil && q.ID == x.base && !httpcache.Matches(x.req.Header, o.Manifest) &&
			asks == 1 {
			answer.Discard()
			q = new(nextQuery(*q, rejection{otherVariant, x.variantBeside(found{Object: o, id: q.ID})}, asks))
			continue
		}
		if err != nil || answer.Response != nil {
			x.Reason = answer.Reason
			return found{response: answer.Response}, httpcache.Unusable, err
		}
		f := found{
			Object:   answer.Object,
			id:       q.ID,
			personal: answer.Personal,
			opening:  answer.Opening,
			whole:    answer.Whole,
		}
		verdict, why := x.weigh(f, answer)
		if x.accepts(verdict) {
			x.note(answer)
			x.fromReserve(found{id: f.id}) // the answer may have been a guess's, which has then been used
			return f, verdict, nil
		}
		if x.guess != nil && (why.kind == wasPrivate || why.kind == goodOnce) {
			return found{}, verdict, message.ErrUnwanted
		}
		stale = x.revalidate(q, f, verdict, stale)
		q = new(nextQuery(*q, why, asks))
	}
	return found{}, httpcache.Unusable, message.Fail(
		502,
		message.ResponseIncomplete,
		"the network gave no usable manifest",
	)
}

// revalidate has q carry a stale object along, and returns that. If it is not good for that, the last one stays.
func (x *call) revalidate(q *message.Query, f found, verdict httpcache.Verdict, last found) found {
	if verdict == httpcache.Unusable || f.Provisional() {
		return last
	}
	f.Object = f.Clone() // a revalidation may outlast the request
	q.Stale, x.Forward = f.Manifest, Stale
	if verdict == httpcache.Demanded {
		x.Forward = ByRequest
	}
	return f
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

// ask sends one query, together with all who want the same ID. A follower
// never gets what is the leader's own; if that is all there is, its answer is empty.
func (x *call) ask(ctx context.Context, q *message.Query) (message.Answer, error) {
	g := x.gateway
	get := func(ctx context.Context) (message.Answer, error) {
		answer, err := q.Request.Purpose.Settle(g.Source.Manifest(ctx, q))
		o := answer.Object
		// The body inside a guess's manifest reaches the cache only when it is used.
		reserved := x.guess != nil && o != nil && g.ahead.HoldObject(x.base, o, x.guess) && o.IsInline()
		if err == nil && !reserved {
			g.keep(g.slot(q, o), answer)
		}
		return answer, err
	}
	if q.Collapse == message.MayCollapse {
		for range 2 { // the first may have been a guess's
			answer, leader, err := g.flights.Do(ctx, flightKey{q.ID, q.Reach}, get)
			if leader || !errors.Is(err, message.ErrUnwanted) {
				return answer, err
			}
		}
	}
	return get(ctx)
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
		g.Catalog.SetSolo(id, catalog.SoloOf(o))
		if !o.Provisional() {
			g.Catalog.Put(id, o)
		}
	case answer.Reason.OfResponse() && answer.Response.Status < 500:
		g.Catalog.SetSolo(id, catalog.Unshared)
	}
}
