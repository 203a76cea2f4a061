package site

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// Paths are prefixes such as "/img/", or patterns of whole paths such as "*.{jpg,png}".
type Paths []string

func (paths Paths) validate() error {
	if len(paths) == 0 {
		return errors.New(`give a "path": a prefix such as "/img/", or a pattern such as "*.css"`)
	}
	for _, path := range paths {
		rooted := strings.HasPrefix(path, "/") || strings.HasPrefix(path, "*")
		if !rooted {
			return fmt.Errorf(`path %q must be a prefix such as "/img/", or a pattern such as "*.css"`, path)
		}
	}
	return nil
}

func (paths Paths) cover(path string) bool {
	return slices.ContainsFunc(paths, func(rule string) bool { return covers(rule, path) })
}

// isPrefix reports whether a rule is for the paths that start with it, and not for whole ones.
func isPrefix(rule string) bool { return !strings.Contains(rule, "*") }

func covers(rule, path string) bool {
	if !isPrefix(rule) {
		return glob.Match(rule, path)
	}
	return strings.HasPrefix(path, rule) || glob.IsPattern(rule) && glob.Match(rule+"*", path)
}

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
	if !strings.ContainsAny(target, `%\`) && !strings.Contains(target, "/.") && !strings.HasPrefix(target, ".") {
		return false
	}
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

// pathOf decodes a target's path, unless origins might read it as another.
func pathOf(target string) (rule.Subject, error) {
	path := decodedPath(target)
	if hasDotSegment(target) || strings.HasPrefix(path, "//") {
		return rule.Subject{}, message.Fail(400, message.RequestError,
			"this site takes no path with a dot segment or two leading slashes")
	}
	return rule.SubjectOf(path), nil
}
