package site

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
)

// Route gives the paths under a prefix rules of their own. What it leaves unset is the site's.
type Route struct {
	Path string `yaml:"path"`
	// ReplacePath takes the place of Path on the way to the origin.
	ReplacePath string `yaml:"replace_path"`
	Site
}

// Validate checks the paths, and refuses the keys that only a whole site has.
func (r *Route) Validate() error {
	for _, path := range []string{r.Path, cmp.Or(r.ReplacePath, "/")} {
		plain := message.ValidTarget(path) && !strings.ContainsAny(path, "?*%") && !hasDotSegment(path)
		if !strings.HasPrefix(path, "/") || !plain {
			return fmt.Errorf(`a route's path %q must be a plain prefix such as "/img/"`, path)
		}
	}
	if r.ReplacePath != "" && strings.HasSuffix(r.Path, "/") != strings.HasSuffix(r.ReplacePath, "/") {
		return errors.New(`"path" and "replace_path" must both end in a slash, or neither`)
	}
	if len(r.Hosts)+len(r.Routes) > 0 || r.Share != (Share{}) || r.MaxConnections > 0 {
		return errors.New(`"hosts", "routes", "share" and "max_connections" are for the whole site, not for a route`)
	}
	return r.validateRules()
}

// resolve returns the site that a route of s amounts to.
func (s *Site) resolve(route *Route) *Site {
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
	routed.parent, routed.path = s, route.Path
	routed.replacement = route.ReplacePath
	return &routed
}

// withRoutes returns a copy of the site, ready for use.
func (s Site) withRoutes() *Site {
	s.routed = nil
	for i := range s.Routes {
		s.routed = append(s.routed, s.resolve(&s.Routes[i]))
	}
	slices.SortStableFunc(s.routed, func(a, b *Site) int { return cmp.Compare(len(b.path), len(a.path)) })
	return &s
}

// Parts returns the site and its routes.
func (s *Site) Parts() []*Site { return append([]*Site{s}, s.routed...) }

// Whole returns the site of a route, or else s.
func (s *Site) Whole() *Site { return cmp.Or(s.parent, s) }

// decodedPath returns a target's path as an origin reads it, or as it is if it can't be decoded.
func decodedPath(target string) string {
	path, _, _ := strings.Cut(target, "?")
	if decoded, err := url.PathUnescape(path); err == nil {
		return decoded
	}
	return path
}

// hasDotSegment reports whether some server might read a path as one that leaves its prefix.
func hasDotSegment(target string) bool {
	path, _, _ := strings.Cut(strings.ToLower(target), "?")
	for strings.Contains(path, "%25") { // some decode twice
		path = strings.ReplaceAll(path, "%25", "%")
	}
	path = strings.NewReplacer("%2e", ".", "%2f", "/", "%5c", "/", `\`, "/", "%3b", ";").Replace(path)
	for segment := range strings.SplitSeq(path, "/") {
		if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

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
		if strings.HasPrefix(path, route.path) {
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
