package purgeform

import (
	"errors"
	"fmt"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
)

const (
	// maxWords bounds the texts that one expression may stand for, and maxBytes their length together.
	maxWords = 10_000
	maxBytes = 4 << 20
	// maxClass is the largest class of characters that is spelt out.
	maxClass = 16
)

var errEndless = errors.New("it is not a list of alternatives, each with at most a .* at its end")

// word is one text that an expression matches.
type word struct {
	text string
	// open says that anything may follow, and ended that nothing may.
	open, ended bool
}

// expand spells out a regular expression. A lone dot counts as a dot, since senders don't escape it.
func expand(expression string) ([]word, error) {
	tree, err := syntax.Parse(expression, syntax.Perl)
	if err != nil {
		return nil, errors.New("it is no regular expression")
	}
	return wordsOf(tree)
}

func wordsOf(tree *syntax.Regexp) ([]word, error) {
	switch tree.Op {
	case syntax.OpEmptyMatch, syntax.OpBeginText, syntax.OpBeginLine, syntax.OpWordBoundary:
		return []word{{}}, nil
	case syntax.OpEndText, syntax.OpEndLine:
		return []word{{ended: true}}, nil
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return []word{{text: "."}}, nil
	case syntax.OpLiteral:
		return spellings(tree)
	case syntax.OpCharClass:
		return members(tree.Rune)
	case syntax.OpCapture:
		return wordsOf(tree.Sub[0])
	case syntax.OpQuest:
		words, err := wordsOf(tree.Sub[0])
		return append(words, word{}), err
	case syntax.OpStar, syntax.OpPlus:
		if repeated := tree.Sub[0].Op; repeated == syntax.OpAnyChar || repeated == syntax.OpAnyCharNotNL {
			return []word{{open: true}}, nil
		}
		return nil, errEndless
	case syntax.OpAlternate:
		return combine(tree.Sub, nil, func(a, b []word) ([]word, error) { return append(a, b...), nil })
	case syntax.OpConcat:
		return combine(tree.Sub, []word{{}}, product)
	default:
		return nil, errEndless
	}
}

// spellings refuses a text whose case is free, but for the one letter that the parser makes of [aA].
func spellings(literal *syntax.Regexp) ([]word, error) {
	text := string(literal.Rune)
	lower, upper := strings.ToLower(text), strings.ToUpper(text)
	switch {
	case literal.Flags&syntax.FoldCase == 0 || lower == upper:
		return []word{{text: text}}, nil
	case len(literal.Rune) == 1:
		return []word{{text: lower}, {text: upper}}, nil
	}
	return nil, errEndless
}

func members(ranges []rune) (words []word, err error) {
	for bounds := range slices.Chunk(ranges, 2) {
		for r := bounds[0]; r <= bounds[1]; r++ {
			if len(words) == maxClass {
				return nil, errEndless
			}
			if unicode.IsSpace(r) {
				words = append(words, word{text: " "})
			} else {
				words = append(words, word{text: string(r)})
			}
		}
	}
	return slices.Compact(words), nil
}

func combine(parts []*syntax.Regexp, words []word, join func(a, b []word) ([]word, error)) ([]word, error) {
	for _, part := range parts {
		next, err := wordsOf(part)
		if err == nil {
			words, err = join(words, next)
		}
		if err == nil {
			err = checkSize(len(words), bytesOf(words))
		}
		if err != nil {
			return nil, err
		}
	}
	return words, nil
}

func bytesOf(words []word) (bytes int) {
	for _, w := range words {
		bytes += len(w.text)
	}
	return bytes
}

func checkSize(words, bytes int) error {
	if words > maxWords || bytes > maxBytes {
		return fmt.Errorf("it has more than %d alternatives, or they are too long", maxWords)
	}
	return nil
}

func product(heads, tails []word) (words []word, err error) {
	if err := checkSize(len(heads)*len(tails), bytesOf(heads)*len(tails)+bytesOf(tails)*len(heads)); err != nil {
		return nil, err
	}
	for _, head := range heads {
		for _, tail := range tails {
			if head.open && tail.text != "" {
				return nil, errEndless
			}
			words = append(words, word{head.text + tail.text, head.open || tail.open, tail.ended})
		}
	}
	return words, nil
}
