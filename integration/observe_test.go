package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/scene"
)

func TestTraceSaysWhyAndWhereFrom(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).
		File("/film", 9*MiB).
		Handle("/me", scene.Text(200, "", "Cache-Control: private", "Set-Cookie: secret"))
	up := startUp(t, "--origin", origin.URL, "--cache", "0")
	traced := func(args ...string) string {
		return scene.Run(t, "", "iecdn", append([]string{"trace", "--admin", up.admin}, args...)...)
	}
	scene.Contains(
		t,
		traced("http://site.test/film"),
		"yes: fresh for 10m0s",
		"5 chunk(s) of 2MiB",
		"origin",
		"ingress > router-1 > router-2 > egress",
	)
	var r trace.Report
	scene.Must(t, json.Unmarshal([]byte(traced("--json", "http://site.test/film")), &r))
	scene.Equal(t, "the manifest's home", r.Manifest.Home, r.Chunks[0].Home)
	for _, chunk := range r.Chunks {
		pull := chunk.Pulls[0]
		scene.Equal(t, "source", pull.Source, "router")
		end := pull.Path[len(pull.Path)-1]
		scene.Equal(
			t,
			"the path ends at the home, or at a spare on the way",
			end == chunk.Home || end == "router-1",
			true,
		)
	}
	scene.Contains(t, string(up.ask(t, "GET", "/status.json", "").Data), `"share":0.5`)
	private := traced("http://site.test/me")
	scene.Contains(t, private, "no: the response says private")
	scene.Equal(t, "shows the cookie", strings.Contains(private, "secret"), false)
	scene.Contains(t, scene.Fails(t, "", "iecdn", "trace", "--admin", up.admin, "/film"), "not a URL")
	up.ask(t, "GET", "/debug/pprof/", "").Is(404)
}

func TestAccessLogsHoldNoSecretAndTheSimulatorReadsThem(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"json", "combined"} {
		origin, dir := scene.NewOrigin(t).File("/a", 1000), t.TempDir()
		up := startUp(
			t,
			"--origin",
			origin.URL,
			"--config",
			scene.Write(t, dir, "up.yaml", "pprof: true\nlog: {access: "+format+"}"),
		)
		const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
		for range 3 {
			up.Get("/a?sig=secret", "Cookie: secret", "Referer: https://a.test/?secret", `User-Agent: a "b" é`, "Traceparent: "+parent).
				IsFile(1000)
		}
		scene.Equal(t, "traceparent", origin.Last().Header.Get("Traceparent"), parent)
		up.Do("POST", "/a", "Authorization: secret")
		up.ask(t, "GET", "/debug/pprof/heap", "").Is(200)
		up.Stop()
		scene.Equal(t, "a secret is logged", strings.Contains(up.Log.String(), "secret"), false)
		_, log, _ := strings.Cut(up.Log.String(), "/dev/null") // the end of what goes to standard output
		scene.Contains(
			t,
			scene.Run(t, dir, "iecdn", "sim", "--log", scene.Write(t, dir, "log", log[strings.IndexByte(log, '\n'):])),
			"3 requests for 1 objects",
		)
	}
}

func TestMetricsAreDocumentedAndTheDashboardAndAlertsUseThem(t *testing.T) {
	t.Parallel()
	up, dir := startUp(t, "--data-dir", t.TempDir(), "--edge", "127.0.0.1:0"), t.TempDir()
	up.Get("/large.bin", span(0, 9))
	read := func(path string) string {
		text, err := os.ReadFile(filepath.Join(scene.Root(t), path))
		scene.Must(t, err)
		return string(text)
	}
	metrics := string(up.ask(t, "GET", "/metrics", "").Data)
	docs := read("docs/monitoring.md")
	names := regexp.MustCompile(`iecdn_\w+`)
	for _, found := range regexp.MustCompile(`# TYPE (iecdn_\w+)`).FindAllStringSubmatch(metrics, -1) {
		scene.Contains(t, docs, "`"+found[1]+"`")
	}
	for _, name := range names.FindAllString(read("deploy/monitoring/alerts.yaml")+read("deploy/monitoring/dashboard.json"), -1) {
		scene.Contains(t, docs, "`"+strings.TrimSuffix(name, "_bucket")+"`")
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	scene.Must(t, json.Unmarshal([]byte(read("deploy/monitoring/dashboard.json")), &dashboard))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		rules += fmt.Sprintf(
			"  - {record: panel%d, expr: %q}\n",
			i,
			strings.ReplaceAll(panel.Targets[0].Expr, "$__rate_interval", "1m"),
		)
	}
	scene.Contains(
		t,
		scene.Run(
			t,
			scene.Root(t),
			"promtool",
			"check",
			"rules",
			"deploy/monitoring/alerts.yaml",
			scene.Write(t, dir, "rules", rules),
		),
		"alerts.yaml\n  SUCCESS: 12 rules found",
		"rules\n  SUCCESS: 12 rules found",
	)
	scene.Run(t, dir, "sh", "-c", "promtool check metrics <"+scene.Write(t, dir, "metrics", metrics))
}

func TestEveryCommandHasHelpWithAnExample(t *testing.T) {
	t.Parallel()
	slow(t)
	var check func(words ...string)
	check = func(words ...string) {
		help := scene.Run(t, "", "iecdn", append(words, "--help")...)
		scene.Contains(t, help, "Examples:", strings.Join(append([]string{"iecdn"}, words...), " "))
		_, list, _ := strings.Cut(help, "Available Commands:\n")
		list, _, _ = strings.Cut(list, "\n\n")
		for line := range strings.Lines(list) {
			if name := strings.Fields(line)[0]; name != "help" && name != "completion" {
				check(append(slices.Clip(words), name)...)
			}
		}
	}
	check()
	scene.Contains(t, scene.Run(t, "", "iecdn", "completion", "bash"), "__start_iecdn")
}
