package manifest

import (
	"time"

	"github.com/iecdn/iecdn/internal/base/tlv"
)

// Rules are what a site's config adds to a response's headers. They travel with
// the manifest, so that they hold at gateways that don't know the site.
type Rules struct {
	// Guarded objects answer only a request that the origin has just allowed.
	Guarded bool
	// Shared objects answer requests with credentials too, since the origin never sees those.
	Shared bool
	// IgnoresNoCache keeps clients from forcing a revalidation.
	IgnoresNoCache bool
	// NoPrefetch keeps ingresses from fetching ahead, also those that lack the site.
	NoPrefetch bool
	// Routed objects were fetched under rules that depend on more than a path. An ingress without sites can't
	// apply those, and so must not serve them.
	Routed bool
	// WhileRevalidating and IfError stand in for the directives that the origin did not send.
	WhileRevalidating, IfError time.Duration
	Quota                      Quota
}

// Quota holds all data with one tag to a share of each store. The zero value is no limit.
type Quota struct {
	Tag     uint16
	Percent uint8
}

// Number packs a quota for the wire.
func (q Quota) Number() uint64 { return uint64(q.Tag)<<8 | uint64(q.Percent) }

// QuotaOf undoes Number.
func QuotaOf(number uint64) Quota { return Quota{Tag: uint16(number >> 8), Percent: uint8(number)} }

const (
	typeShared            tlv.Type = 2
	typeIgnoresNoCache    tlv.Type = 4
	typeWhileRevalidating tlv.Type = 6
	typeIfError           tlv.Type = 8
	typeQuota             tlv.Type = 10
	typeNoPrefetch        tlv.Type = 12
	typeRouted            tlv.Type = 18
	// typeGuarded is odd, so that a release which would not guard the object refuses it.
	typeGuarded tlv.Type = 35
)

func (rules *Rules) encode(w *tlv.Writer) {
	w.Bool(typeGuarded, rules.Guarded)
	w.Bool(typeShared, rules.Shared)
	w.Bool(typeIgnoresNoCache, rules.IgnoresNoCache)
	w.Int(typeWhileRevalidating, int64(rules.WhileRevalidating))
	w.Int(typeIfError, int64(rules.IfError))
	w.Uint(typeQuota, rules.Quota.Number())
	w.Bool(typeNoPrefetch, rules.NoPrefetch)
	w.Bool(typeRouted, rules.Routed)
}

func (rules *Rules) decodeField(r *tlv.Reader) {
	switch r.Type {
	case typeGuarded:
		rules.Guarded = true
	case typeShared:
		rules.Shared = true
	case typeNoPrefetch:
		rules.NoPrefetch = true
	case typeRouted:
		rules.Routed = true
	case typeIgnoresNoCache:
		rules.IgnoresNoCache = true
	case typeWhileRevalidating:
		rules.WhileRevalidating = r.Duration()
	case typeIfError:
		rules.IfError = r.Duration()
	case typeQuota:
		rules.Quota = QuotaOf(r.Uint())
	default:
		r.Unknown()
	}
}
