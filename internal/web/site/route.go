package site

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
)

// Route gives some paths rules of their own. What it leaves unset is the site's.
type Route struct {
	Path Paths `yaml:"path"`
	// ReplacePath takes the place of Path on the way to the origin.
	ReplacePath string `yaml:"replace_path"`
	Site
}

// Validate checks the paths, and refuses the keys that only a whole site has.
func (r *Route) Validate() error {
	if err := r.Path.validate(); err != nil {
		return err
	}
	for _, path := range r.Path {
		if !isPlainPath(path) {
			return fmt.Errorf(`a route's path %q must have no space, escape, query or dot segment`, path)
		}
	}
	if len(r.Hosts)+len(r.Routes) > 0 || r.Share != (Share{}) || r.MaxConnections > 0 {
		return errors.New(`"hosts", "routes", "share" and "max_connections" are for the whole site, not for a route`)
	}
	return cmp.Or(r.validateReplacement(), r.validateRules())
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
	ofOrigins := []string{"bucket", "host_header", "health", "ca_file"}
	for field, value := range own.Fields() {
		key := field.Tag.Get("yaml")
		elsewhere := len(route.Origins) > 0 && slices.Contains(ofOrigins, key)
		if key != "" && key != "routes" && value.IsZero() && !elsewhere {
			value.Set(inherited.FieldByIndex(field.Index))
		}
	}
	routed.parent, routed.path = s, path
	routed.replacement = route.ReplacePath
	return &routed
}

// withRoutes returns a copy of the site, ready for use.
func (s Site) withRoutes() *Site {
	s.routed = nil
	for i := range s.Routes {
		for _, path := range s.Routes[i].Path {
			s.routed = append(s.routed, s.resolve(&s.Routes[i], path))
		}
	}
	slices.SortStableFunc(s.routed, func(a, b *Site) int { return cmp.Compare(b.precedence(), a.precedence()) })
	return &s
}

// precedence puts patterns before prefixes, and longer prefixes before shorter ones, as nginx does.
func (s *Site) precedence() int {
	if !isPrefix(s.path) {
		return math.MaxInt
	}
	return len(s.path)
}

// routes reports whether a route is for a decoded path. One that replaces its prefix must know where that ends.
func (s *Site) routes(path string) bool {
	if s.replacement != "" {
		return strings.HasPrefix(path, s.path)
	}
	return covers(s.path, path)
}

// Parts returns the site and its routes.
func (s *Site) Parts() []*Site { return append([]*Site{s}, s.routed...) }

// Whole returns the site of a route, or else s.
func (s *Site) Whole() *Site { return cmp.Or(s.parent, s) }

func (s *Site) confinesPaths() bool {
	hasPath := func(o Origin) bool { return o.Path != "" }
	return len(s.routed) > 0 || s.Bucket.Region != "" || slices.ContainsFunc(s.Origins, hasPath)
}

// Route returns the site or route for a request.
func (t Table) Route(host, target string) (*Site, error) {
	s, err := t.Find(host)
	if err != nil || !s.confinesPaths() {
		return s, err
	}
	path := decodedPath(target)
	if hasDotSegment(target) || strings.HasPrefix(path, "//") {
		return nil, message.Fail(
			400,
			message.RequestError,
			"this site takes no path with a dot segment or two leading slashes",
		)
	}
	for _, route := range s.routed {
		if route.routes(path) {
			return route, nil
		}
	}
	return s, nil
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
