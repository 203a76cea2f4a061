package httpcache

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

const (
	noon      = "Wed, 01 Jan 2020 12:00:00 GMT"
	tenBefore = "Wed, 01 Jan 2020 11:50:00 GMT"
	tenAfter  = "Wed, 01 Jan 2020 12:10:00 GMT"
)

// header reads lines that are separated by " | ".
func header(lines string) (h manifest.Header) {
	for line := range strings.SplitSeq(lines, " | ") {
		if name, value, ok := strings.Cut(strings.Replace(line, "CC:", "Cache-Control:", 1), ": "); ok {
			h = append(h, manifest.Field{Name: name, Value: value})
		}
	}
	return h
}

// response arrived at noon, two seconds after its request.
func response(lines string) *manifest.Manifest {
	at, _ := ParseDate(noon)
	return &manifest.Manifest{
		Status:       200,
		Header:       header(lines),
		RequestTime:  at.Add(-2 * time.Second),
		ResponseTime: at,
	}
}

func TestLifetime(t *testing.T) {
	for lines, want := range map[string]time.Duration{
		"CC: max-age=5": 5, "CC: MAX-AGE=005": 5, `CC: max-age="5"`: 5, "CC: max-age=5, s-maxage=9": 9, "CC: max-age=9 | CC: max-age=5": 5,
		"CC: max-age=-5": 0, "CC: max-age=5a": 0, "CC: max-age=99999999999999999999": 1 << 31, `CC: x="max-age=9", max-age=5`: 5,
		"Expires: " + tenAfter: 600, "Expires: Wednesday, 01-Jan-20 12:10:00 GMT": 600, "Expires: Wed Jan  1 12:10:00 2020": 600,
		"Date: " + tenBefore + " | Expires: " + tenAfter: 1200, "Expires: 0": 0, "Expires: Wed, 01 Jan 2020 12:10:00 UTC": 0,
		"CC: max-age=0 | Expires: " + tenAfter: 0, "Last-Modified: " + tenBefore: 60, "Last-Modified: Fri, 01 Jan " +
			"2010 00:00:00 GMT": 86400,
		"CDN-CC: max-age=9 | CC: max-age=5": 9, "CDN-CC: max-age = 9 | CC: max-age=5": 5, `CDN-CC: max-age="9" | CC: max-age=5`: 5,
		"CDN-CC: public | Expires: " + tenAfter: 0,
	} {
		if got := PolicyOf(response(lines)).Lifetime; got != want*time.Second {
			t.Errorf("%s: %s, want %d s", lines, got, want)
		}
	}
}

func TestInitialAge(t *testing.T) {
	for lines, want := range map[string]time.Duration{"": 2, "Age: 10": 12, "Age: 10, 99": 12, "Age: -5": 2, "Date: " + tenBefore: 600, "Date: " + tenAfter: 2} {
		if got := PolicyOf(response(lines)).InitialAge; got != want*time.Second {
			t.Errorf("%s: %s, want %d s", lines, got, want)
		}
	}
}

func TestJudgeAtTheAgeOfTwenty(t *testing.T) {
	for _, c := range []struct {
		response, request string
		want              Verdict
	}{
		{"max-age=21", "", Usable}, {"max-age=20", "", Stale}, {"max-age=30, no-cache", "", Stale}, {`max-age=30, no-cache="X"`, "", Usable},
		{"max-age=30", "max-age=10", Demanded}, {"max-age=30, immutable", "max-age=0", Usable}, {"max-age=30", "min-fresh=11", Demanded},
		{"max-age=10", "max-stale=10", Usable}, {"max-age=10", "max-stale=9", Stale}, {"max-age=10, must-revalidate", "max-stale", Stale},
		{"s-maxage=10", "max-stale", Stale}, {"max-age=10, stale-while-revalidate=11", "", Revalidating}, {"max-age=10, stale-while-revalidate=10", "", Stale},
	} {
		policy, request := PolicyOf(response("CC: "+c.response)), RequestDirectives(header("CC: "+c.request))
		if got := policy.Judge(20*time.Second, &request); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestStorable(t *testing.T) {
	for lines, want := range map[string]Reason{
		"CC: max-age=5": None, `ETag: "1"`: None, "": ByNoLifetime, "CC: max-age=5, No-Store": ByNoStore, "CC: max-age=5, no-store, must-understand": None,
		`CC: max-age=5, private="X"`: ByPrivate, "CC: max-age=5; private": ByPrivate, `CC: max-age=5, x=", private`: ByPrivate,
		"CC: max-age=5 | Set-Cookie: a": ByCookie, "CC: s-maxage=5 | Set-Cookie: a": None, "CC: max-age=5 | Vary: a | Vary: *": ByVary,
		"CC: no-store | CDN-CC: max-age=5": None, "CC: max-age=5 | Content-Type: text/event-stream": ByEventStream,
	} {
		if got := Storable(nil, response(lines)); got != want {
			t.Errorf("%s: %q, want %q", lines, got, want)
		}
	}
}

func TestFreshenKeepsWhatDescribesTheBytes(t *testing.T) {
	got := Freshen(
		header("A: 1 | Age: 9 | B: 1 | Content-Encoding: gzip | B: 2 | C: 1"),
		header("D: 1 | b: 3 | Content-Encoding: br | Content-Length: 0"),
	)
	if want := header("A: 1 | b: 3 | Content-Encoding: gzip | C: 1 | D: 1"); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestOnlyTheSameHostIsInvalidated(t *testing.T) {
	got := Invalidated("POST", "a.test", "/x/y", 201, header("Location: z?1 | Content-Location: http://b.test/z"))
	if !slices.Equal(got, []string{"/x/y", "/x/z?1"}) {
		t.Errorf("got %q", got)
	}
}

func TestAcceptEncoding(t *testing.T) {
	for value, want := range map[string]string{
		"gzip, deflate, br, zstd": "gzip, br, zstd", "BR;q=0.5,GZIP": "gzip, br", "gzip;q=0, br": "br", "*": "identity", "": "identity",
		"gzip, gzip;q=0": "identity", "gzip, identity;q=0": "", "gzip, *;q=0": "",
	} {
		if got, _ := NormalAcceptEncoding(value); got != want {
			t.Errorf("%q: %q, want %q", value, got, want)
		}
	}
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-0,-5,7-", int64(10))
	f.Add("bytes 0-99999999999999999999/5", int64(1))
	f.Fuzz(func(t *testing.T, value string, length int64) {
		length &= 1<<57 - 1
		for _, r := range Resolve(ParseRange(value), length) {
			if again, total, ok := ParseContentRange(r.ContentRange(length)); !ok || again != r || total != length {
				t.Errorf("%+v does not lie within %d", r, length)
			}
		}
		if r, total, ok := ParseContentRange(value); ok && (r.Start < 0 || r.Length() <= 0 || r.End > total) {
			t.Errorf("%+v of %d", r, total)
		}
	})
}

func FuzzDirectives(f *testing.F) {
	f.Add(`max-age=5, no-cache="a, b", x="\""`)
	f.Add(tenAfter)
	f.Fuzz(func(t *testing.T, value string) {
		for _, name := range []string{"Cache-Control", "CDN-Cache-Control", "Expires", "Age", "Date"} {
			m := response("")
			m.Header = manifest.Header{{Name: name, Value: value}}
			if p := PolicyOf(m); p.Lifetime < 0 || p.InitialAge < 0 || p.Useful() < p.Lifetime {
				t.Errorf("%s: %+v", name, p)
			}
		}
		// Nothing in one line can hide the "private" in another, or before it.
		for _, h := range []manifest.Header{{{Name: "Cache-Control", Value: value}, {Name: "Cache-Control", Value: "private"}}, {{Name: "Cache-Control", Value: "private, " + value}}} {
			if !ResponseDirectives(h).Private {
				t.Errorf("%q is not private", h)
			}
		}
	})
}
