package rule

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode/utf8"
)

// Regexp is a regular expression of RE2. Most subjects are turned down by a search for words, which is far quicker.
type Regexp struct {
	pattern *regexp.Regexp
	// One of the words is in each match, in lower case. Without any, that is not known.
	words []string
}

// UnmarshalVerbatim compiles it.
func (r *Regexp) UnmarshalVerbatim(text string) (err error) {
	r.pattern, err = regexp.Compile(text)
	if err != nil {
		return fmt.Errorf("%w; RE2 has no lookaround and no back references", err)
	}
	tree, err := syntax.Parse(text, syntax.Perl)
	r.words = wordsIn(tree)
	return err
}

func wordsIn(tree *syntax.Regexp) (words []string) {
	switch tree.Op { //nolint:exhaustive // the others need no word
	case syntax.OpLiteral:
		if word := string(tree.Rune); len(word) == len(tree.Rune) {
			return []string{strings.ToLower(word)}
		}
	case syntax.OpCapture, syntax.OpPlus:
		return wordsIn(tree.Sub[0])
	case syntax.OpConcat:
		for _, sub := range tree.Sub {
			if others := wordsIn(sub); shortest(others) > shortest(words) {
				words = others
			}
		}
	case syntax.OpAlternate:
		for _, sub := range tree.Sub {
			others := wordsIn(sub)
			if others == nil {
				return nil
			}
			words = append(words, others...)
		}
	}
	return words
}

func shortest(words []string) int {
	if len(words) == 0 {
		return 0
	}
	return len(slices.MinFunc(words, func(a, b string) int { return len(a) - len(b) }))
}

// IsZero reports whether there is none.
func (r Regexp) IsZero() bool { return r.pattern == nil }

func (r Regexp) String() string {
	if r.pattern == nil {
		return ""
	}
	return r.pattern.String()
}

// MarshalText lets configs be compared.
func (r Regexp) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// Subject is a text to match.
type Subject struct {
	Text string
	// lower is empty unless the text is ASCII, since other letters fold in ways of their own.
	lower string
}

// SubjectOf prepares a text for many matches.
func SubjectOf(text string) Subject {
	if strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return Subject{Text: text}
	}
	return Subject{text, strings.ToLower(text)}
}

// MayHold reports false only if the subject has none of the words, which are in lower case.
func (s Subject) MayHold(words []string) bool {
	for _, word := range words {
		if strings.Contains(s.lower, word) {
			return true
		}
	}
	return len(words) == 0 || s.lower == ""
}

// Matches reports whether it matches anywhere in a subject.
func (r *Regexp) Matches(s Subject) bool { return s.MayHold(r.words) && r.pattern.MatchString(s.Text) }

// CapturePath has the scope take the groups of a match of its path.
func (s *Scope) CapturePath(r Regexp) { s.captures = captures{pattern: r.pattern, subject: s.Path} }
