package integration

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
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
	for _, address := range []string{"back.internal:7500", "back.internal:7400", "middle.internal:7400", "127.0.0.1:9081", "127.0.0.1:9082", "127.0.0.1:9083"} {
		places = append(places, address, scene.FreeAddr(t))
	}
	page, err := os.ReadFile(filepath.Join(scene.Root(t), "docs/tutorial.md"))
	scene.Must(t, err)
	var running []*scene.Process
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
			running[0].Stop()
		case strings.HasSuffix(text, "&\n"):
			running = nil
			for line := range strings.Lines(text) {
				running = append(
					running,
					scene.Spawn(t, dir, "iecdn", strings.Fields(strings.TrimSuffix(line, "&\n"))[1:]...),
				)
			}
			output = func() (logs string) {
				for _, p := range running {
					logs += p.Log.String()
				}
				return logs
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
