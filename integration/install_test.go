package integration

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestReadmeCommandsRunAsWritten(t *testing.T) {
	slow(t)
	root := scene.Root(t)
	script, err := os.ReadFile(filepath.Join(root, ".ci", "run"))
	scene.Must(t, err)
	t.Setenv("GOBIN", t.TempDir())
	output := ""
	for line := range strings.Lines(strings.Join(scene.Examples(t, "README.md", "sh"), "")) {
		switch command, _, _ := strings.Cut(strings.TrimSpace(line), "  #"); {
		case strings.HasPrefix(command, "go test"): // which is running now
			scene.Contains(t, string(script), "\n"+strings.TrimSpace(command)+"\n")
		case strings.HasSuffix(strings.TrimSpace(command), " up"):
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

const demoToken = "token-of-the-demo"

func TestComposeDemo(t *testing.T) {
	t.Parallel()
	slow(t)
	if exec.Command(scene.Need(t, "docker"), "info").Run() != nil {
		scene.Lacks(t, "a running Docker daemon")
	}
	compose := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		compose = []string{scene.Need(t, "docker-compose")}
	}
	run := func(args ...string) string {
		return scene.Run(
			t,
			scene.Root(t),
			compose[0],
			slices.Concat(compose[1:], []string{"-p", "iecdn-test"}, args)...)
	}
	scene.Run(t, scene.Root(t), "sh", "deploy/image-offline.sh")
	defer run("down", "--volumes", "--timeout", "1")
	run("up", "-d")
	want := scene.Bytes("large", demo.LargeSize)
	first, second := scene.NewClient(t, "127.0.0.1:8081"), scene.NewClient(t, "127.0.0.1:8082")
	for _, client := range []*scene.Client{first, second, scene.NewClient(t, "127.0.0.1:8091"), scene.NewClient(t, "127.0.0.1:8092")} {
		scene.Eventually(t, "the demo at "+client.Addr, func() bool { return client.Get("/").StatusCode == 200 })
	}
	// A purge succeeds only when every gateway follows the log, which a copy needs in order to be trusted.
	scene.Eventually(t, "all gateways follow the purge log", func() bool {
		return strings.Contains(
			run("exec", "-T", "ingress-1", "iecdn", "purge", "--token-file", "/etc/iecdn/admin.token", "--tag", "none"),
			"5 node(s)",
		)
	})
	first.Get("/large.bin").HasBody(want)
	second.Get("/large.bin").HasBody(want).CameFrom("router")
	run("up", "-d", "--no-recreate", "--scale", "router=4")
	scene.Eventually(t, "the fourth router has joined the pool", func() bool {
		status := scene.NewClient(t, "127.0.0.1:9081").Get("/status.json", "Authorization: Bearer "+demoToken)
		return strings.Count(string(status.Data), `"share":0.25`) == 4
	})
	scene.Contains(
		t,
		run("exec", "-T", "ingress-1", "iecdn", "purge", "--token-file", "/etc/iecdn/admin.token", "--tag", "demo"),
		"5 node(s)",
	)
	scene.Eventually(t, "every node is healthy", func() bool { return strings.Count(run("ps"), "(healthy)") == 10 })
}
