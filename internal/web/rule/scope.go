package rule

import (
	"fmt"
	"html"
	"iter"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

// maxText bounds what one template may give. A longer result is cut, and marks the scope as overflown.
const maxText = 64 << 10

// Scope is one request as rules see it.
type Scope struct {
	Request *message.Request
	Client  netip.Addr
	Node    string
	Values  []Value
	// Path is decoded. It and Query change with a rewrite.
	Path, Query string
	// These are set once there is a response.
	Status      int
	CacheStatus string
	Response    manifest.Header

	// Read names the request's headers that rules have looked at, and ReadClient says that one has
	// looked at the client.
	Read       []string
	ReadClient bool
	Overflown  bool

	captures captures
	known    map[knownValue]string
}

type knownValue struct {
	name string
	use  Use
}

// captures are the groups of the last regular expression that has matched.
type captures struct {
	pattern *regexp.Regexp
	subject string
	escaped bool
}

func (c *captures) get(name string) string {
	if c.pattern == nil {
		return ""
	}
	index, err := strconv.Atoi(name)
	if err != nil {
		index = c.pattern.SubexpIndex(name)
	}
	if groups := c.pattern.FindStringSubmatch(c.subject); index >= 0 && index < len(groups) {
		return groups[index]
	}
	return ""
}

// Aim sets the path and the query, and forgets what followed from the old ones.
func (s *Scope) Aim(path, query string) { s.Path, s.Query, s.known = path, query, nil }

// Forget drops the captures.
func (s *Scope) Forget() { s.captures = captures{} }

// Use is where a template's text goes, and so says how a request's text is kept from being anything else.
type Use int

// The uses.
const (
	Plain Use = iota
	InHeader
	InURL
	InHTML
)

// Expand fills a template in.
func (s *Scope) Expand(t Template, use Use) string {
	if len(t.parts) == 1 && t.parts[0].variable == literal {
		return t.parts[0].text
	}
	text := ""
	for _, p := range t.parts {
		switch {
		case p.variable == literal:
			text += p.text
		case use == InURL:
			text += s.inURL(p, text)
		case use == InHeader:
			text += escape(s.lookUp(p, Plain), func(c byte) bool { return c >= ' ' && c != 0x7f })
		case use == InHTML:
			text += html.EscapeString(s.lookUp(p, Plain))
		default:
			text += s.lookUp(p, Plain)
		}
		if len(text) > maxText {
			s.Overflown = true
			return text[:maxText]
		}
	}
	return text
}

// inURL escapes a variable for the place that follows some text. It can't start a host, a query or a
// parameter of its own.
func (s *Scope) inURL(p part, before string) string {
	const unreserved, inPath = "-._~/", "!$&'()*+,;=:@"
	text, kept := s.lookUp(p, InURL), unreserved
	switch {
	case p.variable == value || p.isEscaped() || p.variable == capture && s.captures.escaped:
		kept += inPath + `%?[]{}|^"<>` + "`"
	case !strings.Contains(before, "?"):
		kept += inPath
	}
	text = escape(text, func(c byte) bool { return isAlphanumeric(c) || strings.IndexByte(kept, c) >= 0 })
	if p.variable == param && !strings.Contains(before, "?") {
		text = strings.ReplaceAll(text, "?", "%3F")
	}
	_, authority, absolute := strings.Cut(before, "//")
	endsInHost := absolute && authority != "" && !strings.ContainsAny(authority, "/?") &&
		isAlphanumeric(authority[len(authority)-1])
	switch {
	case endsInHost && text != "" && text[0] != '/' && text[0] != '?':
		return "/" + text
	case before == "/":
		return strings.TrimLeft(text, "/")
	case before == "" && strings.HasPrefix(text, "//") && p.variable != value:
		return "/" + strings.TrimLeft(text, "/")
	}
	return text
}

func isAlphanumeric(c byte) bool { return c >= '0' && c <= '9' || c|0x20 >= 'a' && c|0x20 <= 'z' }

func escape(text string, keeps func(byte) bool) string {
	var b []byte
	for i := range len(text) {
		switch c := text[i]; {
		case !keeps(c) && b == nil:
			b = fmt.Appendf([]byte(text[:i]), "%%%02X", c)
		case !keeps(c):
			b = fmt.Appendf(b, "%%%02X", c)
		case b != nil:
			b = append(b, c)
		}
	}
	if b == nil {
		return text
	}
	return string(b)
}

func (s *Scope) lookUp(p part, use Use) string {
	switch p.variable {
	case header:
		return s.header(p.text)
	case cookie:
		return pairValue(strings.SplitSeq(s.header("Cookie"), ";"), p.text)
	case param:
		return pairValue(strings.SplitSeq(s.Query, "&"), p.text)
	case capture:
		return s.captures.get(p.text)
	case value:
		return s.value(p.text, use)
	case response:
		return s.Response.Get(p.text)
	}
	return s.plain(p.variable)
}

func (s *Scope) plain(name variable) string {
	switch req := s.Request; name {
	case "method":
		return req.Method
	case "scheme":
		return req.Scheme
	case "host":
		return strings.TrimSuffix(message.Hostname(req.Host), ".")
	case "authority":
		return req.Host
	case "target":
		return req.Target
	case "path":
		return s.Path
	case "query":
		return s.Query
	case "client":
		s.ReadClient = true
		return s.Client.String()
	case "node":
		return s.Node
	case "request_id":
		return req.ID.String()
	case "status":
		return strconv.Itoa(s.Status)
	}
	return s.CacheStatus
}

func (s *Scope) header(name string) (text string) {
	if !slices.ContainsFunc(s.Read, manifest.Field{Name: name}.Is) {
		s.Read = append(s.Read, name)
	}
	separator := ", "
	if strings.EqualFold(name, "Cookie") {
		separator = "; "
	}
	for _, f := range s.Request.Header {
		if f.Is(name) {
			text += separator + f.Value
		}
	}
	return strings.TrimPrefix(text, separator)
}

// pairValue returns the first value of a name, in any case.
func pairValue(pairs iter.Seq[string], name string) string {
	for pair := range pairs {
		if key, text, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(key, name) {
			return text
		}
	}
	return ""
}

// value works each out once, so that values which use each other take no more than linear time.
func (s *Scope) value(name string, use Use) string {
	text, known := s.known[knownValue{name, use}]
	at := slices.IndexFunc(s.Values, func(v Value) bool { return v.Name == name })
	if known || at < 0 {
		return text
	}
	outer, gives := s.captures, s.Values[at].Default
	for i := range s.Values[at].Cases {
		if c := &s.Values[at].Cases[i]; c.Holds(s) {
			gives = c.Gives
			break
		}
	}
	text = s.Expand(gives, use)
	s.captures = outer
	if s.known == nil {
		s.known = make(map[knownValue]string)
	}
	s.known[knownValue{name, use}] = text
	return text
}
