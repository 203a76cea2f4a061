package ingress_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"

	"github.com/iecdn/iecdn"
)

// An ingress and an egress fetch a page from an origin.
func Example() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		fmt.Fprint(w, "hello")
	}))
	defer origin.Close()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	check(iecdn.CreateKeys(dir))

	const keys = "network_key_file: network.key\ncontent_key_file: content.key\n"
	egress := start(dir, keys+"role: egress\nsites: [{hosts: '*', origins: '"+origin.URL+"'}]")
	defer egress.Close()
	ingress := start(dir, keys+"role: ingress\nneighbours: "+egress.Addr())
	defer ingress.Close()

	resp, err := http.Get("http://" + ingress.Addr() + "/page")
	check(err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(err)
	fmt.Println(resp.StatusCode, string(body))
	// Output: 200 hello
}

// start runs one node from a config, in a directory that has the keys.
func start(dir, config string) *iecdn.Node {
	file := filepath.Join(dir, "node.yaml")
	check(os.WriteFile(file, []byte(config+"\nlisten: 127.0.0.1:0\nadmin: 127.0.0.1:0"), 0o600))
	node, err := iecdn.Start(iecdn.Options{ConfigFile: file, Log: io.Discard})
	check(err)
	return node
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
