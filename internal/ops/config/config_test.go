package config_test

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/scene"
)

// home returns a directory with the files that the examples name.
func home(t testing.TB) string {
	dir := t.TempDir()
	certificate, err := demo.Certificate("example.com")
	scene.Must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	scene.Must(
		t,
		errors.Join(
			err,
			keyfile.Create(dir+"/network.key", keyfile.Network),
			keyfile.Create(dir+"/content.key", keyfile.Content),
		),
	)
	scene.Write(
		t,
		dir,
		"example.crt",
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]})),
	)
	scene.Write(t, dir, "example.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	scene.Write(t, dir, "admin.token", "0123456789abcdef")
	return dir
}

func TestExamplesLoad(t *testing.T) {
	dir := home(t)
	for _, page := range []string{"docs/deploy.md", "docs/configuration.md", "docs/edges.md", "docs/recipes.md"} {
		for _, example := range scene.Examples(t, page, "yaml") {
			if _, err := config.Load(config.Source{Path: scene.Write(t, dir, "example.yaml", example)}); err != nil {
				t.Errorf("%s: %v in\n%s", page, err, example)
			}
		}
	}
}

func TestEveryKeyIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/configuration.md")
	scene.Must(t, err)
	var walk func(reflect.Type)
	walk = func(kind reflect.Type) {
		if kind.Kind() == reflect.Slice {
			walk(kind.Elem())
		} else if kind.Kind() == reflect.Struct {
			for field := range kind.Fields() {
				if key := field.Tag.Get("yaml"); key != "" { // the site within a route has no key
					scene.Equal(t, key+" is documented", regexp.MustCompile("[`.]"+key+"[`.]").Match(page), true)
					walk(field.Type)
				}
			}
		}
	}
	walk(reflect.TypeFor[config.Config]())
}

const router = "role: router\nnetwork_key_file: network.key\nneighbours:\n  - core:7400\ncache: 512MB\n"

func TestFileAsPeopleSaveItLoadsLikeACleanOne(t *testing.T) {
	dir := home(t)
	want, err := config.Load(config.Source{Path: scene.Write(t, dir, "a.yaml", router)})
	scene.Must(t, err)
	for _, text := range []string{
		"\ufeff" + router, strings.ReplaceAll(router, "\n", "\r\n"), strings.ReplaceAll(router, "512MB", "512 mb"), "---\n# mine\n\n" + router,
		"\xff\xfe" + strings.Join(strings.Split(router, ""), "\x00") + "\x00", strings.ReplaceAll(router, "\n  - ", " "),
	} {
		if got, err := config.Load(
			config.Source{Path: scene.Write(t, dir, "a.yaml", text)},
		); err != nil ||
			!reflect.DeepEqual(got, want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestColonsWithinBracesEndNoKey(t *testing.T) {
	dir := home(t)
	for _, text := range []string{
		"{role: router, network_key_file: network.key, nrs: [a:1, 10.0.0.1:2], neighbours: [{address: b.c:3}, d:4]}",
		"{role: router, network_key_file: network.key, nrs: [\n  a:1,\n  10.0.0.1:2\n ], neighbours: [{address:\n " +
			"b.c:3}, d:4 ]}",
		`{"role":"router","network_key_file":"network.key","nrs":["a:1","10.0.0.1:2"],"neighbours":[{"address":"b.c:3"},"d:4"]}`,
	} {
		c, err := config.Load(config.Source{Path: scene.Write(t, dir, "a.yaml", text)})
		scene.Must(t, err)
		scene.Equal(
			t,
			text,
			fmt.Sprint(c.NRS, " ", c.Neighbours[0].Address, " ", c.Neighbours[1].Address),
			"[a:1 10.0.0.1:2] b.c:3 d:4",
		)
	}
}

func TestErrorsNameTheirLine(t *testing.T) {
	dir := home(t)
	for line, want := range map[string]string{
		"cahce: 1GiB": `did you mean "cache"?`, "disk: 5G": "ambiguous", "disk: 1,5GB": "not a size", "cache: 1GiB": "already defined", "dead_after: 5": "not a duration",
		"content_key_file: content.key": "not for router", "listen: 7400": "not an address", "\tname: a": "plain spaces", "name: “a”": "curly quote",
		"admin: ':9080'": "needs a token", "nrs: [':7500']": "needs a host", "name:": "no value",
	} {
		_, err := config.Load(config.Source{Path: scene.Write(t, dir, "a.yaml", router+line)})
		scene.Contains(t, fmt.Sprint(err), "a.yaml:6: ", want)
	}
	_, err := config.Load(
		config.Source{Path: scene.Write(t, dir, "a.yaml", strings.ReplaceAll(router, "network.key", "content.key"))},
	)
	scene.Contains(t, fmt.Sprint(err), "a.yaml:2: ", "not a network key")
}

func TestEnvironmentOverridesTheFile(t *testing.T) {
	env := map[string]string{"IECDN_CACHE": "1KB", "IECDN_LOG_LEVEL": "warn", "IECDN_NEIGHBOURS": "a:1, [::1]:2"}
	source := config.Source{
		Path: scene.Write(t, home(t), "a.yaml", router),
		Env:  func(name string) (string, bool) { return env[name], true },
	}
	_, err := config.Load(source)
	scene.Contains(t, fmt.Sprint(err), "$IECDN_CACHE: ")
	env["IECDN_CACHE"] = "1GB"
	c, err := config.Load(source)
	scene.Must(t, err)
	scene.Equal(
		t,
		"values",
		fmt.Sprintln(int(c.Cache), c.Log.Level, string(c.Neighbours[1].Address)),
		"1000000000 warn [::1]:2\n",
	)
}
