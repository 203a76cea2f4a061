package httpcache

import (
	"net/url"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// Invalidated returns the targets on host that a response makes invalid (RFC 9111 §4.4).
func Invalidated(method, host, target string, status int, response manifest.Header) []string {
	if Safe(method) || status < 200 || status >= 400 {
		return nil
	}
	targets := []string{target}
	base, err := url.Parse("http://" + host + target)
	if err != nil {
		return targets
	}
	for _, name := range []string{"Location", "Content-Location"} {
		u, err := base.Parse(response.Get(name))
		if err == nil && response.Has(name) && strings.EqualFold(u.Host, host) {
			targets = append(targets, u.RequestURI())
		}
	}
	return targets
}
