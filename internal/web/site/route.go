package site

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// Route gives some paths rules of their own. What it leaves unset is the site's.
type Route struct {
	Path Paths `yaml:"path"`
	// ReplacePath takes the place of Path on the way to the origin.
	ReplacePath string `yaml:"replace_path"`

	// Exact and Regex take the place of Path. A route without any of the three is for all paths, and
	// comes before the others.
	Exact []string    `yaml:"exact"`
	Regex rule.Regexp `yaml:"regex"`
	// All of When must hold, and none of Unless.
	When   []rule.Condition `yaml:"when"`
	Unless []rule.Condition `yaml:"unless"`

	Answer Answer `yaml:"answer"`
	// Rewrite is the origin's target. With Restart, the routes are tried again for that.
	Rewrite rule.Template `yaml:"rewrite"`
	Restart bool          `yaml:"restart"`
	Site
}

// Validate checks the paths, and refuses the keys that only a whole site has.
func (r *Route) Validate() error {
	if err := r.validateMatch(); err != nil {
		return err
	}
	for _, path := range r.Path {
		if !isPlainPath(path) {
			return fmt.Errorf(`a route's path %q must have no space, escape, query or dot segment`, path)
		}
	}
	if len(r.Hosts)+len(r.Routes)+len(r.Values) > 0 || r.Share != (Share{}) || r.MaxConnections > 0 {
		return errors.New(
			`"hosts", "routes", "values", "share" and "max_connections" are for the whole site, not for a route`,
		)
	}
	return cmp.Or(r.validateReplacement(), r.validateRules())
}

func (r *Route) validateMatch() error {
	kinds := min(1, len(r.Path)) + min(1, len(r.Exact)) + min(1, len(r.Regex.String()))
	rewrites, target := !r.Rewrite.IsZero(), r.Rewrite.String()
	switch {
	case kinds > 1:
		return errors.New(`a route takes one of "path", "exact" and "regex"`)
	case kinds == 0 && len(r.When)+len(r.Unless) == 0 || len(r.Path) > 0 && r.Path.validate() != nil:
		return r.Path.validate()
	case slices.ContainsFunc(r.Exact, func(path string) bool { return !strings.HasPrefix(path, "/") }):
		return errors.New(`an "exact" path starts with a slash, and is written without escapes`)
	case r.ReplacePath != "" && (len(r.Path) == 0 || rewrites):
		return errors.New(`"replace_path" needs a "path", and no "rewrite"`)
	case rewrites && (!strings.HasPrefix(target, "/") && !strings.HasPrefix(target, "{") ||
		!message.ValidTarget(target)):
		return errors.New(
			`"rewrite" is a path that may have a query; to send the client elsewhere, use "answer" with "redirect"`,
		)
	case r.Restart && !rewrites || rewrites && !r.Answer.IsZero():
		return errors.New(`"restart" needs a "rewrite", and that does not go with "answer"`)
	}
	return nil
}

func isPlainPath(path string) bool {
	return message.ValidTarget(path) && !strings.ContainsAny(path, "?%") && !hasDotSegment(path)
}

func (r *Route) validateReplacement() error {
	if r.ReplacePath == "" {
		return nil
	}
	for _, path := range append(Paths{r.ReplacePath}, r.Path...) {
		if !strings.HasPrefix(path, "/") || !isPrefix(path) || !isPlainPath(path) {
			return fmt.Errorf(`with "replace_path", the path %q must be a plain prefix such as "/img/"`, path)
		}
		if strings.HasSuffix(path, "/") != strings.HasSuffix(r.ReplacePath, "/") {
			return errors.New(`"path" and "replace_path" must both end in a slash, or neither`)
		}
	}
	return nil
}

// resolve returns the site that a route of s amounts to, for one of its paths.
func (s *Site) resolve(route *Route, path string) *Site {
	routed := route.Site
	own := reflect.ValueOf(&routed).Elem()
	inherited := reflect.ValueOf(s).Elem()
	// These say how to talk to the site's origins, and so are not for others.
	ofOrigins := []string{"bucket", "host_header", "health", "ca_file", "weights", "client_certificate"}
	for field, value := range own.Fields() {
		key := field.Tag.Get("yaml")
		elsewhere := len(route.Origins) > 0 && slices.Contains(ofOrigins, key)
		if key != "" && key != "routes" && value.IsZero() && !elsewhere {
			value.Set(inherited.FieldByIndex(field.Index))
		}
	}
	routed.parent, routed.path = s, path
	routed.replacement, routed.route = route.ReplacePath, route
	return &routed
}

// withRoutes returns a copy of the site, ready for use.
func (s Site) withRoutes() *Site {
	s.routed = nil
	for i := range s.Routes {
		route := &s.Routes[i]
		for _, path := range slices.Concat(route.Path, route.Exact) {
			s.routed = append(s.routed, s.resolve(route, path))
		}
		if len(route.Path)+len(route.Exact) == 0 {
			s.routed = append(s.routed, s.resolve(route, ""))
		}
	}
	slices.SortStableFunc(s.routed, func(a, b *Site) int { return cmp.Compare(b.precedence(), a.precedence()) })
	for _, part := range s.Parts() {
		part.prepare()
		s.ruled = s.ruled || part.decisive || readsRequest(&part.ClientHeaders) || readsRequest(&part.ErrorPages)
		if part.route != nil && part.form == anyPath {
			s.everywhere++
		}
	}
	return &s
}

func readsRequest[Setting any](setting *Setting) bool {
	return slices.ContainsFunc(slices.Collect(rule.Templates(setting)), rule.Template.ReadsRequest)
}

// prepare works out what each request would otherwise have to.
func (s *Site) prepare() {
	s.decisive = len(s.Methods)+len(s.RequestHeaders.Fill) > 0 || !s.Signed.IsZero() || s.CacheKey.isDecisive() ||
		s.AsksClientsHost()
	s.CacheKey.signature = s.Signed.Params()
	s.id = "site"
	if r := s.route; r != nil {
		s.decisive = s.decisive || len(r.Exact)+len(r.When)+len(r.Unless) > 0 || !r.Regex.IsZero() ||
			!r.Answer.IsZero() ||
			!r.Rewrite.IsZero()
		match, _ := json.Marshal([][]rule.Condition{r.When, r.Unless}) // they hold nothing that could fail
		sum := sha256.Sum256(fmt.Appendf(match, "%q %d %q", s.path, min(1, len(r.Exact)), r.Regex))
		s.id = message.RouteID(base64.RawURLEncoding.EncodeToString(sum[:9]))
	}
	if word := glob.Word(s.path); word != "" {
		s.word = []string{strings.ToLower(word)}
	}
	s.form = s.formOf()
}

// form is how a route's path is matched.
type form int

const (
	byPrefix form = iota
	byPattern
	byRegex
	byEquality
	anyPath
)

func (s *Site) formOf() form {
	switch {
	case s.route == nil || s.path == "" && s.route.Regex.IsZero():
		return anyPath
	case s.path == "":
		return byRegex
	case len(s.route.Exact) > 0:
		return byEquality
	case s.replacement != "" || !glob.IsPattern(s.path): // one that replaces its prefix must know where that ends
		return byPrefix
	}
	return byPattern
}

// precedence puts exact paths before patterns and expressions, those before prefixes, and longer
// prefixes before shorter ones, as nginx does.
func (s *Site) precedence() int {
	switch form := s.formOf(); {
	case form == anyPath:
		return math.MaxInt
	case form == byEquality:
		return math.MaxInt - 1
	case form == byRegex || !isPrefix(s.path):
		return math.MaxInt - 2
	}
	return len(s.path)
}

// routes reports whether a route is for a decoded path.
func (s *Site) routes(path rule.Subject) bool {
	switch s.form {
	case byPrefix:
		return strings.HasPrefix(path.Text, s.path)
	case byPattern:
		return path.MayHold(s.word) && covers(s.path, path.Text)
	case byRegex:
		return s.route.Regex.Matches(path)
	case byEquality:
		return path.Text == s.path
	case anyPath:
	}
	return true
}

// Parts returns the site and its routes.
func (s *Site) Parts() []*Site { return append([]*Site{s}, s.routed...) }

// Whole returns the site of a route, or else s.
func (s *Site) Whole() *Site { return cmp.Or(s.parent, s) }

func (s *Site) confinesPaths() bool {
	hasPath := func(o Origin) bool { return o.Path != "" }
	return len(s.routed) > 0 || s.ruled || s.Bucket.Region != "" || slices.ContainsFunc(s.Origins, hasPath)
}

// Route returns the site or route that a URL has if no condition holds.
func (t Table) Route(host, target string) (*Site, error) {
	s, _, err := t.routeByPath(host, target)
	return s, err
}

// routeByPath also reports whether more than the path could have a say.
func (t Table) routeByPath(host, target string) (_ *Site, decisive bool, err error) {
	s, err := t.Find(host)
	if err != nil || !s.confinesPaths() {
		return s, false, err
	}
	path, err := s.pathOf(target)
	if err != nil {
		return nil, false, err
	}
	for _, route := range s.routed {
		if route.routes(path) {
			decisive = decisive || route.decisive
			if len(route.route.When)+len(route.route.Unless) == 0 {
				return route, decisive, nil
			}
		}
	}
	return s, decisive || s.decisive, nil
}

// pathOf decodes a target's path, unless origins might read it as another.
func (s *Site) pathOf(target string) (rule.Subject, error) {
	path := decodedPath(target)
	if hasDotSegment(target) || strings.HasPrefix(path, "//") {
		return rule.Subject{}, message.Fail(
			400,
			message.RequestError,
			"this site takes no path with a dot segment or two leading slashes",
		)
	}
	return rule.SubjectOf(path), nil
}

// TargetFor returns a client's target as an origin gets it.
func (s *Site) TargetFor(origin Origin, target string) (string, error) {
	if target == "*" {
		return target, nil
	}
	if s.replacement != "" {
		for range len(s.path) { // each of its bytes may have come escaped
			target = target[escapedLength(target):]
		}
		target = s.replacement + target
		if hasDotSegment(target) {
			return "", message.Fail(400, message.RequestError, "the replaced path has a dot segment")
		}
	}
	return origin.Path + target, nil
}

func escapedLength(text string) int {
	if strings.HasPrefix(text, "%") && len(text) >= 3 {
		return 3
	}
	return min(1, len(text))
}

// publicTarget undoes TargetFor, for a target that lies under the prefix.
func (s *Site) publicTarget(target string) string {
	for _, origin := range s.Origins {
		rest, under := strings.CutPrefix(target, origin.Path+cmp.Or(s.replacement, "/"))
		switch {
		case under && s.replacement != "":
			return s.path + rest
		case under:
			return "/" + rest
		}
	}
	return target
}
