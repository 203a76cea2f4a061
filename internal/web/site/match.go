package site

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
	"github.com/iecdn/iecdn/manifest"
)

// maxRestarts bounds how often the routes are tried again after a rewrite.
const maxRestarts = 10

// Match is what a site's rules make of one request.
type Match struct {
	*Site
	// Scope is nil where no rule needs one.
	Scope *rule.Scope
	// Key is the URL under which the response is cached.
	Key string
	// Route is empty unless more than the path had a say. Rewritten is empty unless the origin gets another target.
	Route     message.RouteID
	Rewritten string
	// Filled are the request's headers from the site's templates. An empty one is removed.
	Filled manifest.Header
}

// Asker is who makes a request, and where.
type Asker struct {
	Client netip.Addr
	Node   string
	// Tell, if not nil, is told why each route whose path fits is taken or not.
	Tell func(string)
}

// Match chooses the route for a request.
func (t Table) Match(req *message.Request, asker Asker) (Match, error) {
	whole, err := t.Find(req.Host)
	if err != nil {
		return Match{}, err
	}
	m := Match{Site: whole}
	if whole.ruled || asker.Tell != nil && whole.confinesPaths() {
		m.Scope = whole.scopeOf(req, asker)
		err = m.follow(asker.Tell)
	} else {
		m.Site, err = t.Route(req.Host, req.Target)
	}
	if err != nil {
		return Match{}, err
	}
	if m.Scope == nil && len(m.ClientHeaders)+len(m.ErrorPages) > 0 {
		m.Scope = whole.scopeOf(req, asker)
	}
	m.Key = req.Scheme + "://" + m.keyOf(req.Host, req.Target)
	if m.Route != "" {
		m.Key += " " + string(m.Route) + m.fill()
	}
	if m.Scope != nil && m.Scope.Overflown {
		return Match{}, message.TooLarge(false)
	}
	return m, nil
}

func (s *Site) scopeOf(req *message.Request, asker Asker) *rule.Scope {
	_, query, _ := strings.Cut(req.Target, "?")
	return &rule.Scope{
		Request: req,
		Client:  asker.Client,
		Node:    asker.Node,
		Values:  s.Values,
		Path:    decodedPath(req.Target),
		Query:   query,
	}
}

// follow goes from route to route, for as long as they restart.
func (m *Match) follow(tell func(string)) error {
	whole, target := m.Site, m.Scope.Request.Target
	search := search{whole: whole, scope: m.Scope, tell: tell}
	for range maxRestarts {
		var err error
		m.Site, err = search.find(target)
		if err != nil {
			return err
		}
		if search.decisive {
			m.Route = m.id
		}
		if m.route == nil || m.route.Rewrite.IsZero() {
			return nil
		}
		target = m.rewrite()
		m.Rewritten = target
		if !strings.HasPrefix(target, "/") || len(target) > message.MaxTarget || hasDotSegment(target) {
			return message.Fail(400, message.RequestError, "the rewritten target is no plain path, or is too long")
		}
		if !m.route.Restart {
			return nil
		}
	}
	return message.Fail(500, message.ConfigurationError, "the site's routes have restarted %d times", maxRestarts)
}

// rewrite keeps the query, unless the template has its own.
func (m *Match) rewrite() string {
	template := m.route.Rewrite
	target := ExpandURL(m.Scope, template)
	ownQuery := strings.Contains(template.String(), "?") || strings.Contains(template.String(), "{target}") ||
		strings.Contains(target, "?")
	if ownQuery || m.Scope.Query == "" {
		return target
	}
	return target + "?" + m.Scope.Query
}

// ExpandURL leaves no separator before a query that is empty.
func ExpandURL(scope *rule.Scope, template rule.Template) string {
	url, text := scope.Expand(template, rule.InURL), template.String()
	if strings.HasSuffix(text, "?") || strings.HasSuffix(text, "{query}") && scope.Query == "" {
		return strings.TrimRight(url, "?&")
	}
	return url
}

// search looks for routes.
type search struct {
	whole *Site
	scope *rule.Scope
	tell  func(string)
	// from is the first route to try. Each of those for all paths gets only one turn.
	from     int
	decisive bool
}

func (s *search) find(target string) (*Site, error) {
	path, err := s.whole.pathOf(target)
	if err != nil {
		return nil, err
	}
	_, query, _ := strings.Cut(target, "?")
	other := *s
	for _, spelling := range otherSpellings(path.Text, s.whole.ruled) {
		other.tell, other.from = nil, s.from
		s.scope.Aim(spelling, query)
		taken := other.first(rule.SubjectOf(spelling))
		other.from = s.from
		s.scope.Aim(path.Text, query)
		if taken != other.first(path) {
			return nil, message.Fail(
				400,
				message.RequestError,
				"an origin could read this path as one that has other rules",
			)
		}
	}
	s.scope.Aim(path.Text, query)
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

func (s *search) first(path rule.Subject) *Site {
	routed := s.whole.routed
	for i := s.from; i < len(routed); i++ {
		if !routed[i].routes(path) {
			continue
		}
		s.decisive = s.decisive || routed[i].decisive
		if s.takes(routed[i]) {
			s.from = min(i+1, s.whole.everywhere)
			return routed[i]
		}
	}
	if s.tell != nil {
		s.tell("no route is left for " + path.Text + ", so the site's own keys count")
	}
	s.decisive = s.decisive || s.whole.decisive
	return s.whole
}

func (s *search) takes(part *Site) bool {
	s.scope.Forget()
	if part.form == byRegex {
		s.scope.CapturePath(part.route.Regex)
	}
	for i := range part.route.When {
		if c := &part.route.When[i]; !c.Holds(s.scope) {
			return s.passOver(part, c, "does not hold")
		}
	}
	for i := range part.route.Unless {
		if c := &part.route.Unless[i]; c.Holds(s.scope) {
			return s.passOver(part, c, `holds, and is among its "unless"`)
		}
	}
	if s.tell != nil {
		s.tell(part.describe() + " is taken: it is the first that fits " + s.scope.Path + " and whose conditions hold")
	}
	return true
}

func (s *search) passOver(part *Site, c *rule.Condition, why string) bool {
	if s.tell != nil {
		s.tell(fmt.Sprintf("%s is passed over: the condition on %s %s", part.describe(), c, why))
	}
	return false
}

func (s *Site) describe() string {
	number := 1
	for &s.parent.Routes[number-1] != s.route {
		number++
	}
	return fmt.Sprintf("route %d (%s)", number, cmp.Or(s.path, s.route.Regex.String(), "all paths"))
}

// fill works out the headers for the origin, and returns a digest of all that goes there beyond the URL.
func (m *Match) fill() string {
	var keyed []byte
	if m.Rewritten != "" {
		keyed = strconv.AppendQuote(keyed, m.CacheKey.Target(m.Rewritten))
	}
	if !m.CacheKey.Extra.IsZero() {
		keyed = strconv.AppendQuote(keyed, m.Scope.Expand(m.CacheKey.Extra, rule.Plain))
	}
	for _, f := range m.RequestHeaders.Fill {
		scope := m.Scope
		if f.identifies() {
			scope = new(*scope) // so that it does not count as read
		}
		m.Filled = append(
			m.Filled,
			manifest.Field{Name: f.Name, Value: strings.TrimSpace(scope.Expand(f.Value, rule.InHeader))},
		)
		if !f.identifies() {
			keyed = strconv.AppendQuote(keyed, f.Name+":"+m.Filled[len(m.Filled)-1].Value)
		}
	}
	if keyed == nil {
		return ""
	}
	sum := sha256.Sum256(keyed)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// Refusal returns why the route does not take a request's method or signature, or nil.
func (m *Match) Refusal(req *message.Request, now time.Time) error {
	if len(m.Methods) > 0 && !rule.Allows(m.Methods, req.Method) {
		return message.Fail(405, message.RequestDenied, "the site does not take this method")
	}
	if m.Signed.IsZero() {
		return nil
	}
	return m.Signed.Check(m.Scope, now)
}

// Answer returns the route's own, which may be zero.
func (m *Match) Answer() Answer {
	if m.route == nil {
		return Answer{}
	}
	return m.route.Answer
}

// Chosen returns, at an egress, the site or route that an ingress has chosen for a request.
func (t Table) Chosen(req *message.Request) (*Site, error) {
	if req.Route == "" {
		s, decisive, err := t.routeByPath(req.Host, req.Target)
		if decisive {
			return nil, message.Fail(
				502,
				message.ConfigurationError,
				"the site has rules that the ingress lacks; give both the same sites",
			)
		}
		return s, err
	}
	whole, err := t.Find(req.Host)
	if err != nil || whole.id == req.Route {
		return whole, err
	}
	if at := slices.IndexFunc(whole.routed, func(part *Site) bool { return part.id == req.Route }); at >= 0 {
		return whole.routed[at], nil
	}
	return nil, message.Fail(
		502,
		message.ConfigurationError,
		"the ingress has chosen a route that the egress lacks; give both the same sites",
	)
}
