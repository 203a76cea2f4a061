package front

import (
	"context"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// judge says what a stored object, which may be nil, is good for.
func (x *call) judge(o *catalog.Object, now time.Time) httpcache.Verdict {
	if o == nil || o.Version == x.broken || o.Rules.Routed && len(x.settings.Sites) == 0 {
		return httpcache.Unusable
	}
	return x.gateway.Catalog.Judge(o, x.req.Header, &x.directives, now)
}

// accepts reports whether an object may be delivered. A refresh is there to replace one that is merely tolerated.
func (x *call) accepts(verdict httpcache.Verdict) bool {
	return verdict == httpcache.Usable || verdict == httpcache.Revalidating && x.refreshed == nil
}

// rejection is why an answer did not serve a request.
type rejection struct {
	kind rejectionKind
	// variant is the ID to ask for, after otherVariant.
	variant manifest.ID
}

type rejectionKind int

const (
	// outdated copies are expired, purged or broken.
	outdated rejectionKind = iota
	otherVariant
	// The query has waited for another's fetch, whose response was private, or good for one request only.
	wasPrivate
	goodOnce
)

// weigh judges an answer, and says what would be wrong with it.
// Only the egress's own choice for this request is taken on trust.
func (x *call) weigh(f found, answer message.Answer) (httpcache.Verdict, rejection) {
	switch {
	case f.Object == nil:
		return httpcache.Unusable, rejection{kind: wasPrivate}
	case answer.Own:
		return httpcache.Usable, rejection{}
	case !httpcache.Matches(x.req.Header, f.Manifest):
		return httpcache.Unusable, rejection{kind: otherVariant, variant: x.variantBeside(f)}
	case answer.Collapsed && f.AlwaysAsks():
		return x.judge(f.Object, time.Now()), rejection{kind: goodOnce}
	}
	return x.judge(f.Object, time.Now()), rejection{kind: outdated}
}

// variantBeside returns the ID of this request's variant, which another has shown to exist.
func (x *call) variantBeside(other found) manifest.ID {
	if other.id == x.base {
		x.gateway.Catalog.NoteVariant(x.base, other.Manifest)
	}
	if x.Forward == URIMiss {
		x.Forward = VaryMiss
	}
	return manifest.VariantID(x.key, httpcache.Reselect(x.req.Header, other.Selecting))
}

// standsIn decides whether a stale object takes the place of an error (RFC 5861 §4).
func (x *call) standsIn(ctx context.Context, stale *catalog.Object, resp *message.Response, err error) bool {
	unanswered := err != nil && ctx.Err() == nil && !x.directives.OnlyIfCached
	serverError := resp != nil && slices.Contains([]int{500, 502, 503, 504}, resp.Status)
	if !unanswered && !serverError {
		return false
	}
	now := time.Now()
	return x.judge(stale, now) != httpcache.Unusable && x.gateway.Catalog.MayStandIn(stale) &&
		stale.Policy.ServesOnError(stale.Age(now), &x.directives, unanswered)
}
