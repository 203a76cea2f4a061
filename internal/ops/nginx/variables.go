package nginx

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
)

// variables are those that "set" and captures have given a meaning.
type variables map[string]template

const (
	// unknowable is a variable whose "set" could not be translated.
	unknowable template = "\x00"
	// responding is set where a response is at hand.
	responding = "\x00responding"
	// These are of the last expression with groups.
	lastSubject, lastPattern = "\x00subject", "\x00pattern"
	// maxTemplate bounds what variables that use each other may grow to.
	maxTemplate = 64 << 10
)

func (v variables) with(name string, meaning template) variables {
	v = maps.Clone(v)
	v[strings.ToLower(strings.TrimPrefix(name, "$"))] = meaning
	return v
}

func literal(text string) template { return template(strings.ReplaceAll(text, "{", `\{`)) }

// constant returns the text of a template that has no variable.
func (t template) constant() (text string, is bool) {
	return strings.ReplaceAll(string(t), `\{`, "{"), !strings.Contains(strings.ReplaceAll(string(t), `\{`, ""), "{")
}

// cutVariable splits a text around its first variable. The name is empty if there is none.
func cutVariable(text string) (before, name, after string) {
	before, rest, _ := strings.Cut(text, "$")
	after = strings.TrimLeftFunc(rest, func(r rune) bool {
		return r == '_' || r >= '0' && r <= '9' || r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z'
	})
	switch name = rest[:len(rest)-len(after)]; {
	case strings.HasPrefix(rest, "{"):
		name, after, _ = strings.Cut(rest[1:], "}")
	case name != "" && name[0] <= '9':
		name, after = rest[:1], rest[1:]
	}
	if name == "" {
		return text, "", ""
	}
	return before, name, after
}

func (t *translator) expand(text string, known variables) (expanded template, err error) {
	for text != "" {
		before, name, after := cutVariable(text)
		var meaning template
		if name != "" {
			meaning, err = t.meaning(name, known)
		}
		expanded, text = expanded+literal(before)+meaning, after
		if len(expanded) > maxTemplate {
			err = fmt.Errorf("the text grows past %d bytes", maxTemplate)
		}
		if err != nil {
			return "", err
		}
	}
	return expanded, nil
}

func (t *translator) expandURL(text string, known variables) (template, error) {
	text = strings.NewReplacer("$is_args$args", "?$args", "$is_args$query_string", "?$args", " ", "%20").Replace(text)
	url, err := t.expand(text, known)
	if err == nil && !message.ValidTarget(string(url)) {
		err = fmt.Errorf("%q is no URL", text)
	}
	return url, err
}

func builtIn() variables {
	return variables{
		"host":                "{host}",
		"http_host":           "{authority}",
		"request_uri":         "{target}",
		"uri":                 "{path}",
		"document_uri":        "{path}",
		"args":                "{query}",
		"query_string":        "{query}",
		"scheme":              "{scheme}",
		"request_method":      "{method}",
		"remote_addr":         "{client}",
		"binary_remote_addr":  "{client}",
		"proxy_protocol_addr": "{client}",
		"request_id":          "{request_id}",
		"hostname":            "{node}",
		"slice_range":         "",
		"content_type":        "{header.Content-Type}",
	}
}

func (t *translator) meaning(written string, known variables) (template, error) {
	name := strings.ToLower(written)
	meaning, found := known[name]
	if !found {
		meaning, found = builtIn()[name]
	}
	if found && meaning != unknowable {
		return meaning, nil
	}
	for _, d := range t.http.own("map", "geo") {
		if !found && strings.EqualFold(d.arg(len(d.args)-1), "$"+name) {
			return t.table(d, name, known)
		}
	}
	if meaning := t.derived(written, known); meaning != "" && !found {
		return meaning, nil
	}
	return "", fmt.Errorf("$%s has no equal here; docs/rules.md lists the variables", written)
}

// derived returns "" for a variable that has no equal.
func (t *translator) derived(written string, known variables) template {
	name := strings.ToLower(written)
	kinds := map[string]string{"http_": "header", "cookie_": "cookie", "arg_": "param"}
	_, responds := known[responding]
	if responds {
		kinds["sent_http_"], kinds["upstream_http_"] = "response", "response"
	}
	for prefix, kind := range kinds {
		if !strings.HasPrefix(name, prefix) || name == prefix || strings.ContainsAny(name, "{\" \t\r\n") {
			continue
		}
		if strings.HasSuffix(prefix, "http_") {
			written = strings.ReplaceAll(name, "_", "-")
		}
		return template("{" + kind + "." + written[len(prefix):] + "}")
	}
	switch {
	case len(name) == 1 && name[0] >= '1' && name[0] <= '9':
		return template("{" + name + "}")
	case name == "is_args":
		return t.define(value{Name: name, Cases: []condition{{Text: "{query}", Gives: "?"}}})
	case name == "https":
		return t.define(value{Name: name, Cases: []condition{{Scheme: "https", Gives: "on"}}})
	case responds && name == "upstream_cache_status":
		return "{cache_status}"
	case responds && (name == "status" || name == "upstream_status"):
		return "{status}"
	}
	return ""
}

// orEmpty returns a text that a condition can look at, even if it is empty.
func (t *translator) orEmpty(text template) template {
	if text == "" {
		return t.define(value{Name: "empty"})
	}
	return text
}

// define adds a value to the site, unless that has the same.
func (t *translator) define(v value) template {
	stem := strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= '0' && r <= '9' {
			return r
		}
		return '_'
	}, strings.ToLower(v.Name))
	v.Name = stem
	for n := 2; ; n++ {
		at := slices.IndexFunc(t.site.Values, func(other value) bool { return other.Name == v.Name })
		if at < 0 {
			t.site.Values = append(t.site.Values, v)
		}
		if at < 0 || reflect.DeepEqual(t.site.Values[at], v) {
			return template("{value." + v.Name + "}")
		}
		v.Name = fmt.Sprint(stem, "_", n)
	}
}

// withCaptures adds the named groups of a condition, which outlive later matches.
func (t *translator) withCaptures(known variables, c condition) variables {
	names := regexp.MustCompile(c.Matches).SubexpNames()
	if len(names) > 1 {
		known = known.with(lastSubject, c.Text).with(lastPattern, template(c.Matches))
	}
	for _, name := range names {
		if name != "" {
			c.Gives = template("{capture." + name + "}")
			known = known.with(name, t.define(value{Name: name, Cases: []condition{c}}))
		}
	}
	return known
}

// assign translates a "set", which may stand under a test.
func (t *translator) assign(d *directive, known variables, under *test) variables {
	name := strings.TrimPrefix(d.arg(0), "$")
	if name == "limit_rate" {
		t.remark(d, nearest(name))
		return known
	}
	meaning, err := t.expand(d.arg(1), known)
	if err != nil { // it is listed where it is used
		return known.with(name, unknowable)
	}
	if regexp.MustCompile(`\$[1-9]`).MatchString(d.arg(1)) && known[lastPattern] != "" { // it outlives later matches
		kept := condition{Text: known[lastSubject], Matches: string(known[lastPattern]), Gives: meaning}
		meaning = t.define(value{Name: name, Cases: []condition{kept}})
	}
	if under == nil {
		return known.with(name, meaning)
	}
	before, _ := t.meaning(name, known) // one that is not set is empty
	if known[strings.ToLower(name)] == unknowable {
		return known
	}
	c := under.condition
	c.Gives = meaning
	if under.negated {
		c.Gives, before = before, meaning
	}
	return known.with(name, t.define(value{Name: name, Cases: []condition{c}, Default: before}))
}

// table translates a "map" or a "geo".
func (t *translator) table(d *directive, name string, known variables) (_ template, err error) {
	if slices.Contains(t.expanding, name) || len(t.expanding) > 8 {
		return "", fmt.Errorf("$%s depends on itself, or on too long a chain of maps", name)
	}
	t.expanding = append(t.expanding, name)
	defer func() { t.expanding = t.expanding[:len(t.expanding)-1] }()
	v := value{Name: name}
	v.Default, err = t.expand(first(d.own("default")).arg(0), known)
	if err != nil {
		return "", err
	}
	entries := slices.DeleteFunc(slices.Clone(d.children),
		func(e *directive) bool { return e.name == "default" || len(e.args) == 0 })
	if d.name == "geo" {
		v.Cases, err = geoCases(d, entries)
	} else {
		v.Cases, err = t.mapCases(d, entries, known)
	}
	if err != nil || len(v.Cases) == 0 {
		return v.Default, err
	}
	return t.define(v), nil
}

func geoCases(d *directive, entries []*directive) (cases []condition, err error) {
	if len(d.args) > 1 && d.arg(0) != "$remote_addr" {
		return nil, fmt.Errorf(`the geo at %s has its own address, and "clients" looks at the client's`, d.place)
	}
	bits := make(map[*directive]int)
	for _, e := range entries {
		network, err := parseNetwork(e.name)
		if err != nil {
			return nil, fmt.Errorf("at %s, %w", e.place, err)
		}
		bits[e] = network.Bits()
	}
	slices.SortStableFunc(entries, func(a, b *directive) int { return bits[b] - bits[a] })
	for _, e := range entries {
		gives := literal(e.arg(0))
		if len(cases) == 0 || cases[len(cases)-1].Gives != gives {
			cases = append(cases, condition{Gives: gives})
		}
		last := &cases[len(cases)-1]
		last.Clients = append(last.Clients, e.name)
	}
	return cases, nil
}

// mapCases puts plain texts first, then wildcards by their length, and then expressions, as nginx does.
func (t *translator) mapCases(d *directive, entries []*directive, known variables) (cases []condition, err error) {
	subject, err := t.expand(d.arg(0), known)
	if err != nil {
		return nil, err
	}
	subject = t.orEmpty(subject)
	ofHosts := len(d.own("hostnames")) > 0
	rank := func(e *directive) int {
		switch {
		case strings.HasPrefix(e.name, "~"):
			return 2 * maxFile
		case ofHosts && (strings.Contains(e.name, "*") || strings.HasPrefix(e.name, ".")):
			return maxFile - len(e.name)
		}
		return 0
	}
	slices.SortStableFunc(entries, func(a, b *directive) int { return cmp.Compare(rank(a), rank(b)) })
	for _, e := range entries {
		c, inner := condition{Text: subject}, known
		if c.Matches, err = keyPattern(e.name, ofHosts); err != nil {
			return nil, fmt.Errorf("at %s, %w", e.place, err)
		}
		for _, name := range regexp.MustCompile(c.Matches).SubexpNames() {
			inner = inner.with(name, template("{capture."+name+"}"))
		}
		if c.Gives, err = t.expand(e.arg(0), inner); err != nil {
			return nil, err
		}
		cases = append(cases, c)
	}
	return cases, nil
}

func keyPattern(key string, ofHosts bool) (string, error) {
	if modifier, pattern := modifierOf(&directive{args: []string{key}}); strings.HasPrefix(modifier, "~") {
		return toRE2(pattern, modifier)
	}
	pattern := regexp.QuoteMeta(strings.ToValidUTF8(strings.TrimPrefix(key, `\`), "?"))
	if ofHosts {
		pattern = strings.ReplaceAll(pattern, `\*`, ".+")
	}
	if ofHosts && strings.HasPrefix(key, ".") {
		pattern = `(?:.+\.)?` + pattern[2:]
	}
	return "(?i)^" + pattern + "$", nil
}
