package nginx

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// translator writes one site.
type translator struct {
	*importer
	site *site
	// current is the server in hand.
	current *directive
	// asksHost says that an origin is the client's host.
	asksHost bool
	// expanding are the maps that are being translated.
	expanding []string
}

// state is one way through a server's directives: the requests that take it, and what nginx knows by then.
type state struct {
	route
	// location is nil among the server's own directives. Settings is the block whose settings count.
	location, settings *directive
	variables          variables
	// rewritten is the target after a "rewrite … break".
	rewritten template
}

func (s state) when(c condition) state {
	s.When = append(slices.Clip(s.When), c)
	return s
}

func (s state) unless(c condition) state {
	s.Unless = append(slices.Clip(s.Unless), c)
	return s
}

func pathMatches(pattern string) condition { return condition{Text: "{path}", Matches: pattern} }

func under(prefix string) condition { return pathMatches("^" + regexp.QuoteMeta(prefix)) }

func (t *translator) add(r route) {
	if r.Path+r.Exact+r.Regex == "" && len(r.When)+len(r.Unless) == 0 {
		r.When = []condition{{Text: "{path}"}} // it holds always, and puts the route before those with paths
	}
	t.routes++
	t.site.Routes = append(t.site.Routes, r)
}

func (t *translator) server(s *server, port string, base route) {
	t.current = s.directive
	name := first(s.own("server_name")).arg(0)
	start := state{
		route:     base,
		settings:  s.directive,
		variables: variables{"server_name": literal(name), "server_port": literal(port)},
	}
	start, goesOn := t.walk(s.children, start)
	if !goesOn {
		return
	}
	t.locations(s.directive, start)
	if !slices.ContainsFunc(s.own("location"), func(d *directive) bool { return prefixOf(d) == "/" }) {
		start.Path = "/"
		t.location(&directive{name: "server", place: s.place, parent: s.directive}, start)
	}
}

func (t *translator) finish() {
	takesTheRest := func(r route) bool { return r.Path == "/" && len(r.When)+len(r.Unless) == 0 }
	if !slices.ContainsFunc(t.site.Routes, takesTheRest) {
		t.add(route{Path: "/", Answer: answer{Status: 404}})
	}
	if t.asksHost {
		t.site.Hosts = t.namedHosts()
	}
}

// namedHosts returns the site's hosts, with those of the options in place of "*".
func (t *translator) namedHosts() []string {
	at := slices.Index(t.site.Hosts, "*")
	if at < 0 {
		return t.site.Hosts
	}
	return appendNew(slices.Delete(slices.Clone(t.site.Hosts), at, at+1), t.Hosts...)
}

// modifierOf splits the arguments of a location.
func modifierOf(d *directive) (modifier, path string) {
	if len(d.args) == 2 {
		return d.args[0], d.args[1]
	}
	for _, modifier := range []string{"=", "~*", "~", "^~", "@"} {
		if path, found := strings.CutPrefix(d.arg(0), modifier); found {
			return modifier, path
		}
	}
	return "", d.arg(0)
}

// prefixOf returns "" for a location of another kind.
func prefixOf(d *directive) string {
	if modifier, path := modifierOf(d); modifier == "" || modifier == "^~" {
		return path
	}
	return ""
}

func isPlain(path string) bool {
	return strings.HasPrefix(path, "/") && !strings.ContainsAny(path, "*?[]{}%, \t\\^$|()+#") &&
		!strings.Contains(path+"/", "/./") && !strings.Contains(path+"/", "/../") && !strings.Contains(path, "//") &&
		!strings.ContainsFunc(path, func(r rune) bool { return r < ' ' || r > '~' })
}

// locations translates those of a block. The expressions inside a prefix come before those around it.
func (t *translator) locations(block *directive, s state) {
	siblings := block.own("location")
	for _, d := range siblings {
		if prefix := prefixOf(d); prefix != "" {
			t.locations(d, within(s, prefix, siblings))
		}
	}
	expressions := t.outsideStops(s, siblings)
	for _, d := range siblings {
		if modifier, path := modifierOf(d); strings.HasPrefix(modifier, "~") {
			t.expression(d, modifier, path, expressions)
		}
	}
	for _, d := range siblings {
		own := s
		switch modifier, path := modifierOf(d); {
		case strings.HasPrefix(modifier, "~") || modifier == "@" || !strings.HasPrefix(path, "/"):
			continue
		case modifier == "=":
			own.Exact = path
		case isPlain(path):
			own.Path = path
		default:
			own = within(s, path, siblings)
			own.Regex = "^/"
		}
		t.location(d, own)
		t.addSlash(d, s, siblings)
	}
}

// within narrows a state to the paths for which a prefix is the longest.
func within(s state, prefix string, siblings []*directive) state {
	s = s.when(under(prefix))
	for _, d := range siblings {
		if other := prefixOf(d); other != prefix && strings.HasPrefix(other, prefix) {
			s = s.unless(under(other))
		}
	}
	return s
}

// outsideStops leaves out the paths whose longest prefix is marked with ^~.
func (t *translator) outsideStops(s state, siblings []*directive) state {
	stops := func(d *directive) bool {
		modifier, _ := modifierOf(d)
		return modifier == "^~"
	}
	byLength := slices.SortedStableFunc(slices.Values(siblings), func(a, b *directive) int {
		return len(prefixOf(b)) - len(prefixOf(a))
	})
	v := value{Name: "stops_at_prefix"}
	for _, d := range byLength {
		c := under(prefixOf(d))
		if stops(d) {
			c.Gives = "1"
		}
		stopsIt := func(o *directive) bool { return stops(o) && strings.HasPrefix(prefixOf(d), prefixOf(o)) }
		if slices.ContainsFunc(siblings, stopsIt) {
			v.Cases = append(v.Cases, c)
		}
	}
	if len(v.Cases) == 0 {
		return s
	}
	return s.unless(condition{Text: t.define(v)})
}

func (t *translator) expression(d *directive, modifier, text string, s state) {
	pattern, err := toRE2(text, modifier)
	guards := d.holds(append(foreignAccessRules(), "deny", "return", "internal")...)
	if err != nil && !guards {
		t.remark(d, err.Error())
		return
	}
	if err != nil {
		pattern = widened(text)
	}
	if s.Regex != "" { // inside another, whose captures it replaces
		s = s.when(pathMatches(pattern))
	}
	s.Regex = cmp.Or(s.Regex, pattern)
	if err != nil {
		t.refuse(d, err.Error(), s)
		return
	}
	s.variables = t.withCaptures(s.variables, pathMatches(pattern))
	for _, inner := range d.own("location") {
		if modifier, path := modifierOf(inner); strings.HasPrefix(modifier, "~") {
			t.expression(inner, modifier, path, s)
		} else {
			t.refuse(inner, "only an expression can lie inside an expression", s.when(under(path)))
		}
	}
	t.location(d, s)
}

func (t *translator) location(d *directive, s state) {
	s.location, s.settings = d, d
	if internal := d.one("internal"); internal != nil {
		t.remark(internal, "its route answers 404, also after a rewrite; a route can name the origin of that itself")
		t.answer(answer{Status: 404}, s)
		return
	}
	t.walk(d.children, s)
}

// addSlash redirects /name to a proxied /name/, as nginx does.
func (t *translator) addSlash(d *directive, s state, siblings []*directive) {
	_, path := modifierOf(d)
	bare, hasSlash := strings.CutSuffix(path, "/")
	isTaken := slices.ContainsFunc(siblings, func(other *directive) bool {
		modifier, path := modifierOf(other)
		return path == bare && !strings.HasPrefix(modifier, "~")
	})
	if hasSlash && bare != "" && !isTaken && len(d.own("proxy_pass")) > 0 {
		s.Exact, s.settings = bare, d
		for _, set := range d.own("set") { // nginx redirects before it runs them
			s.variables = s.variables.with(set.arg(0), "")
		}
		t.answer(answer{Status: 301, Redirect: "{path}/?{query}"}, s)
	}
}
