package nrsclient_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/iecdn/iecdn"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/nrsclient"
)

// A program asks an NRS who holds an ID.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	if err := iecdn.CreateKeys(dir); err != nil {
		panic(err)
	}
	variables := map[string]string{
		"IECDN_LISTEN": "127.0.0.1:0", "IECDN_ADMIN": "127.0.0.1:0",
		"IECDN_NETWORK_KEY_FILE": filepath.Join(dir, "network.key"),
	}
	lookup := func(name string) (string, bool) { return variables[name], true }
	node, err := iecdn.Start(iecdn.Options{Role: iecdn.NRS, Variables: lookup, Log: io.Discard})
	if err != nil {
		panic(err)
	}
	defer node.Close()

	keys, err := iecdn.ReadNetworkKeys(filepath.Join(dir, "network.key"))
	if err != nil {
		panic(err)
	}
	client := nrsclient.Dial(keys, node.Addr())
	defer client.Close()
	if err := client.Connected(context.Background()); err != nil {
		panic(err)
	}
	fmt.Println(client.Resolve(context.Background(), []manifest.ID{manifest.URLID("https://example.com/")}))
	// Output: [[]] <nil>
}
