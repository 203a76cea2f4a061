package site

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// Route gives some paths rules of their own. Each key that it does not state is the site's.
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

	// Stated are keys that count even if their value is zero.
	Stated []string `json:"-"`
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
			`"hosts", "routes", "values", "share" and "max_connections" are for the whole site, not for a route`)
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
			`"rewrite" is a path that may have a query; to send the client elsewhere, use "answer" with "redirect"`)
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

// State notes that the file has a key for the route.
func (r *Route) State(key string) { r.Stated = append(r.Stated, key) }

// inherit returns a route's settings, with the site's for each key that is zero and not among the stated ones.
func (s *Site) inherit(own Site, stated []string) *Site {
	// These say how to talk to the site's origins, and so are not for others.
	ofOrigins := []string{"bucket", "host_header", "health", "ca_file", "weights", "client_certificate"}
	hasOrigins := len(own.Origins) > 0
	for field, value := range reflect.ValueOf(&own).Elem().Fields() {
		key := field.Tag.Get("yaml")
		counts := !value.IsZero() || slices.Contains(stated, key)
		elsewhere := hasOrigins && slices.Contains(ofOrigins, key)
		if !counts && !elsewhere {
			value.Set(reflect.ValueOf(s).Elem().FieldByIndex(field.Index))
		}
		if value.Kind() == reflect.Slice && value.Len() == 0 {
			value.SetZero() // an empty list has the same shape as none
		}
	}
	own.Hosts, own.Values, own.Share, own.MaxConnections, own.Routes = s.Hosts, s.Values, s.Share, s.MaxConnections, nil
	return &own
}
