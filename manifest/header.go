package manifest

import (
	"slices"
	"strings"
)

// Field is one header line.
type Field struct{ Name, Value string }

// Is reports whether the field has the given name, in any case.
func (f Field) Is(name string) bool {
	return len(f.Name) == len(name) && strings.EqualFold(f.Name, name)
}

// Header is a list of header lines, in order and with repeats. Headers are
// shared between goroutines, so no method changes its receiver.
type Header []Field

// Get returns the first line with the given name, or "".
func (h Header) Get(name string) string {
	for _, f := range h {
		if f.Is(name) {
			return f.Value
		}
	}
	return ""
}

// Has reports whether there is a line with the given name.
func (h Header) Has(name string) bool {
	for _, f := range h {
		if f.Is(name) {
			return true
		}
	}
	return false
}

// Joined returns all lines with the given name as one comma-separated list.
func (h Header) Joined(name string) (value string, found bool) {
	for _, f := range h {
		switch {
		case !f.Is(name):
		case found:
			value += ", " + f.Value
		default:
			value, found = f.Value, true
		}
	}
	return value, found
}

// Without returns a copy that lacks all lines with the given names.
func (h Header) Without(names ...string) Header {
	out := make(Header, 0, len(h)+4)
	for _, f := range h {
		if !slices.ContainsFunc(names, f.Is) {
			out = append(out, f)
		}
	}
	return out
}

// With returns a copy in which name has the one given value.
func (h Header) With(name, value string) Header { return append(h.Without(name), Field{name, value}) }
