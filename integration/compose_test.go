package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/ops/demo"
	"github.com/iecdn/iecdn/internal/ops/status"
	"github.com/iecdn/iecdn/internal/scene"
)

// composed is a copy of the demo, running in containers.
type composed struct {
	t       *testing.T
	dir     string
	command []string
	fronts  []*scene.Client // two ingresses, and two edges
}

func (c *composed) run(args ...string) string {
	return scene.Run(c.t, c.dir, c.command[0], slices.Concat(c.command[1:], []string{"-p", "iecdn-test"}, args)...)
}

// try runs a command against the admin port, and reports whether it succeeded.
// Docker accepts connections on a published port before the node behind it does.
func (c *composed) try(args ...string) (output string, succeeded bool) {
	args = append(args, "--admin", "127.0.0.1:9081", "--token-file", "deploy/demo/admin.token")
	p := scene.Spawn(c.t, c.dir, "iecdn", args...)
	succeeded = p.Wait() == nil
	return p.Log.String(), succeeded
}

// purge waits until a purge reaches all five gateways and edges.
func (c *composed) purge(tag string) {
	c.t.Helper()
	scene.Eventually(c.t, "all gateways follow the purge log", func() bool {
		output, succeeded := c.try("purge", "--tag", tag)
		return succeeded && strings.Contains(output, "5 node(s)")
	})
}

func (c *composed) view(what string, holds func(status.Network) bool) (view status.Network) {
	c.t.Helper()
	scene.Eventually(c.t, what, func() bool {
		view = status.Network{}
		output, succeeded := c.try("status", "--json")
		if !succeeded {
			return false
		}
		scene.Must(c.t, json.Unmarshal([]byte(output), &view))
		return holds(view)
	})
	return view
}

func well(nodes int) func(status.Network) bool {
	return func(v status.Network) bool { return len(v.Nodes) == nodes && len(v.Problems) == 0 }
}

func startComposed(t *testing.T) *composed {
	scene.Long(t)
	if exec.Command(scene.Need(t, "docker"), "info").Run() != nil {
		scene.Lacks(t, "a running Docker daemon")
	}
	c := &composed{t: t, dir: scene.PublicDir(t), command: []string{"docker", "compose"}}
	if exec.Command("docker", "compose", "version").Run() != nil {
		c.command = []string{scene.Need(t, "docker-compose")}
	}
	scene.Run(t, scene.Root(t), "sh", "deploy/image-offline.sh")
	scene.Run(t, scene.Root(t), "cp", "-R", "compose.yaml", "deploy", c.dir)
	t.Cleanup(func() { c.run("down", "--volumes", "--timeout", "1") })
	c.run("up", "-d", "--scale", "traffic=0")
	for _, port := range []string{"8081", "8082", "8091", "8092"} {
		c.fronts = append(c.fronts, scene.NewClient(t, "127.0.0.1:"+port))
	}
	c.view("all nine nodes", well(9))
	return c
}

func TestComposeDemo(t *testing.T) {
	t.Parallel()
	c := startComposed(t)
	// A purge succeeds only when every gateway follows the log, which a copy needs in order to be trusted.
	c.purge("none")
	want := scene.Bytes("large", demo.LargeSize)
	c.fronts[0].Get("/large.bin").HasBody(want)
	c.fronts[1].Get("/large.bin").HasBody(want).CameFrom("router")
	received := 2 * len(want)
	for i := range 120 {
		received += len(c.fronts[i%4].Get(fmt.Sprintf("/clips/%d.bin", i%15)).Is(200).Data)
	}
	sent, err := strconv.ParseFloat(strings.TrimSpace(string(c.fronts[0].Get("/sent").Data)), 64)
	scene.Must(t, err)
	offload := 100 - 100*sent/float64(received)
	view := c.view(
		"the origin's own offload",
		func(v status.Network) bool { return math.Abs(v.Hour.Offload-offload) <= 1 },
	)
	t.Logf("offload %.2f, by the origin's count %.2f", view.Hour.Offload, offload)

	c.run("up", "-d", "--no-recreate", "--scale", "router=4")
	c.view("the visitors", func(v status.Network) bool { return v.Hour.Requests > 130 })
	view = c.view("the fourth router", well(10))
	scene.Eventually(t, "four equal shares", func() bool {
		output, _ := c.try("status", "--json")
		return strings.Count(output, `"share":0.25`) == 4
	})
	scene.Eventually(t, "every node is healthy", func() bool { return strings.Count(c.run("ps"), "(healthy)") == 10 })
	c.moveToIdentities(view.Nodes)

	router := view.Nodes[len(view.Nodes)-1].Name
	began := time.Now()
	scene.Run(t, "", "docker", "stop", strings.TrimPrefix(string(router), "router-"))
	c.view("the stopped router", complains(string(router)+" has stopped"))
	t.Log("a stopped router is named after", time.Since(began))
}

// moveToIdentities reloads one container at a time, twice, while clients download.
func (c *composed) moveToIdentities(nodes []status.Node) {
	t, configs := c.t, filepath.Join(c.dir, "deploy/demo")
	scene.Run(t, configs, "iecdn", "keygen", "--authority")
	for _, n := range nodes {
		scene.Run(
			t,
			configs,
			"iecdn",
			"keygen",
			"--issue",
			string(n.Name),
			"--role",
			string(n.Role),
			"--storage",
			"512MiB",
		)
		scene.Must(t, os.Chmod(filepath.Join(configs, string(n.Name)+".identity"), 0o644))
	}
	containers := strings.Fields(
		c.run("ps", "-q", "nrs", "egress", "router", "ingress-1", "ingress-2", "edge-1", "edge-2"),
	)
	defer c.download()()
	for round, anonymous := range []bool{true, false} {
		for _, role := range []string{"nrs", "egress", "router", "ingress", "edge"} {
			text, err := os.ReadFile(filepath.Join(scene.Root(t), "deploy/demo", role+".yaml"))
			scene.Must(t, err)
			scene.Write(
				t,
				configs,
				role+".yaml",
				fmt.Sprint(
					string(text),
					"identity_file: '{name}.identity'\nauthority_file: authority.pem\nallow_anonymous: ",
					anonymous,
				),
			)
		}
		for _, id := range containers {
			scene.Run(t, "", "docker", "kill", "--signal", "HUP", id)
			scene.Eventually(
				t,
				"the reload",
				func() bool { return strings.Count(scene.Run(t, "", "docker", "logs", id), `"reloaded"`) > round },
			)
		}
		c.view("all are well", well(len(nodes)))
		c.purge("demo")
	}
}

func (c *composed) download() (end func()) {
	ctx, stop := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			path := fmt.Sprintf("/clips/%d.bin", i%9)
			resp, err := c.fronts[i%4].Try(c.t.Context(), "GET", fmt.Sprint(path, "?", i%500), nil)
			var body []byte
			if err == nil {
				body, err = io.ReadAll(resp.Body)
				_ = resp.Body.Close()
			}
			if err != nil || !slices.Equal(body, scene.Bytes(path, 16*KiB<<(i%9))) {
				c.t.Errorf("download %d failed after %d bytes: %v", i, len(body), err)
				return
			}
		}
	})
	return func() {
		stop()
		wg.Wait()
	}
}
