package iecdn_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// rank returns a package's place among the wings. Each may import only from its own and those before it.
func rank(path string) int {
	wings := [][]string{
		{"internal/base"},
		{"manifest", "chunker", "transport"},
		{"internal/env"},
		{"internal/cache"},
		{"internal/icn"},
		{"internal/names", "nrsclient"},
		{"internal/web"},
		{"ingress", "egress", "cdnedge"},
		{"internal/lab"},
		{"internal/ops"},
		{"."},
		{"cmd", "integration", "bench", "internal/scene"},
	}
	return slices.IndexFunc(wings, func(folders []string) bool {
		return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(path+"/", folder+"/") })
	})
}

func TestImportsPointOneWayAndEveryPackageSaysWhatItDoes(t *testing.T) {
	documented := make(map[string]bool)
	err := filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly|parser.ParseComments)
		if err != nil {
			return err
		}
		dir := filepath.Dir(path)
		documented[dir] = documented[dir] || file.Doc != nil
		for _, imported := range file.Imports {
			inside, ours := strings.CutPrefix(strings.Trim(imported.Path.Value, `"`), "github.com/iecdn/iecdn")
			if ours && rank(filepath.Clean("."+inside)) > rank(dir) {
				t.Errorf("%s imports %s, which is in a later wing", path, imported.Path.Value)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for dir, has := range documented {
		if !has || rank(dir) < 0 {
			t.Errorf("%s lacks a package comment, or is in no wing", dir)
		}
	}
}
