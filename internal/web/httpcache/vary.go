package httpcache

import (
	"crypto/sha256"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// MaxVary is the most names that a stored response may vary on.
	MaxVary = 32
	// CookiePrefix turns a cookie's name into a selecting name.
	CookiePrefix = "cookie:"

	acceptEncoding = "accept-encoding"
)

// VaryNames returns the names in Vary, in lower case, and whether one is "*".
func VaryNames(h manifest.Header) (names []string, star bool) {
	for _, header := range []string{"Vary", NoteVary} {
		list, _ := h.Joined(header)
		names = slices.AppendSeq(names, Members(strings.ToLower(list)))
	}
	return names, slices.Contains(names, "*")
}

// AlsoVarying returns h with a Vary that has the names of another response's too.
func AlsoVarying(h, other manifest.Header) manifest.Header {
	list, _ := h.Joined("Vary")
	names := slices.Collect(Members(list))
	own := len(names)
	others, _ := other.Joined("Vary")
	for name := range Members(others) {
		if !slices.ContainsFunc(names, manifest.Field{Name: name}.Is) {
			names = append(names, name)
		}
	}
	if len(names) == own {
		return h
	}
	return h.With("Vary", strings.Join(names, ", "))
}

// Select returns the request's token for each header that selects among the
// variants of a response: those in Vary, and the extra ones. A coded response
// always depends on Accept-Encoding, even if its origin forgot to say so.
func Select(request, response manifest.Header, extra []string) (selecting manifest.Header) {
	names, _ := VaryNames(response)
	names = append(names, extra...)
	if response.Has("Content-Encoding") {
		names = append(names, acceptEncoding)
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		selecting = append(selecting, manifest.Field{Name: name, Value: token(name, request)})
	}
	return selecting
}

// Reselect returns another request's tokens for the same names.
func Reselect(request, selecting manifest.Header) manifest.Header {
	out := slices.Clone(selecting)
	for i, f := range out {
		out[i].Value = token(f.Name, request)
	}
	return out
}

// Matches reports whether a stored variant is the one for a request.
func Matches(request manifest.Header, m *manifest.Manifest) bool {
	for _, f := range m.Selecting {
		t := token(f.Name, request)
		if t != f.Value && (f.Name != acceptEncoding || !chosenAmongMore(t, f.Value, m.Header)) {
			return false
		}
	}
	return true
}

// chosenAmongMore reports whether the origin, offered all that this request
// accepts and more, chose a coding that this request accepts.
func chosenAmongMore(wanted, offered string, response manifest.Header) bool {
	coding, _ := response.Joined("Content-Encoding")
	if coding == "" || !strings.HasPrefix(wanted, "=") || !strings.HasPrefix(offered, "=") {
		return false
	}
	accepted := false
	for c := range Members(wanted[1:]) {
		if !strings.Contains(offered, c) {
			return false
		}
		accepted = accepted || strings.EqualFold(c, coding)
	}
	return accepted
}

// token is "" for an absent header, "=" and a value, or "#" and a digest.
// Values that might be credentials are kept only as digests.
func token(name string, request manifest.Header) string {
	value, found := request.Joined(name)
	if cookie, ok := strings.CutPrefix(name, CookiePrefix); ok {
		value, found = cookieValues(request, cookie)
	} else if glob.IsPattern(name) {
		value, found = headerValues(request, name)
	}
	if !found {
		return ""
	}
	switch name {
	case acceptEncoding:
		if normal, ok := NormalAcceptEncoding(value); ok {
			return "=" + normal
		}
	case "origin":
		return "=" + value
	case "accept-language":
		value = strings.ToLower(strings.NewReplacer(" ", "", "\t", "").Replace(value))
	default:
		if !strings.HasPrefix(name, "cookie") && name != "authorization" && !glob.IsPattern(name) {
			value = strings.Join(slices.Collect(Members(value)), ",")
		}
	}
	digest := sha256.Sum256([]byte(value))
	return "#" + string(digest[:])
}

// headerValues returns the client's own headers that match a pattern, in the order of their names.
func headerValues(request manifest.Header, pattern string) (values string, found bool) {
	var matching manifest.Header
	for _, f := range request {
		if glob.MatchFold(pattern, f.Name) && !SetOnTheWay(f) {
			matching = append(matching, manifest.Field{Name: strings.ToLower(f.Name), Value: f.Value})
		}
	}
	slices.SortStableFunc(matching, func(a, b manifest.Field) int { return strings.Compare(a.Name, b.Name) })
	for _, f := range matching {
		values += f.Name + ":" + f.Value + "\n"
	}
	return values, len(matching) > 0
}

func cookieValues(request manifest.Header, name string) (values string, found bool) {
	for _, f := range request {
		if !f.Is("Cookie") {
			continue
		}
		for pair := range strings.SplitSeq(f.Value, ";") {
			if key, _, _ := strings.Cut(pair, "="); glob.MatchFold(name, strings.TrimSpace(key)) {
				values += strings.TrimSpace(pair) + ";"
				found = true
			}
		}
	}
	return values, found
}

// NormalAcceptEncoding reduces a header to the codings in common use that it
// accepts. It reports false for a client that refuses the identity coding:
// such a header must reach the origin as it is.
func NormalAcceptEncoding(value string) (string, bool) {
	const gzip, br, zstd, identity = 1, 2, 4, 8
	var accepted, named int
	starRefused := false
	for member := range Members(value) {
		coding, weight, _ := strings.Cut(strings.ToLower(member), ";")
		refused := false
		if weight != "" {
			q, err := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(weight), "q="), 64)
			refused = err != nil || q <= 0
		}
		bit := 0
		switch strings.TrimSpace(coding) {
		case "gzip":
			bit = gzip
		case "br":
			bit = br
		case "zstd":
			bit = zstd
		case "identity":
			bit = identity
		case "*":
			starRefused = refused
		}
		if refused {
			accepted &^= bit
		} else if named&bit == 0 {
			accepted |= bit
		}
		named |= bit
	}
	if accepted&identity == 0 && (named&identity != 0 || starRefused) {
		return "", false
	}
	return [...]string{"identity", "gzip", "br", "gzip, br", "zstd", "gzip, zstd", "br, zstd",
		"gzip, br, zstd"}[accepted&^identity], true
}

// SharableCoding reports whether a response to a request with this header is
// right for every request that normalises alike.
func SharableCoding(sent, response manifest.Header) bool {
	coding, _ := response.Joined("Content-Encoding")
	value, found := sent.Joined(acceptEncoding)
	normal, ok := NormalAcceptEncoding(value)
	return coding == "" || !found || !ok || value == normal ||
		slices.Contains(strings.Split(normal, ", "), strings.ToLower(coding))
}

// HasCookie reports whether a request carries a cookie of that name or pattern.
func HasCookie(request manifest.Header, name string) bool {
	_, found := cookieValues(request, name)
	return found
}
