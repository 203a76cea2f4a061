//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
)

const (
	sickHost   = "sick.test"
	sicknesses = 4
	// The healthy site has so many objects, of sizes from 1 KiB to 8 MiB, which is more than the pool holds.
	trialObjects = 500
	editions     = 8
)

// trialOrigin is that of a healthy site, and that of one which is well, silent, stalling or overloaded in turn.
type trialOrigin struct {
	healthy, sick *httptest.Server
	sickness      atomic.Int32
	// editions are served under one ETag, so that only a purge brings the next.
	editions [editions]atomic.Int64
}

func trialObject(number int) object {
	return object{size: units.Size(1024 * math.Pow(8192, float64(number)/trialObjects)), seed: number}
}

func newTrialOrigin() *trialOrigin {
	o, files := new(trialOrigin), new(origin)
	o.healthy = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var number int
		if _, err := fmt.Sscanf(r.URL.Path, "/edition/%d", &number); err != nil {
			files.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Cache-Control", "max-age=86400")
		w.Header().Set("ETag", `"same"`)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(fmt.Sprint(o.editions[number].Load())))
	}))
	o.sick = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch o.sickness.Load() {
		case 0:
			files.ServeHTTP(w, r)
		case 1:
			<-r.Context().Done()
		case 2:
			w.Header().Set("Cache-Control", "max-age=60")
			w.Header().Set("Content-Length", fmt.Sprint(8<<20))
			_, _ = w.Write(make([]byte, 100<<10))
			<-r.Context().Done()
		default:
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	return o
}

func (o *trialOrigin) close() {
	o.healthy.Close()
	o.sick.Close()
}

// trialLoad is checked downloads and purges.
type trialLoad struct {
	*fleet
	stop    context.CancelFunc
	clients sync.WaitGroup
	faults  atomic.Pointer[[]string]
	// confirmed are the editions whose purges have succeeded.
	confirmed       [editions]atomic.Int64
	purges, refused atomic.Int64

	mu       sync.Mutex
	seconds  series
	failures []error
}

func (f *fleet) startLoad(seed uint64) *trialLoad {
	ctx, stop := context.WithCancel(context.Background())
	t := &trialLoad{fleet: f, stop: stop}
	t.faults.Store(new([]string))
	type step func(*member, *rand.Rand) error
	steps := append(slices.Repeat([]step{t.download}, 6), t.readEdition, t.purge, t.askSickSite)
	for i, step := range steps {
		random := rand.New(rand.NewPCG(seed, uint64(i+1)))
		t.clients.Go(func() {
			for env.Sleep(ctx, 100*time.Millisecond) {
				ingress := f.members[fmt.Sprint("ingress", 1+random.IntN(2))]
				if ingress.gate.TryRLock() {
					t.note(step(ingress, random))
					ingress.gate.RUnlock()
				}
			}
		})
	}
	return t
}

func (t *trialLoad) note(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		t.failures = append(t.failures,
			fmt.Errorf("%s, during %q: %w", time.Now().Format(time.TimeOnly), *t.faults.Load(), err))
	}
}

func (t *trialLoad) download(ingress *member, random *rand.Rand) error {
	o := trialObject(random.IntN(trialObjects))
	took, err := fetch(ingress.server, o, o.size)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.seconds = append(t.seconds, took.whole.Seconds())
	return err
}

func call(method, url, host, body string, timeout time.Duration) (status int, reply string, err error) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	req.Host, req.Close = host, true
	resp, err := (&http.Client{Timeout: timeout}).Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text), err
}

func (t *trialLoad) readEdition(ingress *member, random *rand.Rand) error {
	number := random.IntN(editions)
	least := t.confirmed[number].Load()
	status, text, err := call("GET", fmt.Sprint(ingress.url(), "/edition/", number), host, "", time.Minute)
	if got, _ := strconv.ParseInt(text, 10, 64); err == nil && (status != 200 || got < least) {
		return fmt.Errorf("%s gave status %d and %q after the purge for edition %d", ingress.name, status, text, least)
	}
	return err
}

// purge may fail, as long as it says so.
func (t *trialLoad) purge(ingress *member, random *rand.Rand) error {
	number := random.IntN(editions)
	next := t.origin.editions[number].Add(1)
	body := fmt.Sprintf(`{"urls": ["http://%s/edition/%d"]}`, host, number)
	if status, _, _ := call("POST", "http://"+ingress.admin+"/purge", "localhost", body, 3*time.Second); status != 200 {
		t.refused.Add(1)
		return nil
	}
	t.purges.Add(1)
	t.confirmed[number].Store(next)
	return nil
}

// askSickSite only piles requests up.
func (t *trialLoad) askSickSite(ingress *member, random *rand.Rand) error {
	url := fmt.Sprint(ingress.url(), trialObject(random.IntN(trialObjects/2)).path(), "?", random.Uint64())
	t.clients.Go(func() { _, _, _ = call("GET", url, sickHost, "", 5*time.Second) })
	return nil
}

func (t *trialLoad) finish(work string) error {
	t.stop()
	t.clients.Wait()
	slices.Sort(t.seconds)
	fmt.Printf("| %s | %d downloads: median %.3f s, p99 %.2f s, longest %.2f s; "+
		"%d purges done, %d not confirmed | | | %d wrong, lost or failed |\n",
		work, len(t.seconds), t.seconds.median(), t.seconds[len(t.seconds)*99/100], slices.Max(t.seconds),
		t.purges.Load(), t.refused.Load(), len(t.failures))
	return errors.Join(t.failures[:min(len(t.failures), 20)]...)
}
