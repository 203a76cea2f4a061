package sharing

import (
	"net/url"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// minEcho is the length from which a parameter's value counts as repeated, wherever a header has it.
const minEcho = 4

// dependsOnLeftOut reports whether a response shows, or may be due to, a parameter that is not in the key.
func (s *shaped) dependsOnLeftOut(stored manifest.Header) bool {
	if s.Site.CacheKey.IgnoreHost && s.dependsOnHost(stored) {
		return true
	}
	if !s.Site.CacheKey.LeavesOutParameters() {
		return false
	}
	leftOut := s.Site.CacheKey.LeftOut(s.Request.Target)
	redirects := s.status/100 == 3
	refuses := s.status == 400 || s.status == 401 || s.status == 403
	if len(leftOut) > 0 && (redirects || refuses) || s.leadsToItsOwnKey(stored) {
		return true
	}
	echoesLeftOut := func(f manifest.Field) bool { return mayEcho(f) && echoes(unescaped(f.Value), leftOut) }
	return len(leftOut) > 0 && slices.ContainsFunc(stored, echoesLeftOut)
}

// dependsOnHost reports whether a response names the host, or may be due to it.
func (s *shaped) dependsOnHost(stored manifest.Header) bool {
	host := message.Hostname(s.Request.Host)
	names := func(f manifest.Field) bool { return mayEcho(f) && strings.Contains(strings.ToLower(f.Value), host) }
	toldHost := s.Site.HostHeader == site.KeepHost || s.Site.AsksClientsHost()
	isOfPath := s.status/100 == 2 || !toldHost && (s.status == 404 || s.status == 410)
	return !isOfPath || slices.ContainsFunc(stored, names)
}

// leadsToItsOwnKey reports whether a client that follows the response would get it again from the cache.
func (s *shaped) leadsToItsOwnKey(stored manifest.Header) bool {
	if !stored.Has("Location") {
		return false
	}
	from, err := url.Parse(site.PublicOf(s.Request).Scheme + "://" + s.Request.Host + s.Request.Target)
	if err != nil {
		return true
	}
	to, err := from.Parse(stored.Get("Location"))
	if err != nil {
		return true
	}
	key := func(u *url.URL) string {
		return u.Scheme + strings.ToLower(u.Host) + s.Site.CacheKey.Target(u.RequestURI())
	}
	return key(from) == key(to)
}

// mayEcho leaves out the headers whose numbers and words meet a parameter's only by chance.
func mayEcho(f manifest.Field) bool {
	return !httpcache.IsNote(f) && !limitsSharing(f) && !site.Vouches(f) && !f.Is("Date") && !f.Is("Age")
}

func echoes(value string, parameters []string) bool {
	return slices.ContainsFunc(parameters, func(parameter string) bool {
		parameter = unescaped(parameter)
		_, given, _ := strings.Cut(parameter, "=")
		if len(given) >= minEcho {
			return strings.Contains(value, given)
		}
		return given != "" && value == given || len(parameter) >= minEcho && strings.Contains(value, parameter)
	})
}

// unescaped undoes the escaping of a parameter, also of one inside a URL that is itself a parameter.
func unescaped(text string) string {
	text = strings.ReplaceAll(text, "+", " ")
	for range 3 {
		plain, err := url.QueryUnescape(text)
		if err != nil {
			break
		}
		text = plain
	}
	return text
}

// echoesOrigin reports whether the response repeats an Origin that the key would leave out.
func (s *shaped) echoesOrigin(stored manifest.Header) bool {
	if !s.Site.CacheKey.IgnoreOrigin {
		return false
	}
	origin := s.Request.Header.Get("Origin")
	return origin != "" && slices.ContainsFunc(stored, func(f manifest.Field) bool { return f.Value == origin })
}
