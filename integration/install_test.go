package integration

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

func TestReadmeCommandsRunAsWritten(t *testing.T) {
	scene.Long(t)
	root := scene.Root(t)
	script, err := os.ReadFile(filepath.Join(root, ".ci", "run"))
	scene.Must(t, err)
	t.Setenv("GOBIN", t.TempDir())
	output := ""
	for line := range strings.Lines(strings.Join(scene.Examples(t, "README.md", "sh"), "")) {
		switch command, _, _ := strings.Cut(strings.TrimSpace(line), "  #"); {
		case strings.HasPrefix(command, "go test"): // which is running now
			scene.Contains(t, string(script), "\n"+strings.TrimSpace(command)+"\n")
		case strings.HasSuffix(strings.TrimSpace(command), " node"):
			if probe, err := net.Listen("tcp", "127.0.0.1:8080"); err != nil || probe.Close() != nil {
				scene.Lacks(t, "port 8080 to be free")
			}
			scene.Spawn(t, root, "sh", "-c", command).Log.Says(t, "IECDN is up")
		default:
			output += scene.Run(t, root, "sh", "-c", command)
		}
	}
	scene.Contains(t, output, "Cache-Status: iecdn; fwd=uri-miss", "fresh for 1h", "origin offload")
}
