package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

// TestAnotherModuleRunsGateways makes a program of the ingress's example.
func TestAnotherModuleRunsGateways(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	root, dir := scene.Root(t), t.TempDir()
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		scene.Must(t, err)
		return string(text)
	}
	asProgram := strings.NewReplacer("package ingress_test", "package main", "func Example()", "func main()")
	scene.Write(t, dir, "main.go", asProgram.Replace(read("ingress/example_test.go")))
	const ours = "github.com/iecdn/iecdn"
	module := strings.Replace(read("go.mod"), "module "+ours, "module example.com/other", 1)
	scene.Write(t, dir, "go.mod", module+fmt.Sprintf("\nrequire %s v0.0.0\nreplace %[1]s => %q\n", ours, root))
	scene.Write(t, dir, "go.sum", read("go.sum"))
	scene.Contains(t, scene.Run(t, dir, "go", "run", "."), "200 hello")
}
