package httpcache

import (
	"cmp"
	"strings"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

const (
	maxHeuristic = 24 * time.Hour
	// ifDisconnected is how stale a response may be served while its origin
	// can't be reached (RFC 9111 §4.2.4), if it says nothing about that.
	ifDisconnected = time.Hour
	// A stale response with a validator is worth keeping for this long.
	keepForValidation = 7 * 24 * time.Hour
)

// Policy is what a stored response's headers say, read once.
type Policy struct {
	Lifetime time.Duration
	// Explicit lifetimes are not heuristic.
	Explicit bool
	// InitialAge is the age at the response time.
	InitialAge time.Duration
	// NoCache responses are validated on each use; NoStale ones once stale.
	NoCache, NoStale, Immutable bool
	// Shared responses may answer requests that carry Authorization.
	Shared                                     bool
	WhileRevalidating, IfError, IfDisconnected time.Duration

	// Guarded responses are validated on each use, with the client's own credentials.
	Guarded        bool
	IgnoresNoCache bool

	ETag string
	// Target is the response's NoteTarget.
	Target             string
	Date, LastModified time.Time
}

// PolicyOf reads a manifest's headers and times.
func PolicyOf(m *manifest.Manifest) Policy {
	h, d := m.Header, ResponseDirectives(m.Header)
	if !d.StaleWhileRevalidate.Set && !d.StaleIfError.Set {
		d.StaleWhileRevalidate.Value = m.Rules.WhileRevalidating
		d.StaleIfError.Value = m.Rules.IfError
	}
	p := Policy{
		Explicit:          true,
		NoCache:           d.NoCache,
		Immutable:         d.Immutable,
		ETag:              h.Get("ETag"),
		Target:            h.Get(NoteTarget),
		NoStale:           d.MustRevalidate || d.ProxyRevalidate || d.NoCache,
		Shared:            d.Public || d.MustRevalidate || d.SMaxAge.Set,
		WhileRevalidating: d.StaleWhileRevalidate.Value,
		IfError:           d.StaleIfError.Value,
		IfDisconnected:    d.StaleIfError.Value,
	}
	// s-maxage forbids stale use, except as far as the origin itself allows it.
	if !d.StaleIfError.Set && !d.SMaxAge.Set {
		p.IfDisconnected = max(p.IfDisconnected, ifDisconnected)
	}
	p.NoStale = p.NoStale || d.SMaxAge.Set && p.WhileRevalidating+p.IfError == 0
	received := m.ResponseTime.Truncate(time.Second) // as exact as Date
	p.LastModified, _ = ParseDate(h.Get("Last-Modified"))
	p.Date, _ = ParseDate(h.Get("Date"))
	if p.Date.IsZero() {
		p.Date = received
	}
	first, _, _ := strings.Cut(h.Get("Age"), ",")
	age := parseSeconds(strings.TrimSpace(first))
	p.InitialAge = min(forever, max(received.Sub(p.Date), age+max(0, m.ResponseTime.Sub(m.RequestTime))))

	switch expires, hasExpires := h.Joined("Expires"); {
	case m.HasLifetime && m.Lifetime == 0:
		p.NoCache = false
	case m.HasLifetime: // a site's lifetime counts from the moment when the response came
		p.Lifetime, p.NoCache = m.Lifetime+p.InitialAge, false
	case d.SMaxAge.Set:
		p.Lifetime = d.SMaxAge.Value
	case d.MaxAge.Set:
		p.Lifetime = d.MaxAge.Value
	case hasExpires && !d.Targeted:
		if at, ok := ParseDate(expires); ok {
			p.Lifetime = min(forever, max(0, at.Sub(p.Date)))
		}
	default:
		p.Explicit = false
		if !p.LastModified.IsZero() && (heuristicStatus(m.Status) || d.Public) {
			p.Lifetime = min(maxHeuristic, max(0, p.Date.Sub(p.LastModified)/10))
		}
	}
	p.follow(m.Rules)
	return p
}

func (p *Policy) follow(rules manifest.Rules) {
	p.Guarded, p.IgnoresNoCache = rules.Guarded, rules.IgnoresNoCache
	p.Shared = p.Shared || rules.Shared || rules.Guarded
	if rules.Guarded {
		p.NoCache, p.NoStale = true, true
	}
}

// HasValidator reports whether the response can be revalidated.
func (p *Policy) HasValidator() bool { return p.ETag != "" || !p.LastModified.IsZero() }

// StrongValidator returns what vouches for the exact bytes, for If-Range, or "".
func (p *Policy) StrongValidator() string {
	switch {
	case strings.HasPrefix(p.ETag, `"`):
		return p.ETag
	case p.ETag == "" && !p.LastModified.IsZero() && p.Date.Sub(p.LastModified) >= time.Minute:
		return p.LastModified.Format(TimeFormat) // RFC 9110 §8.8.2.2
	}
	return ""
}

// SameBytes reports whether another response's validators vouch that it is
// the same representation.
func (p *Policy) SameBytes(other manifest.Header) bool {
	if p.Target != "" && p.Target != other.Get(NoteTarget) {
		return false
	}
	modified, _ := ParseDate(other.Get("Last-Modified"))
	if p.ETag == "" {
		return p.StrongValidator() != "" && modified.Equal(p.LastModified)
	}
	return p.StrongValidator() == other.Get("ETag") && other.Has("ETag")
}

// Useful returns the age up to which the response is worth keeping.
func (p *Policy) Useful() time.Duration {
	if p.HasValidator() {
		return p.Lifetime + max(keepForValidation, p.WhileRevalidating, p.IfError)
	}
	if p.NoStale {
		return p.Lifetime
	}
	return p.Lifetime + max(p.WhileRevalidating, p.IfError, p.IfDisconnected)
}

// Servable returns the age up to which the response may be served without waiting for the origin.
func (p *Policy) Servable() time.Duration {
	switch {
	case p.NoCache:
		return 0
	case p.NoStale:
		return p.Lifetime
	}
	return p.Lifetime + p.WhileRevalidating
}

// Verdict says whether a stored response can answer a request.
type Verdict byte

// The verdicts.
const (
	// Unusable responses can't even be revalidated.
	Unusable Verdict = iota
	// Stale responses must be revalidated.
	Stale
	// Demanded responses are fresh, but the request wants them revalidated.
	Demanded
	// Revalidating responses may be served while they are revalidated.
	Revalidating
	// Usable responses may be served.
	Usable
)

// Judge decides on a response of the given age (RFC 9111 §4.2, RFC 5861).
func (p *Policy) Judge(age time.Duration, request *Directives) Verdict {
	left := p.Lifetime - age
	demanded := request.NoCache ||
		request.MaxAge.Set && age > request.MaxAge.Value && (!p.Immutable || left <= 0) ||
		request.MinFresh.Set && left < request.MinFresh.Value
	demanded = demanded && !p.IgnoresNoCache
	switch {
	case p.NoCache:
		return Stale
	case left > 0 && demanded:
		return Demanded
	case left > 0:
		return Usable
	case demanded || p.NoStale:
		return Stale
	case -left < p.WhileRevalidating:
		return Revalidating
	case request.MaxStale.Set && -left <= request.MaxStale.Value:
		return Usable
	}
	return Stale
}

// ServesOnError reports whether the response may stand in for a server error
// or, if disconnected, for no answer at all.
func (p *Policy) ServesOnError(age time.Duration, request *Directives, disconnected bool) bool {
	window := max(p.IfError, request.StaleIfError.Value)
	if disconnected && !request.NoCache {
		window = max(window, p.IfDisconnected)
	}
	if p.NoCache || window == 0 {
		return false
	}
	return age < p.Lifetime || !p.NoStale && age < p.Lifetime+window
}

// AgeHeader returns the whole seconds to state as Age. Short lifetimes round
// up, or each tier below would add up to a second to a live playlist's life.
func (p *Policy) AgeHeader(age time.Duration) int64 {
	if p.Lifetime <= 5*time.Second {
		age += time.Second - 1
	}
	return int64(min(age, forever) / time.Second)
}

// Validators returns the headers that revalidate a stored response.
func Validators(stored manifest.Header) (h manifest.Header) {
	for _, pair := range [][2]string{{"ETag", "If-None-Match"}, {"Last-Modified", "If-Modified-Since"}} {
		if value := stored.Get(pair[0]); value != "" {
			h = append(h, manifest.Field{Name: pair[1], Value: value})
		}
	}
	return h
}

// Confirms reports whether a 304 with these headers is about the stored response.
func (p *Policy) Confirms(notModified manifest.Header) bool {
	tag := cmp.Or(notModified.Get("ETag"), p.ETag)
	sameTag := p.ETag == "" || weakMatch(tag, p.ETag)
	return sameTag && p.Target == notModified.Get(NoteTarget)
}
