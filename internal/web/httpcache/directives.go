// Package httpcache is RFC 9111 for a shared cache, with the range and
// condition rules of RFC 9110, as pure functions. It does no I/O and reads no clock.
package httpcache

import (
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

// forever is the largest delta-seconds value (RFC 9111 §1.2.2).
const forever = 1 << 31 * time.Second

// Seconds is the value of a directive that may be absent.
type Seconds struct {
	Value time.Duration
	Set   bool
}

// lower keeps the most careful of repeated values. An invalid one counts as 0.
func (s *Seconds) lower(text string) {
	value := parseSeconds(text)
	if !s.Set || value < s.Value {
		*s = Seconds{value, true}
	}
}

func parseSeconds(text string) time.Duration {
	n, _ := parseDigits(text)
	return time.Duration(min(n, 1<<31)) * time.Second
}

// parseDigits reads a decimal number, which saturates instead of overflowing.
func parseDigits(text string) (int64, bool) {
	var n int64
	for _, c := range []byte(text) {
		if c < '0' || c > '9' {
			return 0, false
		}
		if n >= 1<<58 {
			n = 1 << 62
		} else {
			n = n*10 + int64(c-'0')
		}
	}
	return n, text != ""
}

// Directives are those of one request or response.
type Directives struct {
	MaxAge, SMaxAge, MinFresh, MaxStale, StaleWhileRevalidate, StaleIfError Seconds

	NoCache, NoStore, Private, Public                          bool
	MustRevalidate, ProxyRevalidate, MustUnderstand, Immutable bool
	OnlyIfCached                                               bool
	// Withheld are the fields that no-cache names.
	Withheld []string
	// Targeted directives come from CDN-Cache-Control.
	Targeted bool
}

// Members splits a list at the commas outside quoted strings.
func Members(list string) iter.Seq[string] {
	return func(yield func(string) bool) {
		start, quoted := 0, false
		for i := 0; i <= len(list); i++ {
			switch {
			case i == len(list) || list[i] == ',' && !quoted:
				if member := strings.Trim(list[start:i], " \t"); member != "" && !yield(member) {
					return
				}
				start = i + 1
			case list[i] == '"':
				quoted = !quoted
			case list[i] == '\\' && quoted && i+1 < len(list):
				i++
			}
		}
	}
}

func parseDirectives(h manifest.Header) (d Directives) {
	for _, f := range h {
		if !f.Is("Cache-Control") {
			continue
		}
		list := f.Value
		if strings.Count(list, `"`)%2 == 1 { // an open quote must not hide a "private"
			list = strings.ReplaceAll(list, `"`, "")
		}
		for member := range Members(list) {
			name, value, _ := strings.Cut(member, "=")
			d.apply(strings.ToLower(name), strings.Trim(value, `"`))
		}
	}
	return d
}

func (d *Directives) seconds(name string) *Seconds {
	switch name {
	case "max-age":
		return &d.MaxAge
	case "s-maxage":
		return &d.SMaxAge
	case "min-fresh":
		return &d.MinFresh
	case "max-stale":
		return &d.MaxStale
	case "stale-while-revalidate":
		return &d.StaleWhileRevalidate
	case "stale-if-error":
		return &d.StaleIfError
	}
	return nil
}

func (d *Directives) apply(name, value string) {
	if name == "max-stale" && value == "" {
		d.MaxStale = Seconds{forever, true}
	} else if s := d.seconds(name); s != nil {
		s.lower(value)
	}
	// Origins do write "private; max-age=60" and "no-store no-cache".
	if at := strings.IndexAny(name, "; \t"); at > 0 {
		d.Private = d.Private || strings.Contains(name+value, "private")
		d.NoStore = d.NoStore || strings.Contains(name+value, "no-store")
		name, value = name[:at], ""
	} else if strings.ContainsAny(value, ";") {
		d.Private = d.Private || strings.Contains(value, "private")
	}
	switch name {
	case "no-cache":
		d.NoCache = d.NoCache || value == ""
		d.Withheld = slices.AppendSeq(d.Withheld, Members(value))
	case "no-store":
		d.NoStore = true
	case "private": // with field names too, as RFC 9111 §5.2.2.7 allows
		d.Private = true
	case "public":
		d.Public = true
	case "must-revalidate":
		d.MustRevalidate = true
	case "proxy-revalidate":
		d.ProxyRevalidate = true
	case "must-understand":
		d.MustUnderstand = true
	case "immutable":
		d.Immutable = true
	case "only-if-cached":
		d.OnlyIfCached = true
	}
}

// RequestDirectives reads Cache-Control, or Pragma in its absence.
func RequestDirectives(h manifest.Header) Directives {
	if !h.Has("Cache-Control") {
		return Directives{NoCache: strings.EqualFold(h.Get("Pragma"), "no-cache")}
	}
	return parseDirectives(h)
}

// ResponseDirectives reads CDN-Cache-Control (RFC 9213) if it is present and
// valid, and else Cache-Control, under what was said to surrogates.
func ResponseDirectives(h manifest.Header) Directives {
	if list, _ := h.Joined("CDN-Cache-Control"); list != "" {
		if d, ok := parseTargeted(list); ok {
			return d
		}
	}
	d := parseDirectives(h)
	if list := h.Get(NoteControl); list != "" {
		d.overrideWith(ParseDirectives(list))
	}
	return d
}

// ParseDirectives reads the value of one Cache-Control.
func ParseDirectives(list string) Directives {
	return parseDirectives(manifest.Header{{Name: "Cache-Control", Value: list}})
}

// overrideWith takes the lifetimes that were given to surrogates. Those say for how
// long a response may be kept, and not for whom, so private and public stay.
func (d *Directives) overrideWith(surrogate Directives) {
	d.Public = d.Public || d.SMaxAge.Set
	d.MaxAge, d.SMaxAge = surrogate.MaxAge, Seconds{}
	d.NoCache, d.NoStore = false, surrogate.NoStore
	d.MustUnderstand = false
	if surrogate.StaleWhileRevalidate.Set || surrogate.StaleIfError.Set {
		d.StaleWhileRevalidate, d.StaleIfError = surrogate.StaleWhileRevalidate, surrogate.StaleIfError
		d.MustRevalidate, d.ProxyRevalidate = false, false
	}
}

// parseTargeted reads a structured-field dictionary (RFC 9651), in which the
// last of repeated keys wins.
func parseTargeted(list string) (Directives, bool) {
	values := make(map[string]string)
	for member := range Members(list) {
		key := member[:len(member)-len(strings.TrimLeft(member, "abcdefghijklmnopqrstuvwxyz0123456789_-.*"))]
		rest := member[len(key):]
		if key == "" || key[0] != '*' && key[0] < 'a' {
			return Directives{}, false
		}
		switch value, assigned := strings.CutPrefix(rest, "="); {
		case rest == "" || rest[0] == ';':
			values[key] = "?1"
		case !assigned || value == "" || value[0] == ' ' || strings.Count(value, `"`) == 1:
			return Directives{}, false
		case value[0] == '"':
			values[key] = value
		default:
			values[key], _, _ = strings.Cut(value, ";")
		}
	}
	d := Directives{Targeted: true}
	for key, value := range values {
		if _, integer := parseDigits(value); d.seconds(key) != nil && (!integer || len(value) > 15) {
			return Directives{}, false
		}
		if value != "?0" {
			d.apply(key, strings.Trim(strings.TrimPrefix(value, "?1"), `"`))
		}
	}
	return d, len(values) > 0
}
