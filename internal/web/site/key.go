package site

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/rule"
)

// CacheKey says what, besides the URL and Vary, tells objects apart.
type CacheKey struct {
	// Each name may be a pattern.
	IgnoreQuery  []string `yaml:"ignore_query"`
	Headers      []string `yaml:"headers"`
	Cookies      []string `yaml:"cookies"`
	IgnoreOrigin bool     `yaml:"ignore_origin"`
	// OnlyQuery, if not empty, leaves all other parameters out.
	OnlyQuery  []string      `yaml:"only_query"`
	SortQuery  bool          `yaml:"sort_query"`
	IgnoreHost bool          `yaml:"ignore_host"`
	Extra      rule.Template `yaml:"extra"`

	// signature are the parameters that a gateway checks itself.
	signature []string
}

// Validate checks the names.
func (k *CacheKey) Validate() error {
	for _, pattern := range slices.Concat(k.IgnoreQuery, k.OnlyQuery) {
		if _, err := path.Match(pattern, ""); err != nil {
			return fmt.Errorf("%q is not a parameter name or pattern", pattern)
		}
	}
	return validateNames(slices.Concat(k.Headers, k.Cookies))
}

func validateNames(names []string) error {
	for _, name := range names {
		if !isNamePattern(name) {
			return fmt.Errorf(`%q is not a header or cookie name, or a pattern such as "sess*" or "{a,b}"`, name)
		}
	}
	return nil
}

func isNamePattern(name string) bool {
	letters := strings.NewReplacer("?", "x", "[", "", "]", "", "{", "", "}", "").Replace(name)
	if strings.Contains(name, "{") {
		letters = strings.ReplaceAll(letters, ",", "")
	}
	return httpguts.ValidHeaderFieldName(letters) && glob.Valid(name)
}

// Target returns the target without the ignored query parameters.
func (k *CacheKey) Target(target string) string {
	name, query, found := strings.Cut(target, "?")
	if !found || !k.mayIgnore(query) {
		return target
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), k.ignores)
	if k.SortQuery { // by name alone, since the order of one name's values may matter
		slices.SortStableFunc(kept, func(a, b string) int { return strings.Compare(nameOf(a), nameOf(b)) })
	}
	if len(kept) == 0 {
		return name
	}
	return name + "?" + strings.Join(kept, "&")
}

// LeftOut returns the parameters of a target that are not in the key, each as name=value.
func (k *CacheKey) LeftOut(target string) (parameters []string) {
	_, query, found := strings.Cut(WithoutCMCD(target), "?")
	if !found || !k.LeavesOutParameters() {
		return nil
	}
	for parameter := range strings.SplitSeq(query, "&") {
		if parameter != "" && k.ignores(parameter) {
			parameters = append(parameters, parameter)
		}
	}
	return parameters
}

// CMCD is the parameter in which players report on themselves (CTA-5004).
// It differs in every request, and is in no key.
const CMCD = "CMCD"

// WithoutCMCD returns a target without that parameter.
func WithoutCMCD(target string) string { return new(CacheKey).Target(target) }

func (k *CacheKey) mayIgnore(query string) bool {
	return k.LeavesOutParameters() || k.SortQuery || strings.Contains(query, CMCD)
}

// LeavesOutParameters reports whether any may be missing from the key.
func (k *CacheKey) LeavesOutParameters() bool {
	return len(k.IgnoreQuery)+len(k.OnlyQuery)+len(k.signature) > 0
}

func (k *CacheKey) isDecisive() bool {
	return len(k.OnlyQuery) > 0 || k.SortQuery || k.IgnoreHost || !k.Extra.IsZero()
}

func nameOf(parameter string) string {
	name, _, _ := strings.Cut(parameter, "=")
	return name
}

// keyURL returns the URL of a key, without its scheme. Under IgnoreHost, all hosts of a site go by its first.
func (p *Policy) keyURL(host, target string) string {
	if p.CacheKey.IgnoreHost {
		host = p.Label()
	}
	return host + p.CacheKey.Target(target)
}

func (k *CacheKey) ignores(parameter string) bool {
	name := nameOf(parameter)
	matches := func(pattern string) bool { return glob.Match(pattern, name) }
	if name == CMCD || slices.ContainsFunc(k.IgnoreQuery, matches) || slices.Contains(k.signature, name) {
		return true
	}
	// An origin may take another spelling, or what follows a semicolon, for a parameter that is in the key.
	plain := strings.ToLower(decodeAgain(name))
	mayBeKept := func(pattern string) bool { return glob.MatchFold(pattern, plain) }
	return len(k.OnlyQuery) > 0 && !slices.ContainsFunc(k.OnlyQuery, mayBeKept) && !strings.Contains(parameter, ";")
}

// Selecting returns the names that select a variant whatever Vary says. Origin
// is one, because some origins send Vary: Origin only to requests that have it.
func (k *CacheKey) Selecting() (names []string) {
	if !k.IgnoreOrigin {
		names = append(names, "origin")
	}
	for _, name := range k.Headers {
		names = append(names, strings.ToLower(name))
	}
	for _, name := range k.Cookies {
		names = append(names, httpcache.CookiePrefix+name)
	}
	return names
}
