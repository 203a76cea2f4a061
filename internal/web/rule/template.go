// Package rule is the conditions, templates and values that routes are made of. It does no I/O, and
// knows nothing of sites.
package rule

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
)

// Template is text in which names in braces, such as {host} or {header.Origin}, stand for parts of a request.
type Template struct {
	text  string
	parts []part
}

// part is a literal, or a variable with the name that follows its dot.
type part struct {
	variable variable
	text     string
}

type variable string

const (
	literal variable = ""
	// These take a name.
	header   variable = "header"
	cookie   variable = "cookie"
	param    variable = "param"
	value    variable = "value"
	capture  variable = "capture"
	response variable = "response"
)

func namedVariables() []variable { return []variable{header, cookie, param, value, capture, response} }

func plainVariables() []variable {
	return []variable{
		"method", "scheme", "host", "authority", "target", "path", "query", "client", "node", "request_id",
		"status", "cache_status",
	}
}

// UnmarshalVerbatim reads a template. A brace that starts no name is itself, and so is one after a backslash.
func (t *Template) UnmarshalVerbatim(text string) error {
	*t = Template{text: text}
	rest := 0
	names := regexp.MustCompile(`\\\{|\{([a-z0-9_]+)(?:\.([^{}\s"]+))?\}`)
	for _, at := range names.FindAllStringSubmatchIndex(text, -1) {
		t.parts = append(t.parts, part{text: text[rest:at[0]]})
		rest = at[1]
		if at[2] < 0 {
			t.parts = append(t.parts, part{text: "{"})
			continue
		}
		next := part{variable(text[at[2]:at[3]]), text[max(at[4], 0):max(at[5], 0)]}
		if _, err := strconv.Atoi(string(next.variable)); err == nil && next.text == "" {
			next = part{capture, string(next.variable)}
		}
		if !next.isKnown() {
			return fmt.Errorf(`%s is no variable; there are %s, and with a dot and a name %s. Write \{ for a brace`,
				text[at[0]:at[1]], plainVariables(), namedVariables())
		}
		t.parts = append(t.parts, next)
	}
	t.parts = append(t.parts, part{text: text[rest:]})
	t.parts = slices.DeleteFunc(t.parts, func(p part) bool { return p == part{} })
	return nil
}

func (p part) isKnown() bool {
	if p.text == "" {
		return slices.Contains(plainVariables(), p.variable)
	}
	return slices.Contains(namedVariables(), p.variable)
}

func (t Template) String() string { return t.text }

// MarshalText lets configs be compared.
func (t Template) MarshalText() ([]byte, error) { return []byte(t.text), nil }

// IsZero reports whether the template is empty.
func (t Template) IsZero() bool { return t.text == "" }

// Values returns the names of the values that it uses.
func (t Template) Values() []string { return t.namesOf(value) }

// Params returns the names of the parameters that it uses.
func (t Template) Params() []string { return t.namesOf(param) }

func (t Template) namesOf(kind variable) (names []string) {
	for _, p := range t.parts {
		if p.variable == kind {
			names = append(names, p.text)
		}
	}
	return names
}

// isEscaped reports whether its variables are parts of a URL as they were sent.
func (t Template) isEscaped() bool {
	return !slices.ContainsFunc(t.parts, func(p part) bool { return p.variable != literal && !p.isEscaped() })
}

func (p part) isEscaped() bool {
	return slices.Contains([]variable{"target", "query", "host", "authority", "scheme", param}, p.variable)
}

// ReadsRequest reports whether it may give two requests for one response different texts that say something of them.
func (t Template) ReadsRequest() bool {
	others := []variable{literal, response, "status", "cache_status", "node", "request_id"}
	return slices.ContainsFunc(t.parts, func(p part) bool { return !slices.Contains(others, p.variable) })
}
