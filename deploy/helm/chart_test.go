// Package helm tests the chart, and the compose file of three nodes. It is a module of its own, to keep its libraries out of the product.
package helm

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"helm.sh/helm/v4/pkg/chart/common"
	"helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/chart/v2/loader"
	"helm.sh/helm/v4/pkg/engine"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"sigs.k8s.io/yaml"
)

const demo = `config: {cache: 64MiB, disk: 1GiB, sites: [{hosts: "*", origins: "http://origin:8000"}]}` + "\n"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func render(t *testing.T, values string) (documents []string, err error) {
	chart, err := loader.Load("iecdn")
	must(t, err)
	given, err := common.ReadValues([]byte(values))
	must(t, err)
	all, err := util.ToRenderValues(chart, given, common.ReleaseOptions{Name: "cdn", Namespace: "web"}, nil)
	must(t, err)
	files, err := engine.Render(chart, all)
	for _, text := range files {
		documents = append(documents, strings.Split(text, "\n---\n")...)
	}
	return documents, err
}

// objects decodes those of one kind strictly.
func objects[Object any](t *testing.T, documents []string, kind string, count int) (found []Object) {
	t.Helper()
	for _, text := range documents {
		if strings.Contains(text, "\nkind: "+kind+"\n") {
			var object Object
			must(t, yaml.UnmarshalStrict([]byte(text), &object))
			found = append(found, object)
		}
	}
	if len(found) != count {
		t.Fatalf("%d objects of kind %s, want %d", len(found), kind, count)
	}
	return found
}

func TestChartDecodesStrictly(t *testing.T) {
	const others = "replicas: 5\nservice: {httpsPort: 443}\nserviceMonitor: {enabled: true}\nstorage: {className: fast}\n" +
		"tolerations: [{key: cache, operator: Exists}]"
	for monitors, values := range []string{demo, demo + others} {
		documents, err := render(t, values)
		must(t, err)
		nodes := objects[apps.StatefulSet](t, documents, "StatefulSet", 1)[0]
		config := objects[core.ConfigMap](t, documents, "ConfigMap", 1)[0].Data["node.yaml"]
		objects[policy.PodDisruptionBudget](t, documents, "PodDisruptionBudget", 1)
		objects[map[string]json.RawMessage](t, documents, "ServiceMonitor", monitors)
		isPeers := func(s core.Service) bool { return s.Name == nodes.Spec.ServiceName && s.Spec.ClusterIP == "None" }
		if !slices.ContainsFunc(objects[core.Service](t, documents, "Service", 2), isPeers) {
			t.Error("the nodes have no headless service")
		}
		for _, line := range []string{"peers: cdn-peers.web.svc.cluster.local", fmt.Sprint("expect_peers: ", *nodes.Spec.Replicas)} {
			if !strings.Contains(config, line) {
				t.Errorf("%q is missing in:\n%s", line, config)
			}
		}
	}
	for values, want := range map[string]string{"": "set config.sites", "config: {sites: [{}], admin: x}": "sets config.admin itself"} {
		if _, err := render(t, values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", values, err, want)
		}
	}
}

func run(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// balancerImage holds this machine's HAProxy, so that nothing is pulled.
const balancerImage = `program=$(PATH=$PATH:/usr/sbin command -v haproxy)
tar -ch "$program" $(ldd "$program" | grep -o '/[^ ]*') | docker import -c 'ENV PATH=/usr/sbin:/usr/local/sbin' - iecdn-test-haproxy`

func TestNodesRunBehindHAProxy(t *testing.T) {
	if exec.Command("sh", "-ec", "docker info; PATH=$PATH:/usr/sbin command -v haproxy").Run() != nil {
		if os.Getenv("CI") != "" {
			t.Fatal("CI must provide Docker and HAProxy")
		}
		t.Skip("needs Docker and HAProxy")
	}
	run(t, "..", "sh image-offline.sh\n"+balancerImage)
	documents, err := render(t, demo)
	must(t, err)
	rendered := objects[core.ConfigMap](t, documents, "ConfigMap", 1)[0].Data["node.yaml"]
	t.Run("as they come, and scaled", func(t *testing.T) {
		compose := copyOfCompose(t, "peers")
		compose("up -d")
		awaitTier(t, 3)
		compose("up -d --no-recreate --scale node=5")
		awaitTier(t, 5)
	})
	t.Run("with the chart's config", func(t *testing.T) {
		t.Setenv("IECDN_CHART_CONFIG", rendered)
		compose := copyOfCompose(t, "cdn-peers.web.svc.cluster.local")
		compose(`run --rm keys && printf %s "$IECDN_CHART_CONFIG" >node.yaml && ` +
			`cp admin.token "$(docker volume inspect -f '{{.Mountpoint}}' iecdn-test-nodes_keys)"`)
		compose("up -d")
		awaitTier(t, 3)
	})
}

func copyOfCompose(t *testing.T, peers string) (compose func(arguments string)) {
	dir := filepath.Join(t.TempDir(), "deploy", "nodes")
	must(t, os.CopyFS(dir, os.DirFS("../nodes")))
	command := "docker-compose"
	if exec.Command("docker", "compose", "version").Run() == nil {
		command = "docker compose"
	}
	compose = func(arguments string) {
		run(
			t,
			dir,
			fmt.Sprintf(
				"HAPROXY_IMAGE=iecdn-test-haproxy PEERS=%s %s -p iecdn-test-nodes %s",
				peers,
				command,
				arguments,
			),
		)
	}
	t.Cleanup(func() { compose("down --volumes --timeout 1") })
	return compose
}

func call(method, url, body string) (resp *http.Response, text string) {
	token, _ := os.ReadFile("../nodes/admin.token") // the call then fails
	req, _ := http.NewRequest(method, url, strings.NewReader(body))
	if method == "POST" {
		req.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	}
	req.Close = true
	resp, err := (&http.Client{Timeout: 20 * time.Second}).Do(req)
	if err != nil {
		return new(http.Response), err.Error()
	}
	defer resp.Body.Close()
	read, _ := io.ReadAll(resp.Body) // the caller looks at what has come
	return resp, string(read)
}

// awaitTier waits until a purge reaches so many nodes, and checks that they then fetch an object once.
func awaitTier(t *testing.T, nodes int) {
	t.Helper()
	const clip = "http://127.0.0.1:8070/clips/1.bin"
	var purged struct{ Applied []string }
	timeout, look := time.After(90*time.Second), time.Tick(200*time.Millisecond)
	for served := false; len(purged.Applied) != nodes || !served; {
		resp, _ := call("GET", clip, "") //nolint:bodyclose // by call
		served = resp.StatusCode == http.StatusOK
		_, text := call("POST", "http://127.0.0.1:9070/purge", `{"urls": ["`+clip+`"]}`) //nolint:bodyclose // by call
		_ = json.Unmarshal([]byte(text), &purged)                                        // else it has not reached them
		select {
		case <-look:
		case <-timeout:
			t.Fatalf("no purge has reached %d nodes: %s", nodes, text)
		}
	}
	for i := range 2 * nodes {
		resp, text := call("GET", clip, "") //nolint:bodyclose // by call
		if status := resp.Header.Get(
			"Cache-Status",
		); resp.StatusCode != http.StatusOK ||
			strings.Contains(status, "; hit") != (i > 0) {
			t.Errorf("request %d: status %d, %q, %.80q", i, resp.StatusCode, status, text)
		}
	}
}
