package yamlfile

import (
	"strings"
	"unicode"

	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"
)

// tokenize mends the library's lexer. Within braces it takes the colon of
// {nrs: [host:7500]} for the end of a key, though YAML wants a space after that.
func tokenize(text string) (mended token.Tokens) {
	tokens := lexer.Tokenize(text)
	for i := 0; i < len(tokens); i++ {
		t := tokens[i]
		for ; i+2 < len(tokens) && isSplit(t, tokens[i+1], tokens[i+2]); i += 2 {
			rest := tokens[i+2]
			t = token.String(t.Value+":"+rest.Value, t.Origin+":"+rest.Origin, t.Position)
		}
		t.Next = nil
		mended.Add(t)
	}
	return mended
}

func isSplit(before, colon, after *token.Token) bool {
	return colon.Type == token.MappingValueType && before.Indicator == token.NotIndicator &&
		after.Indicator == token.NotIndicator &&
		strings.TrimRightFunc(before.Origin, unicode.IsSpace) == before.Origin &&
		strings.TrimLeftFunc(after.Origin, unicode.IsSpace) == after.Origin
}
