package rule

import (
	"net/url"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/web/message"
)

func mustParse(text string) (t Template) {
	if err := t.UnmarshalVerbatim(text); err != nil {
		panic(err)
	}
	return t
}

func FuzzTemplate(f *testing.F) {
	f.Add(`/a/{1}?{query}\{{header.X}`, "/\r\n@other.test")
	f.Add("{path}", `//other.test\`)
	f.Fuzz(func(t *testing.T, text, path string) {
		scope := &Scope{Request: new(message.Request), Path: path}
		var template Template
		if template.UnmarshalVerbatim(text) == nil && !strings.ContainsAny(text, "\r\n") {
			if got := scope.Expand(template, InHeader); strings.ContainsAny(got, "\r\n") {
				t.Errorf("%q gives the header %q", text, got)
			}
		}
		got := scope.Expand(mustParse("https://own.test{path}"), InURL)
		if parsed, err := url.Parse(
			got,
		); !scope.Overflown &&
			(err != nil || parsed.Host != "own.test" || parsed.RawQuery != "") {
			t.Errorf("the path %q leads to %q", path, got)
		}
	})
}

func FuzzSearchForWordsLosesNoMatch(f *testing.F) {
	f.Add(`(?i)\.(png|k+)$`, "/a.\u212a")
	f.Add(`^/(ab|)c*D`, "/D")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		var r Regexp
		if r.UnmarshalVerbatim(pattern) == nil && r.Matches(SubjectOf(text)) != r.pattern.MatchString(text) {
			t.Errorf("%q and %q", pattern, text)
		}
	})
}
