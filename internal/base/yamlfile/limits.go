package yamlfile

import (
	"fmt"

	"github.com/goccy/go-yaml/token"
)

// The parser's memory or time grows with the square of these, so they are checked before it runs.
const (
	// MaxDepth bounds nesting.
	MaxDepth = 64
	// maxKeys bounds the keys of one mapping, and maxPath the bytes of the keys that lead to a value.
	maxKeys = 1024
	maxPath = 1024
	// maxTokens is room for about 50,000 sites.
	maxTokens = 600_000
)

// firstLook is how much of a file is checked at first. Each further look is four times as long.
const firstLook = 16 << 10

// boundedTokens returns the tokens of text, or an error that begins with the line at fault.
func boundedTokens(text string) (token.Tokens, error) {
	for length := firstLook; length < len(text); length *= 4 {
		// A cut within quotes ends in one invalid token, and so adds no depth.
		if err := checkLimits(tokenize(text[:length])); err != nil {
			return nil, err
		}
	}
	tokens := tokenize(text)
	return tokens, checkLimits(tokens)
}

// level is an open block or bracket.
type level struct {
	column int // zero for a bracket
	keys   int
	// keyBytes is the length of the latest key.
	keyBytes int
	// signs counts the indicators since the last comma or line, each of which may open a node.
	signs int
}

// nesting follows a stream of tokens. Where the syntax is wrong, it counts too much.
type nesting []level

func checkLimits(tokens token.Tokens) error {
	open := nesting{{column: -1}}
	line := 0
	for i, t := range tokens {
		if i == maxTokens {
			return fmt.Errorf("%d: the file has more than %d words and signs", t.Position.Line, maxTokens)
		}
		if t.Type == token.CommentType {
			continue
		}
		if t.Position.Line != line {
			open.beginLine(t)
		}
		line = t.Position.Line
		open.take(t)
		if err := open.check(); err != nil {
			return fmt.Errorf("%d: %w", line, err)
		}
	}
	return nil
}

func (n nesting) top() *level { return &n[len(n)-1] }

func (n *nesting) pop() { *n = (*n)[:len(*n)-1] }

func (n *nesting) beginLine(first *token.Token) {
	// A tag or an anchor may apply to the next line, whatever its column.
	if n.top().column == 0 || first.Type == token.TagType || first.Type == token.AnchorType {
		return
	}
	column := max(first.Position.Column, 1)
	for n.top().column > column {
		n.pop()
	}
	if n.top().column < column {
		*n = append(*n, level{column: column})
	}
	n.top().signs = 0
	if first.Type == token.SequenceEntryType {
		*n = append(*n, level{column: column + 1}) // the keys of each item count apart
	}
}

func (n *nesting) take(t *token.Token) {
	top := n.top()
	switch t.Type {
	case token.SequenceStartType, token.MappingStartType:
		*n = append(*n, level{})
	case token.SequenceEndType, token.MappingEndType:
		if top.column == 0 {
			n.pop()
		}
	case token.CollectEntryType:
		top.signs = 0
	case token.MappingValueType:
		top.signs++
		top.keys++
		if t.Prev != nil {
			top.keyBytes = len(t.Prev.Value)
		}
	case token.SequenceEntryType, token.MappingKeyType, token.TagType, token.AnchorType, token.AliasType:
		top.signs++
	default:
	}
}

func (n nesting) check() error {
	depth, path := -1, 0
	for _, l := range n {
		depth += max(l.signs, 1)
		path += l.keyBytes
	}
	switch {
	case depth > MaxDepth:
		return fmt.Errorf("values are nested more than %d deep", MaxDepth)
	case path > maxPath:
		return fmt.Errorf("the keys that lead here are longer than %d bytes", maxPath)
	case n.top().keys > maxKeys:
		return fmt.Errorf("a mapping has more than %d keys", maxKeys)
	}
	return nil
}
