package httpcache

import (
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// Answer is how a stored response answers one request.
type Answer struct {
	// Status is the stored status, 206, 304, 412 or 416.
	Status int
	// Ranges are the parts of a 206.
	Ranges []Range
}

// Plan applies a request's conditions and ranges (RFC 9110 §13.2.2).
func Plan(method string, request manifest.Header, status int, length int64, p *Policy) Answer {
	switch {
	case status/100 != 2:
		return Answer{Status: status}
	case !preconditionsHold(request, p):
		return Answer{Status: 412}
	case NotModified(request, p):
		return Answer{Status: 304}
	case status != 200 || method != "GET" || length <= 0:
		return Answer{Status: status}
	}
	value, _ := request.Joined("Range")
	specs := ParseRange(value)
	if specs == nil || request.Has("If-Range") && !rangeStillApplies(request.Get("If-Range"), p) {
		return Answer{Status: status}
	}
	switch ranges := Resolve(specs, length); {
	case len(ranges) == 0:
		return Answer{Status: 416}
	case len(ranges) > 1 && wasteful(ranges, length):
		return Answer{Status: status}
	default:
		return Answer{206, ranges}
	}
}

func preconditionsHold(request manifest.Header, p *Policy) bool {
	if list, found := request.Joined("If-Match"); found {
		return anyTag(list, func(tag string) bool { return tag == p.ETag && !strings.HasPrefix(tag, "W/") })
	}
	since, ok := ParseDate(request.Get("If-Unmodified-Since"))
	return !ok || !p.LastModified.After(since)
}

// NotModified reports whether the client's own copy is current.
func NotModified(request manifest.Header, p *Policy) bool {
	if list, found := request.Joined("If-None-Match"); found {
		return anyTag(list, func(tag string) bool { return weakMatch(tag, p.ETag) })
	}
	since, ok := ParseDate(request.Get("If-Modified-Since"))
	if p.LastModified.IsZero() {
		return ok && !p.Date.After(since) // RFC 9111 §4.3.2
	}
	return ok && !p.LastModified.After(since)
}

func rangeStillApplies(ifRange string, p *Policy) bool {
	if date, ok := ParseDate(ifRange); ok {
		return date.Equal(p.LastModified) && p.Date.After(p.LastModified)
	}
	return ifRange == p.ETag && strings.HasPrefix(ifRange, `"`)
}

func anyTag(list string, match func(tag string) bool) bool {
	for tag := range Members(list) {
		if tag == "*" || match(tag) {
			return true
		}
	}
	return false
}

func weakMatch(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }

// NotModifiedHeader drops the headers that describe a body (RFC 9110 §15.4.5).
func NotModifiedHeader(h manifest.Header) manifest.Header {
	return ForOtherBytes(h).Without("Content-Type", "Content-Encoding", "Content-Language", "Content-Range")
}

// ForWhole returns a request's headers without its range and conditions.
func ForWhole(request manifest.Header) manifest.Header {
	return request.Without("Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since")
}
