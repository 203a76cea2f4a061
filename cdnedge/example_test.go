package cdnedge_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/iecdn/iecdn"
)

// An edge needs no file. A test server stands in for its ingress here.
func Example() {
	ingress := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
	}))
	defer ingress.Close()
	variables := map[string]string{
		"IECDN_LISTEN": "127.0.0.1:0", "IECDN_ADMIN": "127.0.0.1:0",
		"IECDN_INGRESSES": ingress.URL,
	}
	lookup := func(name string) (string, bool) { return variables[name], true }
	node, err := iecdn.Start(iecdn.Options{Role: iecdn.Edge, Variables: lookup, Log: io.Discard})
	if err != nil {
		panic(err)
	}
	defer node.Close()

	for range 2 {
		resp, err := http.Get("http://" + node.Addr() + "/page")
		if err != nil {
			panic(err)
		}
		_ = resp.Body.Close()
		fmt.Println(strings.Split(resp.Header.Get("Cache-Status"), "; ")[1])
	}
	// Output:
	// fwd=uri-miss
	// hit
}
