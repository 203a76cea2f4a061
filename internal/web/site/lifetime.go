package site

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
)

// Lifetime sets the freshness lifetime of the paths that it matches.
type Lifetime struct {
	Path Paths `yaml:"path"`
	// Statuses are those that the rule is for. Without any, it is for successful responses.
	Statuses []int          `yaml:"statuses"`
	Default  *time.Duration `yaml:"default"`
	Force    *time.Duration `yaml:"force"`
}

// Validate checks that the rule has a path and one lifetime.
func (l *Lifetime) Validate() error {
	for _, status := range l.Statuses {
		if !httpcache.MayBeStored(status) {
			return fmt.Errorf("status %d answers one request, or is none, so it is never stored", status)
		}
	}
	if len(l.Statuses) > 0 && strings.Join(l.Path, "") == "" {
		l.Path = Paths{"/"}
	}
	if (l.Default == nil) == (l.Force == nil) {
		return errors.New(`give either "default" or "force"`)
	}
	return l.Path.validate()
}

// Lifetime returns the lifetime that the first matching rule gives a
// response. Explicit says whether the origin stated one.
func (p *Policy) Lifetime(target string, status int, explicit bool) (time.Duration, bool) {
	path, _, _ := strings.Cut(target, "?")
	if len(p.Lifetimes) == 0 || ambiguous(path) {
		return 0, false
	}
	first := slices.IndexFunc(p.Lifetimes, func(rule Lifetime) bool { return rule.matches(path, status) })
	switch {
	case first < 0:
		return 0, false
	case p.Lifetimes[first].Force != nil:
		return *p.Lifetimes[first].Force, true
	case explicit:
		return 0, false
	}
	return *p.Lifetimes[first].Default, true
}

// ambiguous reports whether an origin may read a path, such as "/static/../account", as another than we do.
func ambiguous(path string) bool {
	lower := strings.ToLower(path)
	return hasDotSegment(path) || slices.ContainsFunc([]string{"/..", "%2e", "%2f"}, func(sign string) bool {
		return strings.Contains(lower, sign)
	})
}

// Successful reports whether rules that name no status are for this one.
func Successful(status int) bool { return slices.Contains(successes(), status) }

func successes() []int { return []int{200, 203, 204, 206, 301, 308} }

func (l *Lifetime) statuses() []int {
	if len(l.Statuses) == 0 {
		return successes()
	}
	return l.Statuses
}

func (l *Lifetime) matches(path string, status int) bool {
	return slices.Contains(l.statuses(), status) && (l.Path.cover(path) || l.Path.cover(decodedPath(path)))
}
