package site

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
)

// Lifetime sets the freshness lifetime of the paths that it matches: those
// that start with Path or, for "*.ext", end with ".ext".
type Lifetime struct {
	Path string `yaml:"path"`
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
		l.Path = cmp.Or(l.Path, "/")
	}
	if !strings.HasPrefix(l.Path, "/") && !strings.HasPrefix(l.Path, "*.") || strings.LastIndex(l.Path, "*") > 0 {
		return fmt.Errorf(`path %q must be a prefix such as "/img/", or an ending such as "*.css"`, l.Path)
	}
	if (l.Default == nil) == (l.Force == nil) {
		return errors.New(`give either "default" or "force"`)
	}
	return nil
}

// Lifetime returns the lifetime that the first matching rule gives a
// response. Explicit says whether the origin stated one.
func (s *Site) Lifetime(target string, status int, explicit bool) (time.Duration, bool) {
	name, _, _ := strings.Cut(target, "?")
	// The origin may read "/static/../account" as another path than we do.
	lower := strings.ToLower(name)
	if strings.Contains(lower, "/..") || strings.Contains(lower, "%2e") || strings.Contains(lower, "%2f") {
		return 0, false
	}
	for _, rule := range s.Lifetimes {
		switch {
		case !rule.matches(name, status):
			continue
		case rule.Force != nil:
			return *rule.Force, true
		case !explicit:
			return *rule.Default, true
		}
		break
	}
	return 0, false
}

func (l *Lifetime) matches(path string, status int) bool {
	statuses := l.Statuses
	if len(statuses) == 0 {
		statuses = []int{200, 203, 204, 206, 301, 308}
	}
	ending, byEnding := strings.CutPrefix(l.Path, "*")
	covers := strings.HasPrefix(path, l.Path) || byEnding && strings.HasSuffix(path, ending)
	return covers && slices.Contains(statuses, status)
}
