package site

import (
	"cmp"
	"net"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// Public is the URL that a client asked for. It is in the cache key, so what is
// rewritten for one client is right for all who get the stored response.
type Public struct{ Scheme, Host, Target string }

// PublicOf reads a request as a gateway passes it on.
func PublicOf(req *message.Request) Public {
	return Public{cmp.Or(req.Header.Get("X-Forwarded-Proto"), "http"), req.Host, req.Target}
}

// Rewrite returns a response's headers with the public name wherever they name the origin.
func (p *Policy) Rewrite(h manifest.Header, public Public) manifest.Header {
	if !p.RewriteLocations {
		return h
	}
	r := rewriter{site: p, public: public, setsCookie: h.Has("Set-Cookie")}
	out := slices.Clone(h)
	for i, f := range out {
		switch {
		case f.Is("Location") || f.Is("Content-Location"):
			out[i].Value = r.url(f.Value)
		case f.Is("Refresh"):
			out[i].Value = r.refresh(f.Value)
		case f.Is("Link"):
			out[i].Value = r.links(f.Value)
		case f.Is("WWW-Authenticate"):
			out[i].Value = r.realms(f.Value)
		case f.Is("Set-Cookie"):
			out[i].Value = r.cookie(f.Value)
		}
	}
	return out
}

type rewriter struct {
	site       *Policy
	public     Public
	setsCookie bool
}

// url rewrites a URL that is absolute, or starts with a slash.
func (r rewriter) url(text string) string {
	if strings.HasPrefix(text, "/") && !strings.HasPrefix(text, "//") {
		return r.path(text)
	}
	scheme, rest, found := strings.Cut(text, "//")
	scheme = strings.ToLower(scheme)
	if !found || !slices.Contains([]string{"", "http:", "https:"}, scheme) {
		return text
	}
	scheme = cmp.Or(strings.TrimSuffix(scheme, ":"), r.public.Scheme)
	end := strings.IndexAny(rest+"/", "/?#")
	host, valid := message.NormalHost(scheme, rest[:end])
	target := r.site.publicTarget(rest[end:])
	upgrade := scheme == "https" && r.public.Scheme == "http"
	switch {
	case !valid || !r.namesOrigin(scheme, host):
		return text
	case upgrade && host == r.public.Host:
		return text
	case upgrade && target == r.public.Target && !r.setsCookie:
		// The origin insists on HTTPS. With the client's scheme, this would redirect to itself.
		return "https://" + message.Hostname(r.public.Host) + target
	}
	return r.public.Scheme + "://" + r.public.Host + target
}

func (r rewriter) path(target string) string {
	if public := r.site.publicTarget(target); !strings.HasPrefix(public, "//") { // else it would name a host
		return public
	}
	return target
}

// namesOrigin reports whether a host is an origin's own, or is made from the
// Host that origins are sent. nginx adds its port to that.
func (r rewriter) namesOrigin(scheme, host string) bool {
	otherPublicName := host != r.public.Host && slices.Contains(r.site.Hosts, Pattern(host))
	if otherPublicName {
		return false
	}
	for _, origin := range r.site.Origins {
		sent := r.sentHost(origin)
		_, port, _ := net.SplitHostPort(origin.Address())
		for _, name := range []string{origin.Host, sent, message.Hostname(sent) + ":" + port} {
			if normal, _ := message.NormalHost(scheme, name); normal == host {
				return true
			}
		}
	}
	return false
}

func (r rewriter) sentHost(origin Origin) string {
	return strings.ToLower(r.site.HostFor(origin, r.public.Host))
}

// HostFor returns the Host header for an origin.
func (p *Policy) HostFor(origin Origin, client string) string {
	if p.HostHeader == KeepHost {
		return client
	}
	return cmp.Or(p.HostHeader, origin.Host)
}

// refresh rewrites a value such as "5; url='http://origin/next'".
func (r rewriter) refresh(value string) string {
	rest := strings.TrimLeft(value, "0123456789.;, \t")
	if name, after, found := strings.Cut(rest, "="); found && strings.EqualFold(strings.TrimSpace(name), "url") {
		rest = after
	}
	rest = strings.TrimLeft(rest, " \t'\"")
	url := strings.TrimRight(rest, "'\"")
	return value[:len(value)-len(rest)] + r.url(url) + rest[len(url):]
}

// links rewrites each <URL> in a value.
func (r rewriter) links(value string) string {
	parts := strings.Split(value, "<")
	for i := 1; i < len(parts); i++ {
		if url, rest, closed := strings.Cut(parts[i], ">"); closed {
			parts[i] = r.url(url) + ">" + rest
		}
	}
	return strings.Join(parts, "<")
}

// realms rewrites each realm that is a URL, as that of a registry's token service is.
func (r rewriter) realms(value string) string {
	parts := strings.Split(value, `"`)
	for i := 1; i < len(parts); i += 2 {
		name := strings.ToLower(strings.TrimRight(parts[i-1], "= \t"))
		if strings.HasSuffix(name, "realm") && strings.Contains(parts[i], "://") {
			parts[i] = r.url(parts[i])
		}
	}
	return strings.Join(parts, `"`)
}

// cookie rewrites a Domain that names an origin, unless it covers the public name too.
func (r rewriter) cookie(value string) string {
	public := message.Hostname(r.public.Host)
	parts := strings.Split(value, ";")
	for i := 1; i < len(parts); i++ {
		name, domain, _ := strings.Cut(parts[i], "=")
		domain = strings.ToLower(strings.TrimPrefix(strings.TrimSpace(domain), "."))
		if strings.EqualFold(strings.TrimSpace(name), "Path") {
			parts[i] = r.cookiePath(parts[i])
		}
		if !strings.EqualFold(strings.TrimSpace(name), "Domain") || strings.HasSuffix("."+public, "."+domain) {
			continue
		}
		for _, origin := range r.site.Origins {
			if domain == message.Hostname(origin.Host) || domain == message.Hostname(r.sentHost(origin)) {
				parts[i] = name + "=" + public
			}
		}
	}
	return strings.Join(parts, ";")
}

// cookiePath rewrites an attribute such as "Path=/app", which covers "/app/" too.
func (r rewriter) cookiePath(attribute string) string {
	name, path, _ := strings.Cut(attribute, "=")
	folder := strings.TrimSuffix(path, "/") + "/"
	public := r.site.publicTarget(folder)
	if public == folder {
		return attribute
	}
	return name + "=" + cmp.Or(strings.TrimSuffix(public, "/"), "/")
}

// TargetFor returns a client's target as an origin gets it.
func (p *Policy) TargetFor(origin Origin, target string) (string, error) {
	if target == "*" {
		return target, nil
	}
	if p.replacement != "" {
		for range len(p.replaced) { // each of its bytes may have come escaped
			target = target[escapedLength(target):]
		}
		target = p.replacement + target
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
func (p *Policy) publicTarget(target string) string {
	for _, origin := range p.Origins {
		rest, under := strings.CutPrefix(target, origin.Path+cmp.Or(p.replacement, "/"))
		switch {
		case under && p.replacement != "":
			return p.replaced + rest
		case under:
			return "/" + rest
		}
	}
	return target
}
