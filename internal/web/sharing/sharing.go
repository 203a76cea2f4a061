// Package sharing decides who may get a response and for how long, from all that
// has shaped it: each redirect on the way, a 304, the site's rules, and what the
// cache key leaves out. It does no I/O and reads no clock.
package sharing

import (
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// Exchange is a request, and all that the origins have said to it.
type Exchange struct {
	Site *site.Policy
	// Request is the client's, before the site's rules.
	Request   *message.Request
	Redirects []message.Redirect
	// Status and Header are those of the last response.
	Status int
	Header manifest.Header
	// Confirmed is the stored response that a 304 has confirmed, or nil.
	Confirmed                 *manifest.Manifest
	RequestTime, ResponseTime time.Time
	// Relayed responses come from an ingress, whose egress has shaped their headers already.
	Relayed bool
}

// Terms say what becomes of a response.
type Terms struct {
	// Reason says why nobody else may get it, if nobody may.
	Reason httpcache.Reason
	// Header is for the client whose request fetched it. If the response is stored, that is Stored and Personal.
	Header, Stored, Personal manifest.Header
	// Selecting has a token for each request header that others must match.
	Selecting manifest.Header
	// Lifetime, if HasLifetime, is the site's.
	Lifetime    time.Duration
	HasLifetime bool
	Rules       manifest.Rules
}

// Decide returns the terms of a response. Nothing else admits one to a cache.
func Decide(x Exchange) Terms {
	s := shape(x)
	t := Terms{Header: s.header, Rules: x.Site.Rules()}
	t.Rules.Routed = x.Request.Route != ""
	t.Stored, t.Personal = s.split()
	judged := s.manifestOf(s.status, s.header)
	judged.Rules.Guarded = t.Rules.Guarded || s.gate == eachAsks
	if !judged.Rules.Guarded {
		explicit := httpcache.PolicyOf(judged).Explicit
		t.Lifetime, t.HasLifetime = x.Site.Lifetime(x.Request.Target, s.status, explicit)
		judged.Lifetime, judged.HasLifetime = t.Lifetime, t.HasLifetime
	}
	t.Reason = s.refusal(judged, t.Stored)
	if t.Reason == httpcache.None {
		t.Selecting = s.selecting(t.Stored)
	}
	return t
}

// Header is Decide(x).Header, for a response that nobody will store.
func Header(x Exchange) manifest.Header { return shape(x).header }

// ApplyTo puts the terms into a manifest.
func (t *Terms) ApplyTo(m *manifest.Manifest) {
	m.Header, m.Selecting = t.Stored, t.Selecting
	m.Lifetime, m.HasLifetime = t.Lifetime, t.HasLifetime
	m.Rules = t.Rules
}

// shaped is an exchange on its way to the headers that leave the egress.
type shaped struct {
	Exchange
	status int
	// origins is the last response's headers as they came, and header what has become of them.
	origins, header manifest.Header
	// carried names the headers that were taken over from redirects.
	carried []string
	gate    gate
}

func shape(x Exchange) shaped {
	s := shaped{Exchange: x, status: x.Status, origins: x.Header}
	if x.Confirmed != nil {
		s.status = x.Confirmed.Status
		s.origins = httpcache.Freshen(s.asItCame(x.Confirmed.Header), x.Header)
	}
	s.header = s.origins
	if x.Relayed {
		return s
	}
	s.header = s.readSurrogate(s.header)
	s.carryOver()
	s.applyRules()
	s.narrowToRedirects()
	if x.Site.Authorize {
		s.header = httpcache.ForOneClient(s.header)
	}
	s.noteChanges()
	s.header = s.withTagsNoted(s.header)
	return s
}

// split keeps what a redirect has said to one client out of what is stored.
func (s *shaped) split() (stored, personal manifest.Header) {
	stored, personal = httpcache.SplitPersonal(s.header)
	if s.gate == eachAsks || s.Site.Authorize {
		stored = slices.DeleteFunc(stored, func(f manifest.Field) bool {
			carried := slices.ContainsFunc(s.carried, f.Is)
			if carried {
				personal = append(personal, f)
			}
			return carried
		})
	}
	if len(personal) > 0 {
		stored = s.withTagsNoted(stored)
	}
	return stored, personal
}

func (s *shaped) manifestOf(status int, h manifest.Header) *manifest.Manifest {
	return &manifest.Manifest{
		Status: status, Header: h, RequestTime: s.RequestTime, ResponseTime: s.ResponseTime, Rules: s.Site.Rules(),
	}
}

func (s *shaped) refusal(judged *manifest.Manifest, stored manifest.Header) httpcache.Reason {
	reason := httpcache.Storable(s.Request.Header, judged)
	switch {
	case reason == httpcache.ByCredentials && s.gate == eachAsks:
		return httpcache.ByRedirect
	case reason != httpcache.None:
		return reason
	case s.dependsOnLeftOut(stored):
		return httpcache.ByUnkeyed
	case site.Successful(s.status) || s.Relayed:
		return httpcache.None
	}
	judged.Header = s.readSurrogate(s.origins) // no header rule makes an error storable
	return httpcache.Storable(s.Request.Header, judged)
}

func (s *shaped) selecting(stored manifest.Header) manifest.Header {
	keyed := s.Site.Selecting()
	if s.echoesOrigin(stored) {
		keyed = append(keyed, "origin")
	}
	return slices.DeleteFunc(httpcache.Select(s.Request.Header, stored, keyed), func(f manifest.Field) bool {
		unseen := s.Site.RequestHeaders.Fixes(f.Name) && !f.Is("Accept-Encoding")
		return unseen && !slices.Contains(keyed, f.Name)
	})
}

// hasCredentials reports whether the origin could tell who asked.
func (s *shaped) hasCredentials() bool {
	if s.Site.Bucket.Region != "" {
		return false
	}
	return slices.ContainsFunc([]string{"Cookie", "Authorization"}, func(name string) bool {
		return s.Request.Header.Has(name) && !s.Site.RequestHeaders.Fixes(name)
	})
}
