// Package model holds the whole product to the promises of its docs. One seed draws a shape, a site, an origin,
// clients and events. The product runs as real processes, and the model shares no code with it.
package model

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/scene"
	product "github.com/iecdn/iecdn/internal/web/site"
)

const (
	// Without IECDN_TEST_MODEL, so many stories are played.
	briefStories = 4
	// So many are played at once, since each mostly waits.
	storiesAtOnce = 4
)

func setting64(t *testing.T, name string, otherwise uint64) uint64 {
	number, err := strconv.ParseUint(cmp.Or(os.Getenv(name), fmt.Sprint(otherwise)), 10, 64)
	scene.Must(t, err)
	return number
}

func duration(t *testing.T, name, otherwise string) time.Duration {
	d, err := time.ParseDuration(cmp.Or(os.Getenv(name), otherwise))
	scene.Must(t, err)
	return d
}

func TestTheProductKeepsItsPromises(t *testing.T) {
	if testing.Short() {
		t.Skip("runs other processes")
	}
	binary := os.Getenv("IECDN_TEST_BINARY")
	if binary == "" {
		binary = filepath.Join(t.TempDir(), "iecdn")
		if out, err := exec.Command("go", "build", "-o", binary, "../../cmd/iecdn").CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	first, stories := setting64(t, "IECDN_TEST_SEED", 1), uint64(briefStories)
	if os.Getenv("IECDN_TEST_SEED") != "" {
		stories = 1
	}
	length, began := duration(t, "IECDN_TEST_MODEL", "0s"), time.Now()
	var played atomic.Uint64
	scene.Together(storiesAtOnce, func(int) {
		for n := played.Add(1); n <= stories || time.Since(began) < length; n = played.Add(1) {
			seed := first + n - 1
			t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { try(t, binary, seed) })
		}
	})
}

// try plays a seed's story, and shrinks it if it fails.
func try(t *testing.T, binary string, seed uint64) {
	s := draw(seed)
	breaches, dir := play(t, binary, s)
	// Other work may keep the machine so busy that nodes take each other for lost. That excuses no wrong response.
	isWrong := func(b breach) bool { return b.promise == faithful || b.promise == current }
	if len(breaches) > 0 && !slices.ContainsFunc(breaches, isWrong) {
		t.Logf("playing again after: %+v", breaches)
		scene.Must(t, os.RemoveAll(dir))
		breaches, dir = play(t, binary, s)
	}
	if len(breaches) == 0 {
		return
	}
	var told []string
	for _, b := range breaches {
		if which := fmt.Sprint(b.promise, b.step); !slices.Contains(told, which) {
			told = append(told, which)
			t.Errorf(
				"%s, step %d (%T): broken: %s: %s",
				time.Now().Format(time.TimeOnly),
				b.step,
				s.stepAt(b.step),
				b.promise,
				b.detail,
			)
		}
	}
	t.Logf(
		"IECDN_TEST_SEED=%d plays it again. Configs and logs are in %s. In short:\n%s",
		seed,
		dir,
		shrink(t, binary, s, breaches[0]),
	)
}

func (s story) stepAt(i int) step {
	if i < 0 || i >= len(s.steps) {
		return nil
	}
	return s.steps[i]
}

// shrink leaves out parts of a story for as long as it still breaks the same promise.
func shrink(t *testing.T, binary string, s story, first breach) story {
	deadline := time.Now().Add(duration(t, "IECDN_TEST_SHRINK", "2m"))
	for candidates := s.shorter(first.step); len(candidates) > 0 && time.Now().Before(deadline); {
		next := candidates[0]
		candidates = candidates[1:]
		breaches, dir := play(t, binary, next)
		scene.Must(t, os.RemoveAll(dir))
		if at := slices.IndexFunc(breaches, func(b breach) bool { return b.promise == first.promise }); at >= 0 {
			s, first = next, breaches[at]
			candidates = s.shorter(first.step)
		}
	}
	s.steps = s.steps[:min(first.step+1, len(s.steps))]
	return s
}

// play returns the promises that a story has broken and, if there are any, where its files are.
func play(t *testing.T, binary string, s story) (_ []breach, dir string) {
	dir, err := os.MkdirTemp("", "iecdn-model") //nolint:usetesting // it outlives a failure
	scene.Must(t, err)
	w := &world{t: t, site: s.site, origin: newOrigin(t, dir), step: -1}
	defer w.origin.close()
	w.oldest, w.changed, w.held = map[string]int{}, map[string]bool{}, map[string][]string{}
	w.network = startNetwork(t, binary, dir, s, w.origin.expand(s.site.text()))
	w.settle()
	// The second face of a link may come a retry after its first, and nothing announces it.
	time.Sleep(1200 * time.Millisecond)
	for _, n := range w.nodes {
		n.goroutines = n.metrics()["go_goroutines"]
	}
	for i, next := range s.steps {
		w.step = i
		w.play(next)
		if slices.ContainsFunc(w.breaches, func(b breach) bool { return b.promise == bounded || b.promise == rests }) {
			break // each further step would wait as long
		}
	}
	if len(w.breaches) == 0 {
		w.step = len(s.steps)
		w.rest()
	}
	w.close()
	if len(w.breaches) > 0 {
		w.saveLogs()
		return w.breaches, dir
	}
	scene.Must(t, os.RemoveAll(dir))
	return nil, ""
}

// TestEveryKeyIsDrawn makes each new key of a site, a route or a cache key join the model.
func TestEveryKeyIsDrawn(t *testing.T) {
	var drawn strings.Builder
	for seed := range uint64(500) {
		drawn.WriteString(draw(seed).site.text())
	}
	keys := 0
	for _, schema := range []reflect.Type{reflect.TypeFor[product.Route](), reflect.TypeFor[product.CacheKey]()} {
		for _, field := range reflect.VisibleFields(schema) {
			key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
			if key == "" || key == "-" {
				continue
			}
			keys++
			if !strings.Contains(drawn.String(), " "+key+":") && !strings.Contains(drawn.String(), "{"+key+":") {
				t.Errorf("no story has the key %q; add it to settings", key)
			}
		}
	}
	if keys < 50 {
		t.Errorf("only %d keys were found", keys)
	}
}
