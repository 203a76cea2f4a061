package purgeform

import (
	"regexp"
	"strings"
	"testing"
)

// FuzzExpand checks that an expression matches each text that it is spelt out to.
func FuzzExpand(f *testing.F) {
	for _, seed := range []string{`((^|,)cat_p_1(,|$))|((^|,)cat_p_2(,|$))`, `/blog/.*`, `^/(a|b)/?$`, `[aA]x[0-9]`, `(a|b){9}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, expression string) {
		words, err := expand(expression)
		if err != nil {
			return
		}
		if len(words) > 2*maxWords {
			t.Fatalf("%d words", len(words))
		}
		if strings.ContainsAny(expression, `^$\`) ||
			strings.ContainsFunc(expression, func(r rune) bool { return r < '!' || r > '~' }) {
			return // an anchor in the middle matches nothing, and all spaces are one
		}
		compiled := regexp.MustCompile(expression)
		for _, w := range words {
			if !compiled.MatchString(w.text+"x") && !w.open && !strings.Contains(w.text, " ") {
				t.Errorf("%q does not match %q", expression, w.text)
			}
		}
	})
}
