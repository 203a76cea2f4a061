package httpcache

import (
	"slices"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// Reason says why a request or response goes past the cache.
type Reason string

// The reasons, as they appear in Cache-Status and logs.
const (
	None           Reason = ""
	ByMethod       Reason = "method"
	ByUpgrade      Reason = "upgrade"
	ByRequestBody  Reason = "request-body"
	ByRequest      Reason = "request-no-store"
	ByCondition    Reason = "precondition"
	ByStatus       Reason = "status"
	ByNoStore      Reason = "no-store"
	ByPrivate      Reason = "private"
	ByCredentials  Reason = "authorization"
	ByLogin        Reason = "connection-login"
	ByCookie       Reason = "set-cookie"
	ByVary         Reason = "vary"
	ByVariants     Reason = "too-many-variants"
	ByEventStream  Reason = "event-stream"
	ByNoLifetime   Reason = "no-lifetime"
	ByPartial      Reason = "partial"
	ByCoding       Reason = "content-coding"
	ByOriginFailed Reason = "origin-error"
	ByFallback     Reason = "fallback"
	BySite         Reason = "site-rule"
	ByRedirect     Reason = "redirect"
	ByUnkeyed      Reason = "ignored-query"
)

// OfResponse reports whether the reason will likely hold for other requests too.
func (r Reason) OfResponse() bool {
	return slices.Contains([]Reason{ByNoStore, ByPrivate, ByCookie, ByVary, ByEventStream, ByNoLifetime}, r)
}

// Bypass says why a request can't be answered from a cache, if it can't.
func Bypass(method string, upgrade, body bool, d *Directives) Reason {
	switch {
	case method != "GET" && method != "HEAD":
		return ByMethod
	case upgrade:
		return ByUpgrade
	case body:
		return ByRequestBody
	case d.NoStore:
		return ByRequest
	}
	return None
}

// Safe reports whether a method leaves stored responses valid.
func Safe(method string) bool {
	return slices.Contains([]string{"GET", "HEAD", "OPTIONS", "TRACE", "PROPFIND", "QUERY"}, method)
}

// Idempotent reports whether a request may be sent twice.
func Idempotent(method string) bool { return Safe(method) || method == "PUT" || method == "DELETE" }

func heuristicStatus(status int) bool {
	return slices.Contains([]int{200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501}, status)
}

func understoodStatus(status int) bool {
	return status <= 206 || status >= 300 && status <= 308 && status != 306 || status >= 400 && status <= 417 ||
		status >= 500 && status <= 505
}

// requestStatus reports whether a status answers one request, not the resource.
func requestStatus(status int) bool {
	return status < 200 ||
		slices.Contains([]int{226, 304, 407, 408, 412, 416, 417, 421, 425, 428, 429, 431, 511}, status)
}

// MayBeStored reports whether a response with this status can be stored at all.
func MayBeStored(status int) bool { return !requestStatus(status) && status < 600 }

// ForOneClient returns headers that keep every shared cache below from storing the response.
func ForOneClient(h manifest.Header) manifest.Header {
	control := "private, no-cache"
	if ResponseDirectives(h).NoStore {
		control = "private, no-store"
	}
	return WithoutFreshness(h).With("Cache-Control", control)
}

// StatesFreshness reports whether a header tells some cache whether, or for how long, to keep a response.
func StatesFreshness(f manifest.Field) bool {
	return slices.ContainsFunc([]string{
		"Cache-Control", "CDN-Cache-Control", "Expires", "Surrogate-Control", "X-Accel-Expires", NoteControl,
	}, f.Is)
}

// WithoutFreshness returns a copy that lacks those headers.
func WithoutFreshness(h manifest.Header) manifest.Header {
	return slices.DeleteFunc(slices.Clone(h), StatesFreshness)
}

// Storable says why a shared cache must not keep a response, if it must not.
// M holds the response with all of its headers.
func Storable(request manifest.Header, m *manifest.Manifest) Reason {
	d := ResponseDirectives(m.Header)
	policy := PolicyOf(m)
	names, star := VaryNames(m.Header)
	meantForAll := d.Public || d.SMaxAge.Set || d.Targeted
	switch {
	case requestStatus(m.Status) || d.MustUnderstand && !understoodStatus(m.Status):
		return ByStatus
	case CarriesLogin(request) || OffersLogin(m.Header):
		return ByLogin
	case request.Has("Authorization") && !policy.Shared:
		return ByCredentials
	case d.NoStore && !d.MustUnderstand:
		return ByNoStore
	case m.Rules.Guarded && (m.Status != 200 || !policy.HasValidator()):
		return ByCredentials
	case d.Private && !m.Rules.Guarded:
		return ByPrivate
	case m.Header.Has("Set-Cookie") && !meantForAll && !m.Rules.Guarded:
		return ByCookie
	case star || len(names) > MaxVary:
		return ByVary
	case strings.HasPrefix(strings.ToLower(m.Header.Get("Content-Type")), "text/event-stream"):
		return ByEventStream
	case !policy.Explicit && !d.Public && !heuristicStatus(m.Status):
		return ByStatus
	case neverUsable(policy):
		return ByNoLifetime
	}
	return None
}

// neverUsable reports whether a stored copy could be served neither fresh, nor stale, nor after revalidation.
func neverUsable(p Policy) bool {
	neverFresh := p.Lifetime == 0 || p.NoCache
	return neverFresh && !p.HasValidator() && p.WhileRevalidating+p.IfError == 0
}

// SplitPersonal separates the headers that may be stored from those that go
// only to the client whose request fetched them.
func SplitPersonal(h manifest.Header) (shared, personal manifest.Header) {
	names := append(ResponseDirectives(h).Withheld, "Set-Cookie", "Set-Cookie2", "Authentication-Info")
	shared = make(manifest.Header, 0, len(h))
	for _, f := range h {
		if slices.ContainsFunc(names, f.Is) && !governsCaching(f) {
			personal = append(personal, f)
		} else {
			shared = append(shared, f)
		}
	}
	return shared, personal
}

func governsCaching(f manifest.Field) bool {
	return slices.ContainsFunc([]string{"Cache-Control", "CDN-Cache-Control", "Vary", "Content-Encoding"}, f.Is) ||
		IsNote(f)
}

// Freshen applies the headers of a 304 to stored ones (RFC 9111 §3.2). Those
// that describe the stored bytes stay, and an Age that is not repeated goes.
// Vary only grows, since the stored bytes were chosen by all that it named.
func Freshen(stored, update manifest.Header) manifest.Header {
	update = update.Without("Content-Length", "Content-Encoding", "Content-Range")
	// On a 304, Content-MD5 is that of the stored response (RFC 2616 §14.15). Content-Digest is that of no bytes.
	update = slices.DeleteFunc(update, func(f manifest.Field) bool { return ofMessageBytes(f) && !f.Is("Content-MD5") })
	if update.Has("Vary") {
		update = AlsoVarying(update, stored)
	}
	var out manifest.Header
	for _, f := range stored {
		switch {
		case !update.Has(f.Name) && !f.Is("Age"):
			out = append(out, f)
		case !out.Has(f.Name):
			for _, u := range update {
				if u.Is(f.Name) {
					out = append(out, u)
				}
			}
		}
	}
	for _, u := range update {
		if !stored.Has(u.Name) {
			out = append(out, u)
		}
	}
	return out
}
