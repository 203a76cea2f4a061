// Package glob is the one pattern syntax of configs, for the names of headers,
// cookies and parameters and for paths. It knows nothing of what they name.
package glob

import (
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// signs are the characters that make a name a pattern.
const signs = `*?[{\`

// IsPattern reports whether text can match more than itself.
func IsPattern(text string) bool { return strings.ContainsAny(text, signs) }

// Valid reports whether a pattern closes each of its brackets and braces.
func Valid(pattern string) bool { return doublestar.ValidatePattern(pattern) }

// Match reports whether a pattern matches all of name. A * stands for any text, slashes
// included, ? for one character, [a-z] for one of a class, and {a,b} for either word.
// A pattern also matches its own letters, since names such as filter[size] exist.
func Match(pattern, name string) bool {
	prefix, endsOpen := strings.CutSuffix(pattern, "*")
	switch {
	case pattern == name:
		return true
	case !IsPattern(pattern):
		return false
	case endsOpen && !IsPattern(prefix):
		return strings.HasPrefix(name, prefix)
	}
	return doublestar.MatchUnvalidated(withoutSlashes(pattern), withoutSlashes(name))
}

// withoutSlashes hides the one character at which the library's * would stop.
func withoutSlashes(text string) string { return strings.ReplaceAll(text, "/", "\x00") }

// MatchFold is Match for names whose case does not count.
func MatchFold(pattern, name string) bool {
	if !IsPattern(pattern) {
		return strings.EqualFold(pattern, name)
	}
	return Match(strings.ToLower(pattern), strings.ToLower(name))
}

// AnyFold reports whether one of the patterns matches a name, in any case.
func AnyFold(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return MatchFold(pattern, name) })
}

// LooksLikeRegexp reports whether a pattern has signs that mean something only in a regular expression.
func LooksLikeRegexp(pattern string) bool {
	anchored := strings.HasPrefix(pattern, "^") || strings.HasPrefix(pattern, "~") || strings.HasSuffix(pattern, "$")
	return anchored || slices.ContainsFunc([]string{"|", "(", ".+", "]+", `\d`, `\w`, `\.`}, func(sign string) bool {
		return strings.Contains(pattern, sign)
	})
}

// Word returns a text that is in every name which a pattern matches. It may be empty.
func Word(pattern string) string {
	start := pattern[:strings.IndexAny(pattern+"*", signs)]
	end := pattern[strings.LastIndexAny(pattern, signs+"]}")+1:]
	if len(end) > len(start) {
		return end
	}
	return start
}
