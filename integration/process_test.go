package integration

import (
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
)

// running is "iecdn up" in a process of its own.
type running struct {
	*scene.Process
	*scene.Client
	admin string
}

func startUp(t *testing.T, flags ...string) running {
	t.Helper()
	slow(t)
	// Further ingresses would take the ports after a fixed one, which may be another test's.
	p := scene.Spawn(
		t,
		"",
		"iecdn",
		append([]string{"up", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"}, flags...)...)
	p.Log.Says(t, "watch Cache-Status")
	announced := func(what string) string {
		return regexp.MustCompile(`  ` + what + ` +http://(\S+)`).FindStringSubmatch(p.Log.String())[1]
	}
	listen, admin := announced("ingress"), announced("admin")
	return running{p, scene.NewClient(t, listen), admin}
}

func (r running) ask(t *testing.T, method, path, body string, headers ...string) *scene.Response {
	t.Helper()
	return scene.NewClient(t, r.admin).
		Open(method, path, strings.NewReader(body), append([]string{"Accept: */*"}, withHost(headers)...)...).
		Rest()
}

func withHost(headers []string) []string {
	if slices.ContainsFunc(headers, func(h string) bool { return strings.HasPrefix(h, "Host:") }) {
		return headers
	}
	return append(headers, "Host: localhost")
}

func TestUpServesTheDemo(t *testing.T) {
	t.Parallel()
	up := startUp(t)
	scene.Contains(t, up.Log.String(), "curl -s -D - -o /dev/null http://"+up.Addr+"/large.bin")
	scene.Contains(t, string(up.Get("/").Is(200).Data), "logo.svg")
	up.Get("/logo.svg").Is(200).Has("Content-Type: image/svg+xml")
	up.Get("/large.bin").HasBody(scene.Bytes("large", demo.LargeSize))
	up.Get("/large.bin", span(0, 9)).CameFrom("ingress")
	up.ask(t, "GET", "/healthz", "").Is(200)
	scene.Contains(
		t,
		string(up.ask(t, "GET", "/metrics", "").Data),
		`iecdn_origin_requests_total{code="2xx",node="egress"} 3`,
	)
	scene.Run(t, "", "iecdn", "ready", "--admin", up.admin)
	up.Stop()
}

func TestBadFlagGetsOneLineThatNamesIt(t *testing.T) {
	t.Parallel()
	slow(t)
	for args, want := range map[string]string{
		"up --cache 12Q": "--cache", "up --cache 512": "give a unit", "up --listen 8080": "--listen", "up --routers -1": "routers", "up --routers x": "--routers",
		"up --origin example.com": "--origin", "up --transport udp": "--transport", "up --nonsense": "--nonsense", "up --admin :0": "token",
		"router --config /none.yaml": "/none.yaml", "nonsense": "nonsense",
		"plan": "--budget:", "plan --budget 1GiB --memory 1MiB": "--memory", "plan --budget 1GiB --ingresses 0": "--ingresses", "plan --budget 1GiB --egresses 0": "--egresses",
		"sim --warmup 1": "--warmup", "sim --origin-delay -1s": "--origin-delay", "sim --domain -1s": "--domain",
		"sim flow --demands 0": "--demands", "sim flow --edge-objects -1": "--edge-objects", "sim flow --router-objects -1": "--router-objects",
	} {
		text := scene.Fails(t, "", "iecdn", strings.Fields(args)...)
		scene.Contains(t, text, want)
		scene.Equal(t, "lines for "+args, strings.Count(text, "\n"), 1)
	}
}

func TestReloadKeepsTheOldConfigIfTheNewIsBad(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	one, two := scene.NewOrigin(t).
		Handle("/", scene.Text(200, "one")),
		scene.NewOrigin(t).
			Handle("/", scene.Text(200, "two"))
	up := startUp(t, "--config", scene.Write(t, dir, "up.yaml", "sites: [{hosts: site.test, origins: '"+one.URL+"'}]"))
	scene.Write(t, dir, "up.yaml", "\ncahce: 1GiB")
	up.Reload()
	up.Log.Says(t, `up.yaml:2: unknown key \"cahce\"; did you mean \"cache\"?`)
	up.Get("/").HasText("one")
	scene.Write(t, dir, "up.yaml", "sites: [{hosts: site.test, origins: '"+two.URL+"'}]")
	up.Reload()
	up.Get("/").HasText("two")
}

func TestTerminationFailsReadinessAndDrains(t *testing.T) {
	t.Parallel()
	body, rest := scene.Bytes("slow", C), make(gate)
	origin := scene.NewOrigin(t).
		Handle("/", inTwoParts(body, 10, rest)).
		Handle("/endless", inTwoParts(body, 10, make(gate)))
	up := startUp(t, "--origin", origin.URL, "--config", scene.Write(t, t.TempDir(), "up.yaml", "drain_timeout: 4s"))
	got, endless := up.Open("GET", "/", nil).Take(10), up.Open("GET", "/endless", nil).Take(10)
	up.Signal(syscall.SIGTERM)
	scene.Eventually(t, "not ready", func() bool { return up.ask(t, "GET", "/readyz", "").StatusCode == 503 })
	rest.open()
	got.Rest().HasBody(body)
	endless.Rest().Broke(body)
	scene.Must(t, up.Wait())
}

func TestWarmAndPurgeCommands(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).
		File("/a", 3*MiB, "Cache-Tag: red, blue").
		File("/b", 10).
		Handle("/private", scene.Text(200, "", "Cache-Control: private"))
	up, dir := startUp(t, "--origin", origin.URL), t.TempDir()
	scene.Contains(
		t,
		scene.Run(
			t,
			dir,
			"iecdn",
			"warm",
			"--ingress",
			up.Addr,
			scene.Write(t, dir, "list", "\ufeffhttp://site.test/a\r\n\r\nhttp://site.test/b"),
		),
		"warmed 2 of 2",
	)
	scene.Contains(
		t,
		scene.Fails(t, dir, "iecdn", "warm", "--ingress", up.Addr, scene.Write(t, dir, "list", "/private\n/none")),
		"/private: not cached",
		"/none: status 404",
	)
	up.Get("/a").CameFrom("ingress")
	scene.Contains(t, scene.Run(t, dir, "iecdn", "purge", "--admin", up.admin, "--tag", "blue"), `["egress" "ingress"]`)
	up.Get("/a").IsFile(3*MiB).Says("Cache-Status", "fwd=")
	up.Get("/b").CameFrom("ingress")
	scene.Run(t, dir, "iecdn", "purge", "--admin", up.admin, "https://site.test/b")
	up.Get("/b").Says("Cache-Status", "fwd=")
	for body, field := range map[string]string{
		`{"prefixes": [""]}`: "prefixes[0]", `{"urls": ["/a"]}`: "urls[0]", `{"urls": "x"}`: "urls", `{"url": []}`: "url", `{"tags": ["a b"]}`: "tags[0]", `{}`: "urls", `{`: "JSON",
	} {
		scene.Contains(t, string(up.ask(t, "POST", "/purge", body).Is(400).Data), field)
	}
}

func TestAdminRefusesOtherSites(t *testing.T) {
	t.Parallel()
	const purgeOne = `{"tags": ["demo"]}`
	up := startUp(t)
	up.ask(t, "POST", "/purge", purgeOne, "Origin: https://elsewhere.test").Is(403)
	up.ask(t, "POST", "/purge", purgeOne, "Sec-Fetch-Site: cross-site").Is(403)
	up.ask(t, "GET", "/metrics", "", "Host: rebound.test").Is(403)
	up.ask(t, "POST", "/purge", purgeOne).Is(200)

	dir := t.TempDir()
	scene.Write(t, dir, "token", "0123456789abcdef\n")
	up = startUp(t, "--config", scene.Write(t, dir, "up.yaml", "admin_token_file: token"))
	up.ask(t, "POST", "/purge", purgeOne).Is(401)
	up.ask(t, "POST", "/purge", purgeOne, "Authorization: Bearer 0123456789abcdef").Is(200)
	up.ask(t, "GET", "/healthz", "").Is(200)
}
