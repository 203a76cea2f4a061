//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/units"
)

// workload is connections that each ask for objects of one size, at random.
type workload struct {
	size                 units.Size
	connections, objects int
}

func workloadOf(size units.Size) workload {
	if size >= units.MiB {
		return workload{size, 32, 192}
	}
	return workload{size, 64, 1024}
}

const wrkScript = `
local requests = {}
function init() for i = 1, %d do requests[i] = wrk.format("GET", "/%d/" .. i .. "/false") end end
function request() return requests[math.random(#requests)] end
function done(s, latency)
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
		for seed := 1; seed <= 2*w.objects && l.err == nil; seed++ {
			_, l.err = fetch(s, object{size: w.size, seed: seed%w.objects + 1}, w.size)
		}
	}
	script := l.write(servers[0], "load.lua", fmt.Sprintf(wrkScript, w.objects, w.size))
	_, err = l.interleave(len(servers), func(i, _ int) (float64, error) { return 0, l.wrk(results[i], w, script) })
	return results, err
}

// wrk does not look at bodies, so another client checks some during the load.
func (l *lab) wrk(c *loaded, w workload, script string) error {
	ctx, stop := context.WithCancel(context.Background())
	checked := make(chan error)
	go func() {
		var err error
		for err == nil && env.Sleep(ctx, 100*time.Millisecond) {
			_, err = fetch(c.server, object{size: w.size, seed: 1 + rand.IntN(w.objects)}, w.size)
		}
		checked <- err
	}()
	before, _ := c.usage()
	sent := l.origin.sent.Load()
	out, err := exec.Command("wrk", "-t1", fmt.Sprint("-c", w.connections), fmt.Sprint("-d", l.seconds), "--timeout=30", "-H", "Host: "+host, "-s", script, "http://"+c.addr).Output()
	after, _ := c.usage()
	if stop(); l.origin.sent.Load() != sent {
		err = errors.Join(err, fmt.Errorf("it asked the origin for %d bytes", l.origin.sent.Load()-sent))
	}
	var requests, bytes, micros, p99, failed float64
	_, result, _ := strings.Cut(string(out), "RESULT")
	_, other := fmt.Sscan(result, &requests, &bytes, &micros, &p99, &failed)
	if err = errors.Join(err, other, <-checked); err != nil || failed > 0 || bytes < requests*float64(w.size) {
		return errors.Join(fmt.Errorf("wrk against %s: %s%s", c.name, out, c.log()), err)
	}
	c.rate, c.p99, c.cpu = append(c.rate, requests/micros*1e6), append(c.p99, p99/1000), append(c.cpu, (after-before).Seconds()/bytes*1e9)
	return nil
}

func ingressHits(l *lab) error {
	for _, size := range []units.Size{4 * units.KiB, 128 * units.KiB, 2 * units.MiB} {
		results, err := l.load(workloadOf(size), l.up("IECDN", "--cache", "1GiB", "--routers", "0", "--egress-cache", "0"), l.nginx(), l.varnish())
		if err != nil {
			return err
		}
		ours, faster, slower := results[0], results[1], results[2]
		if slower.rate.median() > faster.rate.median() {
			faster, slower = slower, faster
		}
		report(fmt.Sprint("ingress hits, ", size), ours.String(), fmt.Sprintf("%s: %s (%s: %s)", faster.name, faster, slower.name, slower), ours.rate.over(faster.rate), target{least: 1})
		compare("their p99", "ms", ours.p99, faster.name, faster.p99, target{most: 1.5})
		l.stopAll()
	}
	return nil
}

func routerHits(l *lab) error {
	for _, c := range []struct {
		size  units.Size
		least [2]float64
	}{{4 * units.KiB, [2]float64{1.2, 1.2}}, {2 * units.MiB, [2]float64{2, 0.8}}} {
		face := func(name string) *server {
			return l.up(name, "--cache", "0", "--routers", "1", "--router-cache", "1GiB", "--egress-cache", "0", "--transport", strings.ToLower(name))
		}
		results, err := l.load(workloadOf(c.size), face("TLS"), face("QUIC"), l.nginxTiers())
		if err != nil {
			return err
		}
		for i, ours := range results[:2] {
			peer := results[2]
			report(fmt.Sprintf("router hits, %s, %s", c.size, ours.name), fmt.Sprintf("%s, p99 %.3g ms", ours, ours.p99.median()),
				fmt.Sprintf("%s: %s, p99 %.3g ms", peer.name, peer, peer.p99.median()), ours.rate.over(peer.rate), target{least: c.least[i]})
		}
		l.stopAll()
	}
	return nil
}
