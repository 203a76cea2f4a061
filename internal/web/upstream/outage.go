package upstream

import (
	"context"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/manifest"
)

// After so many failures in a row, a URL that has got a 503 is not asked for again for refusedFor.
const (
	refuseAfter = 10
	refusedFor  = time.Second
	// A request that waits for the origin looks so often whether that has come to count as down.
	outageCheck = 100 * time.Millisecond
)

// spareOrigin returns the failure with which a request is answered at once, because the origins are down, or nil.
// That needs a stale copy which may stand in, or the same URL to have just failed.
func (a *asking) spareOrigin() error {
	outage, down := a.pool.Outage()
	if fetching, overdue := a.overdue.Get(a.slot); overdue && fetching() == nil && !down && a.mayStandIn(true) {
		return new(origin.Silence().Failure)
	}
	if !down || a.Relays {
		return nil
	}
	if a.mayStandIn(!outage.Answers) {
		a.probeOrigin()
		return &outage.Failure
	}
	refused, _ := a.refused.Get(a.slot)
	justRefused := outage.Failures >= refuseAfter && time.Since(refused) < refusedFor
	if justRefused && a.stale == nil && a.isAnonymous() {
		return message.Fail(503, message.InternalResponse, "the origin has just answered this request with 503")
	}
	return nil
}

// mayStandIn reports whether the asker would serve a stale copy in place of an error, or of no answer at all.
func (a *asking) mayStandIn(unanswered bool) bool {
	stale := a.stale
	if stale == nil || a.Relays || a.pool.Site.Authorize {
		return false
	}
	if a.Stale != nil { // the asker will turn to its own
		stale = catalog.NewObject(a.Stale)
	}
	return a.Catalog.MayStandIn(stale) && stale.Policy.ServesOnError(stale.Age(time.Now()), &a.directives, unanswered)
}

// fetchUnlessDown waits for a revalidation only until the origin counts as down, so that the stale copy stands in
// from then on. The revalidation goes on, since it is what shows the origin's return.
func (a *asking) fetchUnlessDown(ctx context.Context) (message.Answer, error) {
	type result struct {
		answer message.Answer
		err    error
	}
	own, began := a.detached(), time.Now()
	results, interims, left := make(chan result), make(chan func()), make(chan struct{})
	defer close(left)
	own.Request.Caller = a.Request.Caller
	if interim := a.Request.Interim; interim != nil {
		own.Request.Interim = func(status int, header manifest.Header) {
			select {
			case interims <- func() { interim(status, header) }:
			case <-left:
			}
		}
	}
	fetching, cancel := context.WithCancel(a.tasks.Context())
	a.tasks.Go(func(context.Context) {
		defer cancel()
		answer, err := own.fetchByMethod(fetching)
		select {
		case results <- result{answer, err}:
		case <-left:
			answer.Discard()
		}
	})
	ticker := time.NewTicker(outageCheck)
	defer ticker.Stop()
	for {
		select {
		case r := <-results:
			return r.answer, r.err
		case send := <-interims:
			send()
		case <-ctx.Done():
			cancel()
			return message.Answer{}, context.Cause(ctx)
		case <-ticker.C:
			if a.pool.Overdue(time.Since(began)) {
				a.overdue.Set(a.slot, fetching.Err)
			}
			if err := a.spareOrigin(); err != nil {
				return a.withFallback(message.Answer{}, err)
			}
		}
	}
}

// detached returns the query in a form that may outlast its asker.
func (a *asking) detached() *asking {
	own, query := *a, *a.Query
	own.Query = &query
	query.Request = a.Request.WithHeader(slices.Clone(a.Request.Header))
	query.Request.Interim, query.Request.Caller = nil, message.Caller{}
	return &own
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
	probe := a.detached()
	if a.isHeadOfGet() { // what it revalidates is the response to a GET
		probe.Request.Method = "GET"
	}
	a.tasks.Go(func(ctx context.Context) {
		defer ended()
		answer, _ := probe.askOrigin(ctx) // the pool has noted how it went
		answer.Discard()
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
