package httpcache

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// maxRevisits bounds how often the parts of one response go back to an earlier
// chunk, since each such step may pull a whole chunk for a few bytes.
const maxRevisits = 256

// Range is the bytes from Start up to, but without, End.
type Range struct{ Start, End int64 }

// Length returns the number of bytes in the range.
func (r Range) Length() int64 { return r.End - r.Start }

// Header returns the Range header that asks for r.
func (r Range) Header() string { return fmt.Sprintf("bytes=%d-%d", r.Start, r.End-1) }

// ContentRange returns the Content-Range header for r of an object.
func (r Range) ContentRange(total int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", r.Start, r.End-1, total)
}

// Spec is one member of a Range header. A part that is left out is -1.
type Spec struct{ First, Last int64 }

// ParseRange reads a Range header. It returns nil for one that is to be ignored.
func ParseRange(value string) []Spec {
	unit, list, _ := strings.Cut(value, "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil
	}
	var specs []Spec
	for member := range Members(list) {
		from, to, dash := strings.Cut(member, "-")
		first, hasFirst := parseDigits(from)
		last, hasLast := parseDigits(to)
		switch {
		case !dash:
			return nil
		case hasFirst && hasLast && first <= last:
			specs = append(specs, Spec{first, last})
		case hasFirst && to == "":
			specs = append(specs, Spec{first, -1})
		case from == "" && hasLast:
			specs = append(specs, Spec{-1, last})
		default:
			return nil
		}
	}
	return specs
}

// Resolve returns the satisfiable ranges of an object of the given length.
func Resolve(specs []Spec, length int64) (ranges []Range) {
	for _, s := range specs {
		r := Range{s.First, length}
		if s.First < 0 {
			r.Start = max(0, length-s.Last)
		} else if s.Last >= 0 {
			r.End = min(length, s.Last+1)
		}
		if r.Length() > 0 {
			ranges = append(ranges, r)
		}
	}
	return ranges
}

// wasteful reports whether more than two of the ranges overlap others, or they
// add up to more than the object (RFC 9110 §14.2).
func wasteful(ranges []Range, length int64) bool {
	var overlaps, total, reached int64
	for _, r := range ascending(ranges) {
		if r.Start < reached {
			overlaps++
		}
		total += r.Length()
		if total > length {
			return true
		}
		reached = max(reached, r.End)
	}
	return overlaps > 1
}

func ascending(ranges []Range) []Range {
	return slices.SortedFunc(slices.Values(ranges), func(a, b Range) int { return cmp.Compare(a.Start, b.Start) })
}

// SendingOrder returns the ranges in the order of the request or, if that jumps
// back too often, in that of the object (RFC 9110 §15.3.7.2).
func SendingOrder(ranges []Range, chunkSize int64) []Range {
	revisits := 0
	for i := 1; i < len(ranges); i++ {
		if ranges[i].Start/chunkSize < (ranges[i-1].End-1)/chunkSize {
			revisits++
		}
	}
	if revisits > maxRevisits {
		return ascending(ranges)
	}
	return ranges
}

// ParseContentRange reads "bytes first-last/total", and reports whether it is
// valid and states its total.
func ParseContentRange(value string) (r Range, total int64, ok bool) {
	unit, rest, _ := strings.Cut(value, " ")
	from, rest, _ := strings.Cut(rest, "-")
	to, of, _ := strings.Cut(rest, "/")
	first, ok1 := parseDigits(from)
	last, ok2 := parseDigits(to)
	total, ok3 := parseDigits(of)
	ok = strings.EqualFold(unit, "bytes") && ok1 && ok2 && ok3 && first <= last && last < total && total < 1<<58
	return Range{first, last + 1}, total, ok
}

// StartsPastEnd reports whether a request asks only for bytes that an object of that length lacks.
func StartsPastEnd(request manifest.Header, length int64) bool {
	value := request.Get("Range")
	if value == "" || length < 0 {
		return false
	}
	specs := ParseRange(value)
	return len(specs) > 0 && !slices.ContainsFunc(specs, func(s Spec) bool { return s.First < length })
}
