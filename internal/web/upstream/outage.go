package upstream

import (
	"context"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
)

// After so many failures in a row, a URL that has got a 503 is not asked for again for refusedFor.
const (
	refuseAfter = 10
	refusedFor  = time.Second
)

// spareOrigin returns the failure with which a request is answered at once, because the origins are down, or nil.
// That needs a stale copy which may stand in, or the same URL to have just failed.
func (a *asking) spareOrigin() error {
	outage, down := a.pool.Outage()
	if !down || a.Relays {
		return nil
	}
	stale := a.stale
	if stale != nil && a.Stale != nil { // the asker will turn to its own
		stale = catalog.NewObject(a.Stale)
	}
	if stale != nil && a.Catalog.MayStandIn(stale) &&
		stale.Policy.ServesOnError(stale.Age(time.Now()), &a.directives, !outage.Answers) {
		a.probeOrigin()
		return &outage.Failure
	}
	refused, _ := a.refused.Get(a.slot)
	justRefused := outage.Failures >= refuseAfter && time.Since(refused) < refusedFor
	if justRefused && stale == nil && a.isAnonymous() {
		return message.Fail(503, message.InternalResponse, "the origin has just answered this request with 503")
	}
	return nil
}

func (a *asking) isAnonymous() bool {
	return !a.Request.Header.Has("Authorization") && !a.Request.Header.Has("Cookie")
}

// noteOutcome remembers a URL whose error says that the origin is overloaded or away.
func (a *asking) noteOutcome(answer message.Answer) {
	if answer.Response != nil && answer.Response.Status == 503 && a.isAnonymous() {
		a.refused.Set(a.slot, time.Now())
	}
}

// probeOrigin repeats the request in the background, if that is due.
func (a *asking) probeOrigin() {
	ended, due := a.pool.Probe()
	if !due {
		return
	}
	probe, query := *a, *a.Query
	probe.Query = &query
	query.Request = a.Request.WithHeader(slices.Clone(a.Request.Header))
	query.Request.Interim, query.Request.Caller = nil, message.Caller{}
	a.tasks.Go(func(ctx context.Context) {
		defer ended()
		if answer, _ := probe.askOrigin(ctx); answer.Response != nil { // the pool has noted how it went
			_ = answer.Response.Body.Close()
		}
	})
}

// withFallback lets the asker have this node's stale copy, in case that may stand in for an error.
func (a *asking) withFallback(answer message.Answer, err error) (message.Answer, error) {
	failed := err != nil || answer.Response != nil && answer.Response.Status >= 500
	if failed && a.stale != nil && a.Stale == nil && !a.stale.HeadOnly() {
		answer.Fallback = a.stale
	}
	return answer, err
}

// Origins returns the condition of each origin of each site. Where routes share one, the worst counts.
func (f *Fetcher) Origins() []origin.Condition {
	var all []origin.Condition
	for _, pool := range f.sites.Load().pools {
		all = append(all, pool.Conditions()...)
	}
	return origin.Worst(all)
}
