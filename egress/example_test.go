package egress_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/iecdn/iecdn"
)

// An egress starts from a config file, and reads it again on demand.
func Example() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	file := filepath.Join(dir, "egress.yaml")
	const config = `
listen: 127.0.0.1:0
admin: 127.0.0.1:0
network_key_file: network.key
content_key_file: content.key
sites: [{hosts: www.example.com, origins: "https://origin.example.com"}]`
	if err := errors.Join(iecdn.CreateKeys(dir), os.WriteFile(file, []byte(config), 0o600)); err != nil {
		panic(err)
	}
	egress, err := iecdn.Start(iecdn.Options{Role: iecdn.Egress, ConfigFile: file, Log: io.Discard})
	if err != nil {
		panic(err)
	}
	defer egress.Close()
	fmt.Println(egress.Ready(), egress.Reload())
	// Output: <nil> <nil>
}
