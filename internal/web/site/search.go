package site

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// search looks for routes.
type search struct {
	routes *routes
	scope  *rule.Scope
	tell   func(string)
	// from is the first route to try. Each of those for all paths gets only one turn.
	from     int
	decisive bool
	// path is the one last looked for.
	path rule.Subject
}

func (s *search) find(target string) (*matcher, error) {
	path, err := pathOf(target)
	if err != nil {
		return nil, err
	}
	_, query, _ := strings.Cut(target, "?")
	other := *s
	for _, spelling := range otherSpellings(path.Text, s.routes.ruled) {
		other.tell, other.from = nil, s.from
		s.scope.Aim(spelling, query)
		taken := other.first(rule.SubjectOf(spelling))
		other.from = s.from
		s.scope.Aim(path.Text, query)
		if taken != other.first(path) {
			return nil, message.Fail(400, message.RequestError,
				"an origin could read this path as one that has other rules")
		}
	}
	s.scope.Aim(path.Text, query)
	s.path = path
	return s.first(path), nil
}

// otherSpellings returns what origins of several kinds would make of a decoded path, if that is anything else.
func otherSpellings(path string, ruled bool) (spellings []string) {
	if !ruled || !strings.ContainsAny(path, "%;\\#\x00\r\n") && !strings.Contains(path, "//") {
		return nil
	}
	for _, read := range []func(string) string{
		mergeSlashes,
		decodeAgain,
		func(path string) string { return strings.ReplaceAll(path, `\`, "/") },
		withoutParameters,
		func(path string) string { return path[:strings.IndexAny(path+"#", "#\x00\r\n")] },
	} {
		spellings = append(spellings, mergeSlashes(read(path)))
		if len(spellings) > 1 { // and after all readings before it
			spellings = append(spellings, mergeSlashes(read(spellings[len(spellings)-2])))
		}
	}
	return slices.Compact(spellings)
}

func mergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

// decodeAgain decodes each escape that is whole, and leaves the others.
func decodeAgain(path string) string {
	pieces := strings.Split(path, "%")
	for i, piece := range pieces[1:] {
		pieces[i+1] = "%" + piece
		if decoded, err := url.PathUnescape(pieces[i+1]); err == nil {
			pieces[i+1] = decoded
		}
	}
	return strings.Join(pieces, "")
}

func withoutParameters(path string) string {
	segments := strings.Split(path, "/")
	for i := range segments {
		segments[i], _, _ = strings.Cut(segments[i], ";")
	}
	return strings.Join(segments, "/")
}

func (s *search) first(path rule.Subject) *matcher {
	for i := s.from; i < len(s.routes.matchers); i++ {
		m := s.routes.matchers[i]
		if !m.fits(path) {
			continue
		}
		s.decisive = s.decisive || m.decisive
		if s.takes(m) {
			s.from = min(i+1, s.routes.everywhere)
			return m
		}
	}
	if s.tell != nil {
		s.tell("no route is left for " + path.Text + ", so the site's own keys count")
	}
	s.decisive = s.decisive || s.routes.rest.decisive
	return s.routes.rest
}

func (s *search) takes(m *matcher) bool {
	s.scope.Forget()
	if m.form == byRegex {
		s.scope.CapturePath(m.route.Regex)
	}
	for i := range m.route.When {
		if c := &m.route.When[i]; !c.Holds(s.scope) {
			return s.passOver(m, c, "does not hold")
		}
	}
	for i := range m.route.Unless {
		if c := &m.route.Unless[i]; c.Holds(s.scope) {
			return s.passOver(m, c, `holds, and is among its "unless"`)
		}
	}
	if s.tell != nil {
		s.tell(m.name + " is taken: it is the first that fits " + s.scope.Path + " and whose conditions hold")
	}
	return true
}

func (s *search) passOver(m *matcher, c *rule.Condition, why string) bool {
	if s.tell != nil {
		s.tell(fmt.Sprintf("%s is passed over: the condition on %s %s", m.name, c, why))
	}
	return false
}
