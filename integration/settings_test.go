package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
)

func TestSettingThatCannotBeHonouredIsNamedWithItsLine(t *testing.T) {
	t.Parallel()
	slow(t)
	faults := []string{
		"request_headers: {set: {X-Real-IP: $remote_addr}}",
		"response_headers: {remove: Via}",
		`bypass_cookies: "^SESS.*"`,
		`cache_key: {ignore_query: "utm_source,utm_medium"}`,
		"cache_key: {headers: X-Forwarded-For}",
		"connect_timeout: 0",
		`lifetimes: [{path: "/search?q=", force: 1h}]`,
		`lifetimes: [{path: /, force: 1d}, {path: "*.mpd", force: 1s}]`,
		"response_headers: {set: {ETag: a}}",
		`response_headers: {remove: "Cache-*"}`,
		"next_origin_on: 500",
		"routes: [{path: /a/}, {path: /a/}]",
		"routes: [{path: /a/, lifetimes: [{path: /b/, force: 1h}]}]",
		"authorize: true, stale_if_error: 1h",
		"authorize: true, prefetch: true",
	}
	text := "role: up\ndisk: 1GiB\nsites:\n"
	for i, fault := range faults {
		text += fmt.Sprintf("  - {hosts: h%d.test, origins: 'http://127.0.0.1:1', %s}\n", i, fault)
	}
	path := scene.Write(t, t.TempDir(), "up.yaml", text)
	checked, up := scene.Run(t, "", "iecdn", "check", path), startUp(t, "--config", path)
	for _, said := range []string{checked, up.Log.String()} {
		scene.Contains(t, said, "up.yaml:2: disk")
		for i := range faults {
			scene.Contains(t, said, fmt.Sprintf("up.yaml:%d: sites.%d.", 4+i, i))
		}
	}
	scene.Equal(t, "check says ok", strings.Contains(checked, ": ok"), false)
}

func TestUpTakesANameAndServesHTTPS(t *testing.T) {
	t.Parallel()
	secure := scene.FreeAddr(t)
	up := startUp(t, "--config", scene.Write(t, t.TempDir(), "up.yaml", "name: paris\nlisten_tls: "+secure))
	scene.Contains(t, string(up.ask(t, "GET", "/metrics", "").Data), `node="paris"`)
	scene.Contains(t, scene.Run(t, "", "curl", "-sk", "https://"+secure), "logo.svg")
}

func TestUnknownHostIsNoFailureOfTheOrigin(t *testing.T) {
	t.Parallel()
	_, net := simple(t, scene.Site(func(s *site.Site) { s.Hosts = []site.Pattern{scene.Host} }), withoutSites)
	net.Get("/", "Host: other.test").Is(421)
	net.Nodes["egress"].Log.Says(t, "no site is configured")
	scene.Equal(
		t,
		"the log blames the origin",
		strings.Contains(net.Nodes["egress"].Log.String(), "origin failed"),
		false,
	)
}

func TestClientsAddressIsTheSameForLimitsPurgesAndTheLog(t *testing.T) {
	t.Parallel()
	origin := scene.NewOrigin(t).Handle("*", scene.Text(200, ""))
	up := startUp(t, "--config", scene.Write(t, t.TempDir(), "up.yaml", fmt.Sprintf(
		"trusted_edges: [127.0.0.1, 10.0.0.0/8]\npurge_from: 203.0.113.9\n"+
			"sites: [{hosts: '*', origins: '%s', rate_limit: {per_second: 0.001, burst: 1}}]", origin.URL)))
	for client, spellings := range map[string][2]string{
		"203.0.113.7": {"X-Forwarded-For: 203.0.113.7:51234", "X-Forwarded-For: ::ffff:203.0.113.7"},
		"203.0.113.8": {"X-Forwarded-For: 192.0.2.1, 203.0.113.8, 10.0.0.1:80, 10.0.0.2", "X-Real-IP: 203.0.113.8"},
		"2001:db8::1": {"X-Forwarded-For: [2001:db8::1]:443", `Forwarded: for="[2001:db8::1]";proto=http, for=10.0.0.1`},
	} {
		up.Get("/", spellings[0]).Is(200)
		up.Get("/", spellings[1]).Is(429)
		up.Log.Says(t, `"client":"`+client+`"`)
	}
	up.Do("PURGE", "/", "X-Forwarded-For: 203.0.113.9:1, 10.0.0.1").Is(200)
	up.Do("PURGE", "/", "X-Forwarded-For: 203.0.113.9, 192.0.2.1").Is(403)
}

func TestSimulatorReadsLanCacheAndAnyLogFormat(t *testing.T) {
	t.Parallel()
	slow(t)
	sim := func(line string, flags ...string) string {
		log := scene.Write(t, t.TempDir(), "access.log", fmt.Sprintf(line, 1)+"\n"+fmt.Sprintf(line, 2)+"\n")
		return scene.Run(
			t,
			"",
			"iecdn",
			append([]string{"sim", "--compare", "parent", "--warmup", "0", "--log", log}, flags...)...)
	}
	const rest = `[14/Mar/2025:10:00:00 +0000] "GET /a HTTP/1.1" 200 1000`
	for _, line := range []string{
		"[steam] 192.0.2.%d / - - - " + rest, "[steam] 192.0.2.%d / - - - " + rest + ` "-" "Valve" "HIT" "cdn.test" "-"`,
		"192.0.2.%d 10.0.0.1 - - " + rest,
	} {
		scene.Contains(
			t,
			sim(line),
			"2 requests for 1 objects",
			"access.log:1: the layout is guessed",
			`client "192.0.2.1"`,
		)
	}
	scene.Contains(t, sim("1741946400.5|a.test/a?b|192.0.2.%d|1000", "--log-format",
		"log_format own '$msec|$host$uri$is_args$args|' '$remote_addr|$body_bytes_sent';"), "2 requests for 1 objects")
}

func TestAlertsFireForADeadNodeAndAnExpiringCertificate(t *testing.T) {
	t.Parallel()
	up, dir := startUp(t), t.TempDir()
	scene.Contains(t, string(up.ask(t, "GET", "/metrics", "").Data), "iecdn_node_up{", "iecdn_certificate_expiring{")
	scene.Run(t, dir, "promtool", "test", "rules", scene.Write(t, dir, "test.yaml", `
rule_files: [`+scene.Root(t)+`/deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="cache",instance="a"}', values: 1 1 0x20}
      - {series: 'up{job="other",instance="b"}', values: 0x22}
      - {series: 'iecdn_node_up{job="cache",instance="a",node="paris"}', values: 1 1}
      - {series: 'iecdn_certificate_expiring{node="lyon"}', values: 1x22}
    promql_expr_test:
      - expr: count by (alertname, instance, node) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="IECDNNodeDown",instance="a"}', value: 1}
          - {labels: '{alertname="IECDNCertificateExpiring",node="lyon"}', value: 1}
`))
}

func TestUnitReloadsWithOnlyAShell(t *testing.T) {
	t.Parallel()
	up := startUp(t)
	unit, err := os.ReadFile(filepath.Join(scene.Root(t), "deploy/debian/iecdn@.service"))
	scene.Must(t, err)
	command := regexp.MustCompile(`ExecReload=(.*MAINPID.*)`).FindStringSubmatch(string(unit))[1]
	scene.Equal(t, "its program", strings.Fields(command)[0], "/bin/sh")
	scene.Run(
		t,
		"",
		"env",
		"PATH=/nowhere",
		"/bin/sh",
		"-c",
		strings.Replace(command, "${MAINPID}", fmt.Sprint(up.PID()), 1),
	)
	up.Log.Says(t, "reloaded")
}
