//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
)

// workload is connections that each ask for one of some objects, at random.
type workload struct {
	connections int
	objects     []object
	// newShare of the requests get a query that makes them a new URL, and that starts with prefix.
	newShare float64
	prefix   string
	http2    bool
}

func workloadOf(size units.Size) workload {
	w, count := workload{connections: 64}, 1024
	if size >= units.MiB {
		w.connections, count = 32, 192
	}
	for seed := range count {
		w.objects = append(w.objects, object{size: size, seed: seed + 1})
	}
	return w
}

func (w workload) String() string {
	switch first := w.objects[0]; {
	case first.size != w.objects[len(w.objects)-1].size:
		return "all sizes"
	case first.kind == html:
		return fmt.Sprint(first.size, " of ", first.kind)
	default:
		return first.size.String()
	}
}

// script has wrk send the requests of one run.
func (w workload) script(run int) string {
	var targets []string
	for _, o := range w.objects {
		targets = append(targets, strconv.Quote(strings.TrimSuffix(o.path()+"?"+o.query, "?")))
	}
	return fmt.Sprintf(`
local targets, requests, count = {%s}, {}, 0
function init() for i = 1, #targets do requests[i] = wrk.format("GET", targets[i]) end end
function request()
  local i = math.random(#targets)
  if math.random() >= %g then return requests[i] end
  count = count + 1
  return wrk.format("GET", targets[i] .. "?%s%d-" .. count)
end
`, strings.Join(targets, ","), w.newShare, w.prefix, run) + wrkResult
}

const wrkResult = `function done(s, latency)
  local e = s.errors
  print("RESULT", s.requests, s.bytes, s.duration, latency:percentile(99), e.connect + e.read + e.write + e.status)
end`

// loaded is what one contender did in each run.
type loaded struct {
	*server
	rate, p99, cpu series
}

func (c *loaded) String() string {
	_, peak := c.usage()
	return fmt.Sprintf("%.0f/s, %.2f CPU-s/GB, %d MiB", c.rate.median(), c.cpu.median(), peak/units.MiB)
}

// load warms the servers, and runs wrk against each in turn.
func (l *lab) load(w workload, servers ...*server) (results []*loaded, err error) {
	for _, s := range servers {
		results = append(results, &loaded{server: s})
		for i := 0; i < 2*len(w.objects) && w.newShare < 1 && l.err == nil; i++ {
			o := w.objects[i%len(w.objects)]
			_, l.err = fetch(s, o, o.size)
		}
		if w.newShare > 0 && l.err == nil {
			l.err = l.fill(s, w)
		}
	}
	_, err = l.interleave(len(servers), func(i, run int) (float64, error) {
		defer l.profile(servers[i], w)()
		return 0, l.wrk(results[i], w, run)
	})
	return results, err
}

// fill loads a server with new objects. The first time, that goes on until its caches are full, as they mostly are.
func (l *lab) fill(s *server, w workload) error {
	const fillSeconds = 8
	for run := -1; ; run-- {
		if _, err := l.drive(s, w, run); err != nil {
			return err
		}
		s.filledFor += l.seconds
		if s.filledFor >= fillSeconds || s.admin == "" || w.prefix != "" {
			return nil
		}
	}
}

// wrk does not look at bodies, so another client checks some during the load.
func (l *lab) wrk(c *loaded, w workload, run int) error {
	ctx, stop := context.WithCancel(context.Background())
	checked := make(chan error)
	go func() {
		var err error
		for err == nil && env.Sleep(ctx, 250*time.Millisecond) {
			o := w.objects[rand.IntN(len(w.objects))]
			if rand.Float64() < w.newShare {
				o.query = fmt.Sprint(w.prefix, rand.Uint64())
			}
			_, err = fetch(c.server, o, o.size)
		}
		checked <- err
	}()
	before, _ := c.usage()
	sent := l.origin.sent.Load()
	out, err := l.drive(c.server, w, run)
	after, _ := c.usage()
	stop()
	if l.origin.sent.Load() != sent {
		err = errors.Join(err, fmt.Errorf("it asked the origin for %d bytes", l.origin.sent.Load()-sent))
	}
	var requests, bytes, micros, p99, failed float64
	_, result, _ := strings.Cut(string(out), "RESULT")
	_, other := fmt.Sscan(result, &requests, &bytes, &micros, &p99, &failed)
	err = errors.Join(err, other, <-checked)
	least := slices.MinFunc(w.objects, func(a, b object) int { return cmp.Compare(a.size, b.size) }).size
	if err != nil || failed > 0 || bytes < requests*float64(least) {
		return errors.Join(fmt.Errorf("wrk against %s: %s%s", c.name, out, c.log()), err)
	}
	c.rate = append(c.rate, requests/micros*1e6)
	c.p99 = append(c.p99, p99/1000)
	c.cpu = append(c.cpu, (after-before).Seconds()/bytes*1e9)
	return nil
}

func ingressHits(l *lab) error {
	for _, size := range []units.Size{4 * units.KiB, 128 * units.KiB, 2 * units.MiB} {
		ingress := l.up("IECDN", "--cache", "1GiB", "--routers", "0", "--egress-cache", "0")
		results, err := l.load(workloadOf(size), ingress, l.nginx(), l.varnish())
		if err != nil {
			return err
		}
		ours, faster := results[0], results[1]
		if results[2].rate.median() > faster.rate.median() {
			faster = results[2]
		}
		reportRates(fmt.Sprint("ingress hits, ", size), ours, faster, 1.1)
		compare("their p99", "ms", ours.p99, faster.name, faster.p99, target{most: 1.5})
		l.stopAll()
	}
	return nil
}

func reportRates(work string, ours, peer *loaded, least float64) {
	report(work, ours.String(), fmt.Sprintf("%s: %s", peer.name, peer), ours.rate.over(peer.rate), target{least: least})
}

// duel loads two servers, reports their ratio, and stops all servers.
func (l *lab) duel(work string, w workload, least float64, ours, peer *server) error {
	defer l.stopAll()
	results, err := l.load(w, ours, peer)
	if err == nil {
		reportRates(fmt.Sprint(work, ", ", w), results[0], results[1], least)
	}
	return err
}

func diskHits(l *lab) error {
	for _, size := range []units.Size{4 * units.KiB, 128 * units.KiB} {
		egress := l.node("egress", false, "cache: 0")
		ours := l.node("ingress", false, "cache: 0", "data_dir: data", "disk: 1GiB", "neighbours: "+egress.addr)
		if err := l.duel("hits from disk", workloadOf(size), 1, ours, l.nginx()); err != nil {
			return err
		}
	}
	return nil
}

func edgeHits(l *lab) error {
	for _, version := range []string{"HTTP/1.1", "HTTP/2"} {
		address := l.freeAddr()
		ours := l.up("IECDN", "--routers", "0", "--edge", address)
		ours.addr, ours.secure = address, true
		l.awaitListener(ours)
		w := workloadOf(16 * units.KiB)
		w.http2 = version == "HTTP/2"
		if err := l.duel("edge hits over HTTPS, "+version, w, 1, ours, l.nginxSecure()); err != nil {
			return err
		}
	}
	return nil
}
