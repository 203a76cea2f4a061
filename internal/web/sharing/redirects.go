package sharing

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// gate is what the redirects on the way allow, from the mildest.
type gate byte

const (
	// open redirects are the same for all, for a while.
	open gate = iota
	// eachAsks: the body may be stored, but goes only to those whom the origin redirects there too.
	eachAsks
	// closed redirects are private, and so is what they lead to.
	closed
)

// carryOver gives the client the headers that it would have read from the redirects itself.
// Those of a host that is not the origin are dropped, as are that host's cookies.
func (s *shaped) carryOver() {
	if len(s.Redirects) == 0 {
		return
	}
	h := slices.Clone(s.header)
	if s.Redirects[len(s.Redirects)-1].Away {
		h = h.Without("Set-Cookie", "Set-Cookie2")
	}
	for i, r := range s.Redirects {
		h = httpcache.AlsoVarying(h, r.Header)
		if i > 0 && s.Redirects[i-1].Away {
			continue
		}
		withheld := httpcache.ResponseDirectives(r.Header).Withheld
		present := h
		for _, f := range r.Header {
			wanted := f.Is("Set-Cookie") || !present.Has(f.Name) && !ofRedirectAlone(f)
			if wanted && !slices.ContainsFunc(withheld, f.Is) {
				h = append(h, f)
				s.carried = append(s.carried, f.Name)
			}
		}
	}
	s.header = h
}

// ofRedirectAlone reports whether a header describes a redirect or its body, and not what it leads to.
func ofRedirectAlone(f manifest.Field) bool {
	return limitsSharing(f) || site.Vouches(f) || slices.ContainsFunc([]string{
		"Location", "Refresh", "Retry-After", "Date", "Age", "Pragma", "Accept-Ranges", "Digest", "Repr-Digest",
		"Content-Type", "Content-Encoding", "Content-Language", "Content-Location", "Content-MD5", "Content-Digest",
	}, f.Is)
}

// narrowToRedirects makes the response no more shareable than each redirect. It says
// so in the headers, so that the caches before us keep to it as well.
func (s *shaped) narrowToRedirects() {
	if len(s.Redirects) == 0 {
		return
	}
	own := s.policyOf(s.status, s.header)
	least := allowanceOf(own)
	for _, r := range s.Redirects {
		m := s.judgedRedirect(r)
		s.gate = max(s.gate, s.gateOf(m))
		least = least.within(allowanceOf(httpcache.PolicyOf(m)))
	}
	if s.gate == eachAsks && !s.bodyIsForAll() {
		s.gate = closed
	}
	switch {
	case s.gate != open:
		s.header = httpcache.ForOneClient(s.header)
	case least != allowanceOf(own) && s.bodyIsForAll() && (own.Explicit || own.HasValidator()):
		s.header = least.stated(s.header, own.InitialAge)
	}
}

// bodyIsForAll reports whether the last response leaves it to the redirects who gets it.
func (s *shaped) bodyIsForAll() bool {
	d := httpcache.ResponseDirectives(s.header)
	return !d.Private && !d.NoStore
}

// policyOf reads a response under the site's lifetimes.
func (s *shaped) policyOf(status int, h manifest.Header) httpcache.Policy {
	m := s.manifestOf(status, h)
	m.Rules.Guarded = false
	m.Lifetime, m.HasLifetime = s.Site.Lifetime(s.Request.Target, status, httpcache.PolicyOf(m).Explicit)
	return httpcache.PolicyOf(m)
}

// judgedRedirect returns a redirect as if it were to be stored. The site's lifetime for the
// body counts for it too, unless the origin could tell who asked.
func (s *shaped) judgedRedirect(r message.Redirect) *manifest.Manifest {
	m := s.manifestOf(r.Status, s.readSurrogate(r.Header))
	m.Rules.Guarded = false
	explicit := httpcache.PolicyOf(m).Explicit
	m.Lifetime, m.HasLifetime = s.Site.Lifetime(s.Request.Target, r.Status, explicit)
	if !m.HasLifetime && !s.hasCredentials() {
		m.Lifetime, m.HasLifetime = s.Site.Lifetime(s.Request.Target, s.status, explicit)
	}
	return m
}

func (s *shaped) gateOf(redirect *manifest.Manifest) gate {
	reason := httpcache.Storable(s.Request.Header, redirect)
	switch {
	case httpcache.ResponseDirectives(redirect.Header).Private:
		return closed
	case reason == httpcache.ByCredentials || reason == httpcache.ByLogin:
		return closed
	case reason != httpcache.None || httpcache.PolicyOf(redirect).NoCache:
		return eachAsks
	}
	return open
}

// allowance is for how long, and to whom, a response may still be served.
type allowance struct {
	left, whileRevalidating, ifError time.Duration
	noCache, noStale, shared         bool
}

func allowanceOf(p httpcache.Policy) allowance {
	return allowance{
		left: p.Lifetime - p.InitialAge, whileRevalidating: p.WhileRevalidating, ifError: p.IfError,
		noCache: p.NoCache, noStale: p.NoStale, shared: p.Shared,
	}
}

func (a allowance) within(b allowance) allowance {
	return allowance{
		left:              min(a.left, b.left),
		whileRevalidating: min(a.whileRevalidating, b.whileRevalidating),
		ifError:           min(a.ifError, b.ifError),
		noCache:           a.noCache || b.noCache,
		noStale:           a.noStale || b.noStale,
		shared:            a.shared && b.shared,
	}
}

// stated returns h with headers that allow no more than a does, for a response of that age.
func (a allowance) stated(h manifest.Header, age time.Duration) manifest.Header {
	directives := []string{fmt.Sprint("max-age=", int64(max(0, a.left+age)/time.Second))}
	add := func(wanted bool, directive string) {
		if wanted {
			directives = append(directives, directive)
		}
	}
	add(a.shared, "public")
	add(a.noCache, "no-cache")
	add(a.noStale, "proxy-revalidate")
	add(a.whileRevalidating > 0, fmt.Sprint("stale-while-revalidate=", int64(a.whileRevalidating/time.Second)))
	add(a.ifError > 0, fmt.Sprint("stale-if-error=", int64(a.ifError/time.Second)))
	for _, name := range httpcache.ResponseDirectives(h).Withheld {
		directives = append(directives, `no-cache="`+name+`"`)
	}
	control := strings.Join(directives, ", ")
	narrowed := httpcache.WithoutFreshness(h)
	if h.Has("CDN-Cache-Control") || h.Has(httpcache.NoteControl) { // browsers were to get other terms
		return narrowed.With("CDN-Cache-Control", control).With("Cache-Control", "no-cache")
	}
	return narrowed.With("Cache-Control", control)
}

// TargetNote returns the note for a response that came from a URL. A signature is new in each
// redirect, and so is left out. Any other difference may mean another file with the same validators.
func TargetNote(url string) manifest.Field {
	place, query, _ := strings.Cut(url, "?")
	naming := slices.DeleteFunc(strings.Split(query, "&"), isSignature)
	digest := sha256.Sum256([]byte(place + "?" + strings.Join(naming, "&")))
	return manifest.Field{Name: httpcache.NoteTarget, Value: base64.RawURLEncoding.EncodeToString(digest[:12])}
}

func isSignature(parameter string) bool {
	name, _, _ := strings.Cut(parameter, "=")
	return glob.AnyFold([]string{
		"sig", "*signature", "*token*", "exp", "expir*", "policy", "key-pair-id", "*accesskeyid", "googleaccessid",
		"x-amz-*", "x-goog-*", "x-oss-*", "x-xet-*", "s[et]", "sk[et]", "jwt", "hmac", "hdnts", "nonce", "verify",
		"auth", "auth_key", "md5",
	}, name)
}
