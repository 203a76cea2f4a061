package rule

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"iter"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/base/glob"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// Condition holds if all that it states does. It looks at one text at most: a header, cookie, parameter or template.
type Condition struct {
	Methods []string        `yaml:"methods"`
	Scheme  string          `yaml:"scheme"`
	Clients []units.Network `yaml:"clients"`
	Header  string          `yaml:"header"`
	Cookie  string          `yaml:"cookie"`
	Param   string          `yaml:"param"`
	Text    Template        `yaml:"text"`
	// The text must be one of Is, or have a match. Without either, it must not be empty.
	Is      []Template `yaml:"is"`
	Matches Regexp     `yaml:"matches"`
}

// Validate checks that it states something, and what it looks at.
func (c *Condition) Validate() error {
	subjects := 0
	for _, name := range []string{c.Header, c.Cookie, c.Param, c.Text.String()} {
		subjects += min(1, len(name))
	}
	compares := len(c.Is) > 0 || !c.Matches.IsZero()
	switch {
	case subjects > 1 || compares && subjects == 0:
		return errors.New(
			`a condition looks at one of "header", "cookie", "param" and "text"; for several, make a list`)
	case len(c.Is) > 0 && !c.Matches.IsZero():
		return errors.New(`a condition takes "is" or "matches", not both`)
	case c.Scheme != "" && c.Scheme != "http" && c.Scheme != "https":
		return fmt.Errorf("the scheme %q is neither http nor https", c.Scheme)
	case subjects+len(c.Methods)+len(c.Clients)+len(c.Scheme) == 0:
		return errors.New("the condition states nothing")
	case strings.EqualFold(c.Header, "Host") || message.OfConnection(manifest.Field{Name: c.Header}):
		return fmt.Errorf(`%s belongs to the connection, so no rule sees it; for the host, use "text: '{host}'"`,
			c.Header)
	case glob.IsPattern(c.Header + c.Cookie):
		return errors.New(`a condition takes one name and no pattern; use "header: Cookie" with "matches"`)
	}
	return CheckMethods(c.Methods)
}

// CheckMethods refuses those that no request has.
func CheckMethods(methods []string) error {
	for _, method := range methods {
		if !httpguts.ValidHeaderFieldName(method) || method != strings.ToUpper(method) {
			return fmt.Errorf("%q is not a method such as GET", method)
		}
	}
	return nil
}

// Allows reports whether a method is among some. GET stands for HEAD too.
func Allows(methods []string, method string) bool {
	return slices.Contains(methods, method) || method == "HEAD" && slices.Contains(methods, "GET")
}

func (c *Condition) subject() (t Template, stated bool) {
	switch {
	case c.Header != "":
		return Template{parts: []part{{header, c.Header}}}, true
	case c.Cookie != "":
		return Template{parts: []part{{cookie, c.Cookie}}}, true
	case c.Param != "":
		return Template{parts: []part{{param, c.Param}}}, true
	}
	return c.Text, !c.Text.IsZero()
}

// Holds judges a request. A match sets the scope's captures, if it has groups.
func (c *Condition) Holds(s *Scope) bool {
	if len(c.Methods) > 0 && !Allows(c.Methods, s.Request.Method) || c.Scheme != "" && c.Scheme != s.Request.Scheme {
		return false
	}
	s.ReadClient = s.ReadClient || len(c.Clients) > 0
	if len(c.Clients) > 0 &&
		!slices.ContainsFunc(c.Clients, func(n units.Network) bool { return n.Contains(s.Client) }) {
		return false
	}
	subject, stated := c.subject()
	if !stated {
		return true
	}
	text := s.Expand(subject, Plain)
	if len(c.Is) > 0 {
		return slices.ContainsFunc(c.Is, func(t Template) bool {
			return subtle.ConstantTimeCompare([]byte(s.Expand(t, Plain)), []byte(text)) == 1 // it may be a secret
		})
	}
	if c.Matches.IsZero() {
		return text != ""
	}
	matches := c.Matches.Matches(SubjectOf(text))
	if matches && c.Matches.pattern.NumSubexp() > 0 {
		s.captures = captures{c.Matches.pattern, text, subject.isEscaped()}
	}
	return matches
}

// String says what it looks at. It leaves out what that is compared with, which may be a secret.
func (c *Condition) String() string {
	var looks []string
	for _, pair := range [][2]string{
		{"methods", strings.Join(c.Methods, " ")}, {"scheme", c.Scheme},
		{"clients", strings.Trim(fmt.Sprint(c.Clients), "[]")},
		{"header", c.Header}, {"cookie", c.Cookie}, {"param", c.Param}, {"text", c.Text.String()},
	} {
		if pair[1] != "" {
			looks = append(looks, pair[0]+" "+pair[1])
		}
	}
	return strings.Join(looks, ", ")
}

// Value is a name for the text of its first case that holds.
type Value struct {
	Name    string   `yaml:"name"`
	Cases   []Case   `yaml:"cases"`
	Default Template `yaml:"default"`
}

// Case is a condition, and what a value is under it.
type Case struct {
	Condition
	Gives Template `yaml:"gives"`
}

// Templates yields all that lie anywhere inside a setting.
func Templates[Setting any](setting *Setting) iter.Seq[Template] {
	return func(yield func(Template) bool) { yieldTemplates(reflect.ValueOf(setting).Elem(), yield) }
}

func yieldTemplates(v reflect.Value, yield func(Template) bool) bool {
	if t, ok := reflect.TypeAssert[Template](v); ok {
		return yield(t)
	}
	for i := 0; v.Kind() == reflect.Slice && i < v.Len(); i++ {
		if !yieldTemplates(v.Index(i), yield) {
			return false
		}
	}
	for i := 0; v.Kind() == reflect.Struct && i < v.NumField(); i++ {
		if v.Type().Field(i).IsExported() && !yieldTemplates(v.Field(i), yield) {
			return false
		}
	}
	return true
}

// CheckValues refuses a setting that uses a value which is not among those before it. So none can use itself.
func CheckValues[Setting any](setting *Setting, before []Value) error {
	for t := range Templates(setting) {
		for _, name := range t.Values() {
			if !slices.ContainsFunc(before, func(v Value) bool { return v.Name == name }) {
				return fmt.Errorf(`{value.%s} is not among the site's "values", or comes after one that uses it`, name)
			}
		}
	}
	return nil
}
