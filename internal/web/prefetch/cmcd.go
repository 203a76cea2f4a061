package prefetch

import (
	"net/url"
	"strings"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/internal/web/site"
)

// Hinted returns what a player says that it will ask for next, with the keys nor and nrr of CMCD (CTA-5004).
func Hinted(req *message.Request) (playlist.Link, bool) {
	hints := hintsOf(req)
	if hints == "" {
		return playlist.Link{}, false
	}
	var object, part string
	for member := range httpcache.Members(hints) {
		switch key, value, _ := strings.Cut(member, "="); key {
		case "nor":
			object = firstString(value)
		case "nrr":
			part = firstString(value)
		}
	}
	if object == "" && part == "" {
		return playlist.Link{}, false
	}
	link, err := resolveHint(req, object, part)
	return link, err == nil && link.Host == req.Host
}

func hintsOf(req *message.Request) string {
	if hints, found := req.Header.Joined("CMCD-Request"); found {
		return hints
	}
	_, query, _ := strings.Cut(req.Target, "?")
	if !strings.Contains(query, site.CMCD) {
		return ""
	}
	for parameter := range strings.SplitSeq(query, "&") {
		if value, found := strings.CutPrefix(parameter, site.CMCD+"="); found {
			hints, _ := url.QueryUnescape(value) // a broken hint is none
			return hints
		}
	}
	return ""
}

// firstString reads a quoted string, or the first of a list, as version 2 has it.
func firstString(value string) string {
	_, rest, _ := strings.Cut(value, `"`)
	text, _, closed := strings.Cut(rest, `"`)
	if !closed {
		return ""
	}
	return text
}

func resolveHint(req *message.Request, object, part string) (playlist.Link, error) {
	base, err := url.Parse(req.Scheme + "://" + req.Host + site.WithoutCMCD(req.Target))
	if err != nil {
		return playlist.Link{}, err
	}
	reference, err := url.PathUnescape(object)
	if err != nil {
		return playlist.Link{}, err
	}
	link, err := playlist.Resolve(base, reference)
	if err == nil && part != "" {
		link.Range, err = playlist.ParseRange(part)
	}
	return link, err
}
