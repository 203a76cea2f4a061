package integration

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

// shown matches output as a page shows it: any number for a number, any room for a space, and anything for "…".
func shown(text string) *regexp.Regexp {
	pattern := regexp.QuoteMeta(strings.TrimSpace(text))
	pattern = regexp.MustCompile(`ttl=\d+`).ReplaceAllLiteralString(pattern, `ttl=\d+`)
	pattern = regexp.MustCompile(`\s+`).ReplaceAllLiteralString(pattern, `\s+`)
	return regexp.MustCompile("(?s)" + strings.ReplaceAll(pattern, "…", ".*"))
}

func TestTutorialRunsAsWritten(t *testing.T) {
	slow(t)
	if probe, err := net.Listen("tcp", "127.0.0.1:8080"); err != nil || probe.Close() != nil {
		scene.Lacks(t, "port 8080 to be free")
	}
	origin, dir := scene.NewOrigin(t).File("/video.mp4", MiB), t.TempDir()
	places := []string{"https://origin.example.com", origin.URL}
	// Variables tell apart the three machines, of which the first keeps the usual ports.
	var machines [][]string
	for i := 1; i <= 3; i++ {
		name, listen, admin, peer := fmt.Sprint("cache-", i), "127.0.0.1:8080", "127.0.0.1:9080", scene.FreeAddr(t)
		if i > 1 {
			listen, admin = scene.FreeAddr(t), scene.FreeAddr(t)
		}
		places = append(places, name+".internal:8080", listen, name+".internal", peer)
		machines = append(machines, []string{
			"IECDN_NAME=" + name,
			"IECDN_LISTEN=" + listen,
			"IECDN_ADMIN=" + admin,
			"IECDN_PEER_LISTEN=" + peer,
			"IECDN_DATA_DIR=" + name,
		})
	}
	page, err := os.ReadFile(filepath.Join(scene.Root(t), "docs/tutorial.md"))
	scene.Must(t, err)
	var running *scene.Process
	var output func() string
	blocks := regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").
		FindAllStringSubmatch(strings.NewReplacer(places...).Replace(string(page)), -1)
	for _, block := range blocks {
		switch kind, text := block[1], block[2]; {
		case kind == "yaml":
			scene.Write(t, dir, strings.Fields(text)[1], text)
		case kind == "text":
			scene.Eventually(t, "the output "+text, func() bool { return shown(text).MatchString(output()) })
		case strings.HasPrefix(text, "kill"):
			running.Stop()
		case strings.Contains(text, "scp"):
		case strings.Contains(text, "--origin"):
			running = scene.Spawn(t, dir, "iecdn", strings.Fields(strings.TrimSuffix(text, "&\n"))[1:]...)
			output = running.Log.String
		case strings.HasSuffix(text, "&\n"):
			for _, variables := range slices.Backward(machines) {
				output = scene.Spawn(
					t,
					dir,
					"env",
					append(variables, strings.Fields(strings.TrimSuffix(text, "&\n"))...)...).Log.String
			}
		case text == "iecdn status\n":
			output = func() string { return scene.Run(t, dir, "iecdn", "status") }
		default:
			once := scene.Run(t, dir, "sh", "-ec", text)
			output = func() string { return once }
		}
	}
	origin.WasAsked(2)
}
