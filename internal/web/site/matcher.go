package site

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// siteID stands for a site's own keys.
const siteID message.RouteID = "site"

// form is how a route's path is matched.
type form int

const (
	byPrefix form = iota
	byPattern
	byRegex
	byEquality
	anyPath
)

// matcher leads the requests for one path of a route to its policy.
type matcher struct {
	policy     *Policy
	route      *Route
	path, name string
	form       form
	// word is in every path that a pattern matches.
	word []string
	// id is in keys and on the wire, so all releases must work it out alike.
	id message.RouteID
	// decisive says that only a gateway with the site's rules can serve it, and that must name the route to the egress.
	decisive bool
}

func newMatcher(route *Route, path string) *matcher {
	conditions, _ := json.Marshal([][]rule.Condition{route.When, route.Unless}) // they hold nothing that could fail
	sum := sha256.Sum256(fmt.Appendf(conditions, "%q %d %q", path, min(1, len(route.Exact)), route.Regex))
	m := &matcher{route: route, path: path, id: message.RouteID(base64.RawURLEncoding.EncodeToString(sum[:9]))}
	if word := glob.Word(path); word != "" {
		m.word = []string{strings.ToLower(word)}
	}
	switch {
	case path == "" && route.Regex.IsZero():
		m.form = anyPath
	case path == "":
		m.form = byRegex
	case len(route.Exact) > 0:
		m.form = byEquality
	case route.ReplacePath == "" && glob.IsPattern(path): // one that replaces its prefix must know where that ends
		m.form = byPattern
	}
	return m
}

func (m *matcher) isConditional() bool { return len(m.route.When)+len(m.route.Unless) > 0 }

func (m *matcher) isExactOrRegex() bool { return m.form == byEquality || m.form == byRegex }

// precedence puts exact paths before patterns and expressions, those before prefixes, and longer
// prefixes before shorter ones, as nginx does.
func (m *matcher) precedence() int {
	switch {
	case m.form == anyPath:
		return math.MaxInt
	case m.form == byEquality:
		return math.MaxInt - 1
	case m.form == byRegex || !isPrefix(m.path):
		return math.MaxInt - 2
	}
	return len(m.path)
}

// fits reports whether a route is for a decoded path.
func (m *matcher) fits(path rule.Subject) bool {
	switch m.form {
	case byPrefix:
		return strings.HasPrefix(path.Text, m.path)
	case byPattern:
		return path.MayHold(m.word) && covers(m.path, path.Text)
	case byRegex:
		return m.route.Regex.Matches(path)
	case byEquality:
		return path.Text == m.path
	case anyPath:
	}
	return true
}

// routes are those of one site.
type routes struct {
	// matchers are in the order in which they are tried. Rest takes what they leave, for the site's own policy.
	matchers []*matcher
	rest     *matcher
	// everywhere counts the matchers without a path, which come first.
	everywhere int
	// policies has the site's own first.
	policies []*Policy
	// ruled says that some rule depends on more than a path. ConfinesPaths says that paths must be plain.
	ruled, confinesPaths bool
}

// byPath returns the policy that a target has if no condition holds, and whether more than the path could have a say.
func (r *routes) byPath(target string) (_ *Policy, decisive bool, err error) {
	if !r.confinesPaths {
		return r.rest.policy, false, nil
	}
	path, err := pathOf(target)
	if err != nil {
		return nil, false, err
	}
	for _, m := range r.matchers {
		if m.fits(path) {
			decisive = decisive || m.decisive
			if !m.isConditional() {
				return m.policy, decisive, nil
			}
		}
	}
	return r.rest.policy, decisive || r.rest.decisive, nil
}

// baseline returns the route whose responses are cached for a path if no condition holds.
func (r *routes) baseline(path rule.Subject) *matcher {
	for _, m := range r.matchers {
		if !m.isConditional() && m.route.Answer.IsZero() && m.fits(path) {
			return m
		}
	}
	return r.rest
}

// keyOwner returns the most general route with the shape of the one taken, and whether the key must name it.
// A bare URL thus always stands for the shape of its path's baseline, and an ID for the shape of its route.
func (r *routes) keyOwner(taken *matcher, path rule.Subject) (_ message.RouteID, named bool) {
	owner, p := taken, taken.policy
	if taken.isConditional() {
		owner = r.baseline(path)
	}
	deviates := owner.policy.shape != p.shape
	if deviates {
		owner = taken
	}
	if p.shape == r.rest.policy.shape {
		owner = r.rest
	}
	return owner.id, deviates || owner.isExactOrRegex() || p.CacheKey.isDecisive() || p.AsksClientsHost()
}
