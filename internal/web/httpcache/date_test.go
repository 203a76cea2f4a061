package httpcache

import "testing"

func FuzzUsualDatesReadAsAnyOther(f *testing.F) {
	for _, seed := range []string{
		"Sun, 06 Nov 1994 08:49:37 GMT", "Tue, 29 Feb 2000 23:59:59 GMT", "Mon, 29 Feb 2100 00:00:00 GMT",
		"Sun, 00 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 24:00:00 GMT", "Sun, 06 ov  1994 08:49:37 GMT",
		"un,, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:49:60 GMT", "sun, 06 nov 1994 08:49:37 GMT",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, gotOK := ParseDate(text)
		if want, wantOK := parseAnyDate(text); gotOK != wantOK || !got.Equal(want) {
			t.Errorf("%q reads as %v, %t, and not as %v, %t", text, got, gotOK, want, wantOK)
		}
	})
}
