package nginx

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

func imported(t *testing.T, text string, options Options) (Result, error) {
	return Import(scene.Write(t, t.TempDir(), "a.conf", text), options)
}

func TestFileThatCannotBeReadGetsItsLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"server {\n listen 80;":                         `a.conf:1: the block of "server" is not closed`,
		"server {\n listen 80\n}":                       `a.conf:2: "listen" is not ended by ";"`,
		"server {}\n}":                                  `a.conf:2: unexpected "}"`,
		"server {\n return 200 'a;\n}":                  "a.conf:2: a quote is not closed",
		"\ninclude other.conf;":                         "a.conf:2: the included file",
		"include a.conf;":                               "does a file include itself?",
		"server {\n deny all\n proxy_pass http://a;\n}": `a.conf:2: "deny" can't have 3 arguments`,
		"server {\n location /;\n}":                     `a.conf:2: "location" needs a block`,
		"":                                              "there is no server",
	} {
		_, err := imported(t, text, Options{})
		scene.Contains(t, fmt.Sprint(err), want)
	}
}

func TestAccessRuleThatIsNotCarriedOverRefuses(t *testing.T) {
	for _, rule := range []string{
		"auth_request /check;", "if ($geoip_country_code = XX) { return 403; }", "allow office.example; deny all;",
		"access_by_lua_block { if x then ngx.exit(403) end }", "limit_except GET { auth_basic staff; }",
		"valid_referers none; if ($invalid_referer) { return 403; }", `location ~ "^/(?!a|b).*\.php" { deny all; }`,
		"set $ok $ssl_client_verify; if ($ok != SUCCESS) { return 403; }", "if ($secure_link = '') { return 403; }",
		"if ($ssl_client_s_dn) { set $no 1; } if ($no) { return 403; }", "if (-f /etc/closed) { return 403; }",
	} {
		result, err := imported(t, "server { location / { "+rule+" proxy_pass http://app; } }", Options{})
		scene.Must(t, err)
		scene.Contains(
			t,
			fmt.Sprint(rule, result.Remarks, result.Config),
			"refuses all requests",
			"answer: {status: 403}",
		)
	}
}

func TestServersOfOneNameBecomeOneSite(t *testing.T) {
	result, err := imported(
		t,
		`server { listen 80; listen [::]:80; server_name a.test; return 301 https://$host$request_uri; }
server { listen 443 ssl; server_name a.test; ssl_certificate /a.crt; ssl_certificate_key /a.key; root /srv; }
server { listen 8080; }`,
		Options{Rest: "http://127.0.0.1:81"},
	)
	scene.Must(t, err)
	scene.Contains(t, result.Config, `listen: ":80"`, `listen_tls: ":443"`, "cert_file: /a.crt", `hosts: [a.test, "*"]`,
		"when: [{scheme: http}]", `origins: ["http://127.0.0.1:81"]`)
	scene.Contains(t, fmt.Sprint(result.Remarks), "a.conf:2: root: local files", "a.conf:3: listen: :8080 is left out")
}

func TestLookaheadIsSpelledOut(t *testing.T) {
	pattern, err := toRE2(`/\.(?!well-known).*`, "~")
	scene.Must(t, err)
	for path, want := range map[string]bool{"/.git": true, "/.well": true, "/.": true, "/.well-known/a": false, "/.well-known/.a": true} {
		scene.Equal(t, path, regexp.MustCompile(pattern).MatchString(path), want)
	}
}

func FuzzImport(f *testing.F) {
	whole, err := os.ReadFile(filepath.Join(scene.Root(f), "integration/testdata/nginx/nginx.conf"))
	scene.Must(f, err)
	f.Add(strings.ReplaceAll(string(whole), "include", "#"))
	f.Add("map $a $b { ~(?<c>.) $c$b; } server { if ($b) { set $a ${b}1; } rewrite ^ /$1; }")
	f.Fuzz(func(t *testing.T, text string) {
		im, root := new(importer), new(directive)
		if strings.Contains(text, "include") || im.block(&scanner{text: text}, root, 0, endOfFile) != nil {
			return
		}
		if result, err := im.translate(root); err == nil {
			scene.Contains(t, result.Config, "role: node\n", "routes:")
		}
	})
}
