package nginx

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// successes are the statuses that get headers without "always".
func successes() []int { return []int{200, 201, 204, 206, 301, 302, 303, 304, 307, 308} }

// dress sets what is done to responses on their way to the client.
func (t *translator) dress(s *state) {
	var hidden clientRule
	for _, d := range s.settings.all("proxy_hide_header") {
		if len(s.Origins) > 0 && httpguts.ValidHeaderFieldName(d.arg(0)) {
			hidden.Remove = append(hidden.Remove, d.arg(0))
		}
	}
	s.ClientHeaders = nil
	if hidden.Remove != nil {
		s.ClientHeaders = []clientRule{hidden}
	}
	if expires := t.expiry(s.settings.one("expires")); expires != "" {
		s.ClientHeaders = append(s.ClientHeaders, clientRule{Statuses: successes(), Expires: expires})
	}
	for _, d := range s.settings.all("add_header") {
		t.accepts(d, t.addHeader(d, s))
	}
	if s.Answer.Body == "" && s.Answer.Status/100 != 2 && s.Answer.Status/100 != 3 {
		t.errorPages(s, &s.route)
	}
}

func (t *translator) expiry(d *directive) string {
	switch text := d.arg(0); {
	case d == nil || text == "off":
		return ""
	case text == "epoch" || strings.HasPrefix(text, "-"):
		return "0s"
	case text == "max":
		return "3650d"
	case len(d.args) > 1 || strings.ContainsAny(text, "$@"):
		t.remark(d, `"expires" is a fixed time; "client_headers" can set Cache-Control from a value`)
		return ""
	default:
		return t.timeOf(d, strings.TrimPrefix(text, "+"))
	}
}

func (t *translator) addHeader(d *directive, s *state) error {
	f := manifest.Field{Name: d.arg(0)}
	text, err := t.expand(d.arg(1), s.variables.with(responding, ""))
	fixed, isFixed := text.constant()
	switch {
	case err != nil || text == "":
		return err
	case !httpguts.ValidHeaderFieldName(f.Name) || !httpguts.ValidHeaderFieldValue(string(text)) ||
		f.Is("Content-Range"):
		return errors.New("no rule can add this header")
	case message.OfConnection(f):
		return nil
	case f.Is("Content-Type") && isFixed && s.Answer.Body != "":
		s.Answer.Type = fixed
		return nil
	}
	rule := clientRule{Statuses: successes()}
	if d.arg(2) == "always" {
		rule.Statuses = nil
	}
	last := len(s.ClientHeaders) - 1
	isSame := func(h header) bool { return f.Is(h.name) }
	if last < 0 || !slices.Equal(s.ClientHeaders[last].Statuses, rule.Statuses) ||
		slices.ContainsFunc(s.ClientHeaders[last].Add, isSame) {
		s.ClientHeaders, last = append(s.ClientHeaders, rule), last+1
	}
	s.ClientHeaders[last].Add = append(s.ClientHeaders[last].Add, header{f.Name, string(text)})
	return nil
}

func (t *translator) errorPages(s *state, into *route) {
	intercepts := s.settings.one("proxy_intercept_errors").arg(0) == "on"
	for _, d := range s.settings.all("error_page") {
		target, statuses := d.arg(len(d.args)-1), statusesOf(d.args[:len(d.args)-1])
		named := t.named(target)
		if slices.ContainsFunc(statuses, func(status int) bool { return status/100 == 3 }) &&
			strings.HasPrefix(target, "@") {
			if intercepts {
				into.FollowRedirects = slices.DeleteFunc(slices.Clone(t.namedHosts()),
					func(host string) bool { return host == "*" })
				t.remark(d,
					`redirects are followed to the hosts in "follow_redirects"; add those that are not the site's own`)
			}
			continue
		}
		page, err := t.errorPage(d, named, *s)
		page.Statuses = slices.DeleteFunc(statuses,
			func(status int) bool { return status < 400 || status > 599 || status == 497 })
		if !intercepts {
			page.FromOrigin = "false"
		}
		if err == nil && len(page.Statuses) == 0 {
			err = errors.New(`"error_pages" are for statuses from 400 to 599`)
		}
		if t.accepts(d, err) {
			into.ErrorPages = append(slices.Clip(into.ErrorPages), page)
		}
	}
}

func (t *translator) errorPage(d, named *directive, s state) (page errorPage, err error) {
	target, override := d.arg(len(d.args)-1), d.arg(len(d.args)-2)
	if strings.HasPrefix(override, "=") {
		page.Status, _ = strconv.Atoi(override[1:]) // there may be none
	}
	switch {
	case named != nil && len(named.own("return")) > 0 && len(named.own("if", "rewrite")) == 0:
		s.settings = named
		a := t.answerOf(named.own("return")[0], s)
		if override == "=" || a.Body == "" {
			page.Status = a.Status
		}
		page.Redirect, page.Body, page.Type = a.Redirect, a.Body, a.Type
		if headers := first(named.own("add_header")); headers != nil {
			t.remark(headers, `an error page has the "client_headers" of its route`)
		}
	case isAbsolute(target):
		page.Redirect, err = t.expandURL(target, s.variables)
	case strings.HasPrefix(target, "/") && !strings.Contains(target, "$") && message.ValidTarget(target):
		page.Page = target
	default:
		err = errors.New(`an error page is an answer or a fixed path; "next_origin_on" tries another origin`)
	}
	return page, err
}
