package httpcache

import (
	"strings"
	"time"
)

// TimeFormat is the layout of an HTTP date.
const TimeFormat = "Mon, 02 Jan 2006 15:04:05 GMT"

// ParseDate reads the three forms of an HTTP date, in any case.
func ParseDate(text string) (time.Time, bool) {
	if t, ok := parseUsualDate(text); ok {
		return t, true
	}
	return parseAnyDate(text)
}

// parseUsualDate spares time.Parse the form that nearly all origins send, which is read for each miss and disk hit.
func parseUsualDate(text string) (time.Time, bool) {
	const weekdays, months = "Mon,Tue,Wed,Thu,Fri,Sat,Sun,", "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec "
	const shape = "www, 00 mmm 0000 00:00:00 GMT"
	if len(text) != len(shape) {
		return time.Time{}, false
	}
	for i, want := range []byte(shape) {
		isDigit := text[i] >= '0' && text[i] <= '9'
		if want == '0' && !isDigit || want != '0' && want != 'w' && want != 'm' && text[i] != want {
			return time.Time{}, false
		}
	}
	pair := func(at int) int { return 10*int(text[at]-'0') + int(text[at+1]-'0') }
	month, day := strings.Index(months, text[8:12]), pair(5)
	hour, minute, second := pair(17), pair(20), pair(23)
	if !strings.Contains(weekdays, text[:4]) || month < 0 || hour > 23 || minute > 59 || second > 59 {
		return time.Time{}, false
	}
	t := time.Date(100*pair(12)+pair(14), time.Month(month/4+1), day, hour, minute, second, 0, time.UTC)
	return t, t.Day() == day
}

func parseAnyDate(text string) (time.Time, bool) {
	layout := "Monday, 02-Jan-06 15:04:05 GMT"
	switch comma := strings.IndexByte(text, ','); {
	case comma == 3 && len(text) == len(TimeFormat):
		layout = TimeFormat
	case comma < 0 && len(text) == len(time.ANSIC):
		layout = time.ANSIC
	case len(text)-comma != len(", 02-Jan-06 15:04:05 GMT"):
		return time.Time{}, false
	}
	if !strings.HasSuffix(text, "GMT") {
		text = strings.ToUpper(text)
	}
	t, err := time.Parse(layout, text)
	return t, err == nil
}
