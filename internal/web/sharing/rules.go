package sharing

import (
	"slices"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// applyRules makes the site's edits, but for those that would give a response to more clients than it is for.
func (s *shaped) applyRules() {
	rules := &s.Site.ResponseHeaders
	if len(rules.Remove)+len(rules.Set) == 0 {
		return
	}
	before := s.header
	guarded := s.keepsItsFreshness()
	s.header = slices.DeleteFunc(slices.Clone(before), func(f manifest.Field) bool {
		needed := httpcache.IsNote(f) || f.Is("Content-Range") || guarded && httpcache.StatesFreshness(f)
		return rules.Removes(f) && !needed
	})
	for _, f := range rules.Set {
		widens := guarded && httpcache.StatesFreshness(f) && !tightens(f, before)
		if !widens && !site.Vouches(f) {
			s.header = s.header.With(f.Name, f.Value)
		}
	}
	if httpcache.ParseDirectives(rules.Set.Get("Cache-Control")).NoStore {
		s.header = s.header.Without(httpcache.NoteControl)
	}
	if s.isPersonal(before) && !s.isPersonal(s.header) { // it was fetched without credentials, and is for such requests
		s.header = httpcache.AlsoVarying(s.header, manifest.Header{{Name: "Vary", Value: "Cookie, Authorization"}})
	}
	if vary, varies := before.Joined("Vary"); varies && !s.header.Has("Vary") {
		s.header = s.header.With(httpcache.NoteVary, vary)
	} else {
		s.header = httpcache.AlsoVarying(s.header, before)
	}
}

// keepsItsFreshness reports whether the response is an error, a passing redirect or one visitor's.
func (s *shaped) keepsItsFreshness() bool {
	if !site.Successful(s.status) && s.status != 304 {
		return true
	}
	return s.hasCredentials() && s.isPersonal(s.header)
}

// isPersonal reports whether headers keep a response to its client.
// Only a rule that removes Cache-Control by name ends that.
func (s *shaped) isPersonal(h manifest.Header) bool {
	d := httpcache.ResponseDirectives(h)
	overridden := s.Site.ResponseHeaders.Removes(manifest.Field{Name: "Cache-Control"})
	return !overridden && (d.Private || d.NoStore || s.lacksLeave(h))
}

// lacksLeave reports whether a response to a request with Authorization is only for that.
func (s *shaped) lacksLeave(h manifest.Header) bool {
	return s.Request.Header.Has("Authorization") && !httpcache.PolicyOf(s.manifestOf(s.status, h)).Shared
}

// tightens reports whether a header that a rule sets lets no cache do what the origin's headers forbid.
func tightens(set manifest.Field, origins manifest.Header) bool {
	was, d := httpcache.ResponseDirectives(origins), httpcache.ParseDirectives(set.Value)
	return d.NoStore || !was.NoStore && (d.Private || d.NoCache && !was.Private)
}
