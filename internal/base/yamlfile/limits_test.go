package yamlfile_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/yamlfile"
	"github.com/iecdn/iecdn/internal/scene"
)

func numbered(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestFilesThatWouldSwellTheParserAreRefused(t *testing.T) {
	const deep = "values are nested more than 64 deep"
	for text, want := range map[string]string{
		"sites: " + strings.Repeat("[", 200_000):         "f.yaml:1: " + deep,
		"\nsites: " + strings.Repeat("{a: ", 200_000):    "f.yaml:2: " + deep,
		"sites:\n" + strings.Repeat("- ", 200_000):       "f.yaml:2: " + deep,
		strings.Repeat("? ", 200_000):                    deep,
		strings.Repeat("a: ", 200_000):                   deep,
		"a: " + strings.Repeat("!t ", 200_000):           deep,
		"a:\n" + strings.Repeat("&t\n", 200_000):         deep,
		numbered("%[1]*[1]d:\n", 1000):                   deep,
		numbered("k%d: 1\n", 100_000):                    "f.yaml:1025: a mapping has more than 1024 keys",
		strings.Repeat("k", 2000) + ":\n- a\n- b\n- c\n": "longer than 1024 bytes",
	} {
		path := scene.Write(t, t.TempDir(), "f.yaml", text)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := yamlfile.Open(path)
		runtime.ReadMemStats(&after)
		scene.Contains(t, fmt.Sprint(err), want)
		scene.Equal(
			t,
			fmt.Sprintf("%.20q is refused in little memory", text),
			after.TotalAlloc-before.TotalAlloc < 50<<20,
			true,
		)
	}
}

func TestLargeFilesAndQuotedBracketsPass(t *testing.T) {
	for _, text := range []string{
		"sites:\n" + numbered("- hosts: [h%d.test]\n  health: {path: /}\n  origins:\n  - &o http://o.test\n", 3000),
		"sites: [" + numbered("{hosts: h%d.test, origins: *o},\n", 3000) + "]",
		"a: '" + strings.Repeat("[", 50_000) + "'\n# " + strings.Repeat("{", 50_000),
	} {
		_, err := yamlfile.Open(scene.Write(t, t.TempDir(), "f.yaml", text))
		scene.Must(t, err)
	}
}
