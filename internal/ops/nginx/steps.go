package nginx

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/web/message"
)

// stepNames are the directives of nginx's rewrite module, which run in their order.
func stepNames() []string { return []string{"set", "if", "rewrite", "return", "break"} }

// walk adds a route for each way out of some steps. It returns the state after them, if any request gets there.
func (t *translator) walk(steps []*directive, s state) (_ state, goesOn bool) {
	for i, d := range steps {
		if t.routes > maxRoutes {
			return s, false
		}
		switch d.name {
		case "set":
			s.variables = t.assign(d, s.variables, nil)
		case "if":
			s = t.branch(d, steps[i+1:], s)
		case "rewrite":
			t.rewrite(d, steps[i+1:], s)
		case "return":
			t.answer(t.answerOf(d, s), s)
			return s, false
		case "break":
			return t.walk(nil, s)
		}
	}
	if s.location != nil {
		t.serve(s)
	}
	return s, true
}

// test is the condition of an "if".
type test struct {
	condition
	negated bool
}

func (s state) passing(c test) state {
	if c.negated {
		return s.unless(c.condition)
	}
	return s.when(c.condition)
}

// isSet holds for what nginx takes as true: a text that is neither empty nor "0".
func isSet(text template) condition { return condition{Text: text, Matches: "(?s)^(?:[^0]|0.)"} }

// operands returns the words between the parentheses of an "if".
func operands(d *directive) []string {
	words := slices.Clone(d.args)
	words[0] = strings.TrimPrefix(words[0], "(")
	words[len(words)-1] = strings.TrimSuffix(words[len(words)-1], ")")
	if words[0] == "" {
		words = words[1:]
	}
	if n := len(words); n > 0 && words[n-1] == "" && (n != 3 || d.args[len(d.args)-1] != ")") {
		words = words[:n-1]
	}
	return words
}

func (t *translator) testOf(words []string, known variables) (c test, err error) {
	if len(words) != 1 && len(words) != 3 {
		return c, errors.New(`files can't be tested; "next_origin_on: 404" tries one origin after another`)
	}
	subject, err := t.expand(words[0], known)
	subject = t.orEmpty(subject)
	if err != nil || len(words) == 1 {
		return test{condition: isSet(subject)}, err
	}
	operator, negated := strings.CutPrefix(words[1], "!")
	c = test{condition{Text: subject}, negated}
	if operator == "=" {
		c.Is = make([]template, 1)
		c.Is[0], err = t.expand(words[2], known)
		return c, err
	}
	c.Matches, err = toRE2(words[2], operator)
	return c, err
}

// branch adds the routes of those who enter an "if", and returns the state of the others.
func (t *translator) branch(d *directive, rest []*directive, s state) state {
	words := operands(d)
	if len(words) == 3 && words[0] == "$secure_link" && d.holds("return") && t.checksLink(words, &s) {
		return s
	}
	c, err := t.testOf(words, s.variables)
	switch {
	case err != nil && (d.holds("return") || d.holds("rewrite", "proxy_pass") && len(words) != 2):
		t.refuse(d, err.Error(), s)
		return s
	case !t.accepts(d, err):
		for _, set := range d.own("set") {
			s.variables = s.variables.with(set.arg(0), unknowable)
		}
		return s
	}
	inside := s.passing(c)
	inside.variables = t.withCaptures(s.variables, c.condition)
	if slices.ContainsFunc(d.children, func(c *directive) bool { return !slices.Contains(stepNames(), c.name) }) {
		inside.settings = d
	}
	if len(d.own("set")) < len(d.children) {
		t.walk(slices.Concat(d.children, rest), inside)
	}
	if !d.holds("return") {
		s.variables = inside.variables
		for _, set := range d.own("set") {
			s.variables = t.assign(set, s.variables, &c)
		}
	}
	return s
}

// checksLink turns the refusal of bad links into a signature that the gateway checks.
func (t *translator) checksLink(words []string, s *state) bool {
	link, hashed := s.settings.one("secure_link"), s.settings.one("secure_link_md5")
	if link == nil || hashed == nil || s.location == nil ||
		!slices.Contains([]string{"= ", "= 0", "!= 1"}, words[1]+" "+words[2]) {
		return false
	}
	both, err := t.expand(link.arg(0), s.variables)
	digest, expires, _ := strings.Cut(string(both), ",")
	of, ofErr := t.expand(hashed.arg(0), s.variables.with("secure_link_expires", template(expires)))
	if err != nil || ofErr != nil || digest == "" || of == "" || !strings.Contains(string(of), expires) {
		return false
	}
	s.Signed.SecureLink = secureLink{template(digest), template(expires), of}
	return true
}

func isAbsolute(url string) bool {
	return strings.HasPrefix(url, "http://") || strings.HasPrefix(url, "https://") || strings.HasPrefix(url, "$scheme")
}

func (t *translator) rewrite(d *directive, rest []*directive, s state) {
	pattern, err := toRE2(d.arg(0), "~")
	if err != nil {
		t.refuse(d, err.Error(), s.when(pathMatches(widened(d.arg(0)))))
		return
	}
	s = s.when(pathMatches(pattern))
	s.variables = t.withCaptures(s.variables, pathMatches(pattern))
	target, err := t.expandURL(d.arg(1), s.variables)
	if err != nil {
		t.refuse(d, err.Error(), s)
		return
	}
	switch {
	case strings.HasSuffix(d.arg(1), "?"):
	case strings.Contains(string(target), "?"):
		target += "&{query}"
	default:
		target += "?{query}"
	}
	switch flag := d.arg(2); {
	case flag == "permanent":
		t.answer(answer{Status: 301, Redirect: target}, s)
	case flag == "redirect" || isAbsolute(d.arg(1)):
		t.answer(answer{Status: 302, Redirect: target}, s)
	case target[0] != '/' && target[0] != '{':
		t.refuse(d, `"rewrite" takes a path`, s)
	case flag == "break" && s.location != nil:
		s.rewritten = target
		t.serve(s)
	case flag == "" && s.location != nil && slices.ContainsFunc(rest, endsWalk):
		t.refuse(d, `steps follow this one; give it "last" or "break", which are "restart" and none here`, s)
	default:
		s.Rewrite, s.Restart = target, true
		t.add(s.route)
	}
}

func endsWalk(d *directive) bool {
	return d.name == "return" || d.name == "break" || d.name == "rewrite" || d.name == "if" && d.holds("return")
}

func (t *translator) answerOf(d *directive, s state) answer {
	status, err := strconv.Atoi(d.arg(0))
	text := d.arg(1)
	if err != nil {
		status, text = 302, d.arg(0)
	}
	a := answer{Status: status}
	switch {
	case status < 200 || status > 599:
		a.Status, err = 500, fmt.Errorf("an answer has a status from 200 to 599, not %d", status)
	case text == "" || message.Bodiless("GET", status) || status == 444:
	case slices.Contains([]int{301, 302, 303, 307, 308}, status):
		a.Redirect, err = t.expandURL(text, s.variables)
	default:
		a.Body, err = t.expand(text, s.variables)
		a.Type = s.settings.one("default_type").arg(0)
	}
	if !t.accepts(d, err) {
		return answer{Status: 500}
	}
	return a
}

func (t *translator) answer(a answer, s state) {
	s.Answer = a
	t.dress(&s)
	t.add(s.route)
}
