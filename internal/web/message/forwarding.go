package message

import (
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

// Dashed returns a field as CGI and its heirs read it, to whom "_" is "-".
func Dashed(f manifest.Field) manifest.Field {
	f.Name = strings.ReplaceAll(f.Name, "_", "-")
	return f
}

// IsForwarding reports whether a header is one of X-Forwarded-*.
func IsForwarding(f manifest.Field) bool {
	const prefix = "X-Forwarded-"
	name := Dashed(f).Name
	return len(name) > len(prefix) && strings.EqualFold(name[:len(prefix)], prefix)
}

// steersOrigin reports whether origins take a header for a proxy's word on what
// was asked. The three that a gateway writes itself do not count.
func steersOrigin(f manifest.Field) bool {
	if f.Is("X-Forwarded-For") || f.Is("X-Forwarded-Host") || f.Is("X-Forwarded-Proto") {
		return false
	}
	return IsForwarding(f) || slices.ContainsFunc([]string{
		"X-Forwarded", "X-Original-URL", "X-Original-URI", "X-Original-Host", "X-Rewrite-URL", "X-Host",
		"X-HTTP-Host-Override", "X-Scheme", "X-URL-Scheme", "X-Script-Name", "Front-End-HTTPS",
		"X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override",
	}, Dashed(f).Is)
}

// ForSharing returns the headers of a request whose response others may get.
// What could steer the origin is left out, unless it is among the keyed names.
func ForSharing(h manifest.Header, keyed []string) manifest.Header {
	out := make(manifest.Header, 0, len(h)+2)
	for _, f := range h {
		switch {
		case glob.AnyFold(keyed, f.Name) && !httpcache.SetOnTheWay(f):
		case steersOrigin(f):
			continue
		case f.Is("Forwarded"):
			f.Value = withOneHost(f.Value)
		}
		out = append(out, f)
	}
	return out
}

// withOneHost leaves only the addresses in all but the last element of Forwarded.
func withOneHost(list string) string {
	last := strings.LastIndexByte(list, ',')
	if last < 0 {
		return list
	}
	var elements []string
	for pair := range strings.FieldsFuncSeq(list[:last], func(r rune) bool { return r == ',' || r == ';' }) {
		pair = strings.TrimSpace(pair)
		if strings.HasPrefix(strings.ToLower(pair), "for=") && strings.Count(pair, `"`)%2 == 0 {
			elements = append(elements, pair)
		}
	}
	elements = append(elements, strings.TrimSpace(list[last+1:]))
	return strings.Join(elements, ", ")
}

const (
	// RequestIDHeader carries the ID that follows a request through every node.
	RequestIDHeader = "Iecdn-Request-Id"
	// PurgeHeader tells an ingress how far an edge has applied the purge log.
	PurgeHeader = "Iecdn-Purge-Position"
)
