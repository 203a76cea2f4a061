// Package purgeform reads the requests with which content systems purge Varnish,
// and refuses those that the purge log can't express. It does no I/O.
package purgeform

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
)

// IsMethod reports whether a method asks for a purge.
func IsMethod(method string) bool {
	return slices.Contains([]string{"PURGE", "BAN", "URIBAN", "PURGEKEYS", "SOFTPURGE"}, method)
}

func refuse(format string, args ...any) error {
	return message.Fail(400, message.RequestError, "nothing was purged: "+format, args...)
}

// form is one request while it is read.
type form struct {
	*message.Request
	sites   site.Table
	mode    purge.Mode
	entries []purge.Entry
	added   map[purge.Entry]bool
	// read names the headers that were understood.
	read []string
}

// Read returns the entries that carry out a request.
func Read(req *message.Request, sites site.Table) ([]purge.Entry, error) {
	f := &form{Request: req, sites: sites, mode: purge.Hard, added: make(map[purge.Entry]bool)}
	if req.Method == "SOFTPURGE" || req.Header.Get("Fastly-Soft-Purge") == "1" {
		f.mode = purge.Soft
	}
	err := f.readTags()
	if err == nil && len(f.read) == 0 {
		err = f.readURL()
	}
	switch {
	case err != nil:
		return nil, err
	case len(f.entries) == 0:
		return nil, refuse("the request names no tag")
	case slices.ContainsFunc(f.entries, func(e purge.Entry) bool { return len(e.Value) > purge.MaxValue }):
		return nil, refuse("a URL or tag is longer than %d bytes", purge.MaxValue)
	}
	return f.entries, f.checkUnread()
}

// take returns the first of the headers that the request has.
func (f *form) take(names ...string) (value string, found bool) {
	for _, name := range names {
		if value, found = f.Header.Joined(name); found {
			f.read = append(f.read, name)
			break
		}
	}
	return value, found
}

// checkUnread refuses a request that selects by a header which we don't know, since it wants something else purged.
func (f *form) checkUnread() error {
	selectors := []string{
		"*tag", "*tags*", "*xkey*", "*ban-*", "*regex*", "*pattern*", "*wildcard*", "x-pool", "x-content-type",
	}
	for _, header := range f.Header {
		unread := !slices.ContainsFunc(f.read, header.Is) && header.Value != ".*"
		if unread && glob.AnyFold(selectors, header.Name) {
			return refuse("purging by %.60s is not supported", header.Name)
		}
	}
	return nil
}

func (f *form) add(kind purge.Kind, values ...string) {
	for _, value := range values {
		if entry := (purge.Entry{Mode: f.mode, Kind: kind, Value: value}); !f.added[entry] {
			f.added[entry] = true
			f.entries = append(f.entries, entry)
		}
	}
}

func (f *form) addTags(list string) {
	f.add(purge.Tag, strings.FieldsFunc(list, purge.IsTagSeparator)...)
}

func (f *form) readTags() error {
	for _, name := range []string{"Surrogate-Key", "Cache-Tag", "xkey", "xkey-purge", "X-Xkey-Purge"} {
		list, _ := f.take(name)
		f.addTags(list)
	}
	for _, pair := range [][2]string{ // the request's header, and that of the responses which it is matched against
		{"X-Magento-Tags-Pattern", "X-Magento-Tags"}, {"Cache-Tags", "Cache-Tags"}, {"X-Cache-Tags", "X-Cache-Tags"},
		{"Purge-Cache-Tags", "Purge-Cache-Tags"}, {"X-Drupal-Cache-Tags", "X-Drupal-Cache-Tags"},
		{"X-Cache-Tags-Pattern", "X-Cache-Tags"}, {"ApiPlatform-Ban-Regex", "Cache-Tags"},
	} {
		if expression, found := f.take(pair[0]); found {
			if err := f.addTagsMatching(expression, pair[1]); err != nil {
				return refuse("%s: %s", pair[0], err.Error())
			}
		}
	}
	if list, found := f.take("xkey-softpurge"); found {
		f.mode = purge.Soft
		f.addTags(list)
	}
	return nil
}

func (f *form) addTagsMatching(expression, header string) error {
	if slices.Contains([]string{".*", ".+", ".", "*", "^.*$"}, expression) {
		f.add(purge.Tag, purge.AnyTagIn(header))
		return nil
	}
	words, err := expand(expression)
	for _, w := range words {
		if w.open {
			return errors.New("only whole tags can be purged, or all with .*")
		}
		f.addTags(w.text)
	}
	return err
}

// readURL reads the target, or a header that stands for it, as one URL, a prefix or an expression.
func (f *form) readURL() error {
	host, target := f.Host, f.Target
	if named, found := f.take("X-Host", "X-Ban-Host", "X-VC-Purge-Host"); found && named != ".*" {
		host, _ = message.NormalHost(f.Scheme, strings.NewReplacer(`\`, "", "^", "", "$", "").Replace(named))
	}
	if named, found := f.take("X-Url", "X-Ban-Url", "X-Url-Wildcard"); found {
		target = named
	}
	if _, ownHost, ownTarget, absolute := message.SplitURL(target); absolute {
		host, target = ownHost, ownTarget
	}
	if _, valid := message.NormalHost(f.Scheme, host); !valid {
		return refuse("only one host can be purged at a time")
	}
	if _, err := f.sites.Find(host); err != nil {
		return err
	}
	method, _ := f.take("X-Purge-Method", "X-VC-Purge-Method")
	method = strings.ToLower(method)
	prefix, starred := strings.CutSuffix(target, "*")
	switch {
	case !slices.Contains([]string{"", "default", "exact", "regex", "all"}, method):
		return refuse("the purge method %.40q is not supported, or lacks its header", method)
	case method == "all":
		f.add(purge.Prefix, f.sites.Prefixes(host, "/")...)
	case method == "regex" || endsInAnything(target) || f.Method == "BAN" && !starred:
		return f.addURLsMatching(host, target)
	case starred:
		f.add(purge.Prefix, f.sites.Prefixes(host, prefix)...)
	default:
		f.add(purge.URL, f.sites.Keys(host, target)...)
	}
	return nil
}

func endsInAnything(target string) bool {
	return strings.HasSuffix(target, ".*") || strings.HasSuffix(target, "(.*)")
}

// addURLsMatching takes an expression as anchored at the start of the path, which is what its senders mean.
func (f *form) addURLsMatching(host, expression string) error {
	if prefix, starred := strings.CutSuffix(expression, "/*"); starred {
		expression = prefix + "/.*"
	}
	words, err := expand(expression)
	if err != nil {
		return refuse("the URL's expression: %s", err.Error())
	}
	if strings.Contains(expression, "?") && !strings.ContainsAny(expression, `\^$()[]|`) { // a query, and no quantifier
		words = append(words, word{text: strings.TrimSuffix(expression, ".*")})
	}
	for _, w := range words {
		switch {
		case w.text != "" && !strings.HasPrefix(w.text, "/"):
			return refuse("the URL's expression must start at the path's first slash")
		case w.ended && !w.open:
			f.add(purge.URL, f.sites.Keys(host, w.text)...)
		default:
			f.add(purge.Prefix, f.sites.Prefixes(host, cmp.Or(w.text, "/"))...)
		}
	}
	return nil
}
