// Package integration tests the whole system through real sockets.
package integration

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"

	"go.uber.org/goleak"

	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

const (
	KiB = scene.KiB
	MiB = scene.MiB
	GiB = scene.GiB
	C   = scene.C
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(withBinary{m}) }

// withBinary runs the tests with a fresh build of iecdn on the PATH.
type withBinary struct{ *testing.M }

func (m withBinary) Run() int {
	// Most tests wait for the network, so more of them than there are cores can run at once.
	if err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))); err != nil {
		panic(err)
	}
	flag.Parse()
	if testing.Short() {
		return m.M.Run()
	}
	dir, err := os.MkdirTemp("", "iecdn-test")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	if out, err := exec.Command("go", "build", "-o", dir, "../cmd/iecdn").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v: %s", err, out))
	}
	if err := os.Setenv("PATH", dir+":"+os.Getenv("PATH")); err != nil {
		panic(err)
	}
	return m.M.Run()
}

// slow skips a test of whole processes in the short run, which the race detector makes.
func slow(t *testing.T) {
	if testing.Short() {
		t.Skip("runs other processes, or takes long")
	}
}

// lengthy skips a test that takes a second or more in the short run, unless that is the race detector's.
func lengthy(t *testing.T) {
	info, _ := debug.ReadBuildInfo()
	if testing.Short() && !slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("takes a second or more")
	}
}

// simple starts an origin, and an ingress, a router and an egress before it.
func simple(t *testing.T, adjust ...scene.Adjust) (*scene.Origin, *scene.Network) {
	t.Helper()
	origin := scene.NewOrigin(t)
	return origin, scene.Simple(t, origin.URL, adjust...)
}

func overTLS(c *config.Config) { c.Transport = "tls" }

// everywhere has each router on the way keep and register a copy.
func everywhere(c *config.Config) { c.Strategy = c.Strategy.Classic() }

func fullChunks(c *config.Config) { c.ChunkSize = 2 * MiB }

func span(first, last int) string { return fmt.Sprintf("Range: bytes=%d-%d", first, last) }

// gate holds an origin's handlers until the test opens it.
type gate chan struct{}

func (g gate) open() { close(g) }

func (g gate) wait(r *http.Request) {
	select {
	case <-g:
	case <-r.Context().Done():
	}
}

// hangUp cuts the origin's connection in the middle of a response.
func hangUp() { panic(http.ErrAbortHandler) }
