package workload

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// entry is what one row says of a request, but for its time.
type entry struct {
	client, url string
	// size is the least that the object can have.
	size int64
	// first and length are a range, if length is not zero. A negative first counts from the end.
	first, length int64
}

// errUncacheable is for a request that no cache would answer.
var errUncacheable = errors.New("no successful GET")

func (r *row) entry() (e entry, err error) {
	method, target := r.text[fieldMethod], r.text[fieldURL]
	if line := r.text[fieldRequest]; target == "" || method == "" && strings.Contains(line, " ") {
		method, line, _ = strings.Cut(line, " ")
		target, _, _ = strings.Cut(line, " ")
	}
	status, err := strconv.Atoi(strings.TrimSuffix(cmp.Or(r.text[fieldStatus], "200"), ".0"))
	if err != nil {
		return e, errors.New("the status is not a number")
	}
	successful := status == 200 || status == 206 || status == 304
	if !successful || !strings.EqualFold(cmp.Or(method, "GET"), "GET") || r.text[fieldCache] == "bypass" {
		return e, errUncacheable
	}
	if target == "" {
		return e, errors.New("the url is empty")
	}
	e.client = r.text[fieldClient]
	e.url = r.url(target)
	e.size, err = parseBytes(cmp.Or(r.text[fieldBytes], "0"))
	switch status {
	case 304: // its bytes are headers
		e.size = 0
	case 206:
		e.takeRange(r.span())
	}
	return e, err
}

// url returns host, path and query, however a log divides them.
func (r *row) url(target string) string {
	host := r.text[fieldHost]
	if scheme, rest, absolute := strings.Cut(target, "://"); absolute && !strings.Contains(scheme, "/") {
		host, target = "", rest
	}
	if query := strings.TrimPrefix(r.text[fieldQuery], "?"); query != "" && !strings.Contains(target, "?") {
		return host + target + "?" + query
	}
	return host + target
}

func (r *row) span() string {
	if r.text[fieldRangeStart] != "" {
		return r.text[fieldRangeStart] + "-" + r.text[fieldRangeEnd]
	}
	return r.text[fieldRange]
}

// takeRange reads a Range or a Content-Range. Several ranges, or none, stand for the whole object.
func (e *entry) takeRange(text string) {
	text = strings.TrimLeft(strings.TrimPrefix(text, "bytes"), "=+ ")
	text, total, _ := strings.Cut(text, "/")
	from, to, found := strings.Cut(text, "-")
	first, firstErr := strconv.ParseUint(cmp.Or(from, "0"), 10, 60)
	last, lastErr := strconv.ParseUint(cmp.Or(to, "999999999999999999"), 10, 60)
	if !found || firstErr != nil || lastErr != nil || last < first || e.size == 0 {
		return
	}
	e.first = int64(first)
	e.length = min(e.size, int64(last-first)+1)
	whole, _ := strconv.ParseInt(total, 10, 64) // "*" is unknown
	e.size = max(e.first+e.length, whole)
	if from == "" {
		e.first = -1
	}
}

// parseBytes takes 100000.0 and 1.0E+05, as spreadsheets write, but not 100.000, which may have a separator in it.
func parseBytes(text string) (int64, error) {
	number := strings.ToUpper(strings.TrimSuffix(text, ".0"))
	bytes, err := strconv.ParseFloat(number, 64)
	if err != nil || !(bytes >= 0 && bytes < 1e18) || strings.Contains(number, ".") && !strings.Contains(number, "E+") {
		return 0, fmt.Errorf("bytes %.40q is not a whole number without separators", text)
	}
	return int64(bytes), nil
}
