//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
)

// workload is connections that each ask for objects of one size, at random.
type workload struct {
	size                 units.Size
	connections, objects int
	// query, if not empty, makes each request a new URL for object 1.
	query string
	http2 bool
}

func workloadOf(size units.Size) workload {
	if size >= units.MiB {
		return workload{size: size, connections: 32, objects: 192}
	}
	return workload{size: size, connections: 64, objects: 1024}
}

const wrkScript = `
local requests = {}
function init() for i = 1, %d do requests[i] = wrk.format("GET", "/%d/" .. i .. "/false") end end
function request() return requests[math.random(#requests)] end
` + wrkResult

const wrkNewURLs = `
local count = 0
function request() count = count + 1; return wrk.format("GET", "/%d/1/false?%s%d-" .. count) end
` + wrkResult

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
		for seed := 1; seed <= 2*w.objects && w.query == "" && l.err == nil; seed++ {
			_, l.err = fetch(s, object{size: w.size, seed: seed%w.objects + 1}, w.size)
		}
	}
	// Until the caches are full, as they mostly are.
	for i := 0; i < len(servers) && w.query == "new" && l.err == nil; i++ {
		script := l.write(servers[0], "load.lua", fmt.Sprintf(wrkNewURLs, w.size, w.query, -1))
		_, l.err = l.drive(servers[i], w, script)
	}
	_, err = l.interleave(len(servers), func(i, run int) (float64, error) {
		script := fmt.Sprintf(wrkScript, w.objects, w.size)
		if w.query != "" {
			script = fmt.Sprintf(wrkNewURLs, w.size, w.query, run)
		}
		defer l.profile(servers[i], w)()
		return 0, l.wrk(results[i], w, l.write(servers[0], "load.lua", script))
	})
	return results, err
}

// wrk does not look at bodies, so another client checks some during the load.
func (l *lab) wrk(c *loaded, w workload, script string) error {
	ctx, stop := context.WithCancel(context.Background())
	checked := make(chan error)
	go func() {
		var err error
		for err == nil && env.Sleep(ctx, 100*time.Millisecond) {
			o := object{size: w.size, seed: 1 + rand.IntN(w.objects)}
			if w.query != "" {
				o = object{size: w.size, seed: 1, query: fmt.Sprint(w.query, rand.Uint64())}
			}
			_, err = fetch(c.server, o, w.size)
		}
		checked <- err
	}()
	before, _ := c.usage()
	sent := l.origin.sent.Load()
	out, err := l.drive(c.server, w, script)
	after, _ := c.usage()
	stop()
	if l.origin.sent.Load() != sent {
		err = errors.Join(err, fmt.Errorf("it asked the origin for %d bytes", l.origin.sent.Load()-sent))
	}
	var requests, bytes, micros, p99, failed float64
	_, result, _ := strings.Cut(string(out), "RESULT")
	_, other := fmt.Sscan(result, &requests, &bytes, &micros, &p99, &failed)
	err = errors.Join(err, other, <-checked)
	if err != nil || failed > 0 || bytes < requests*float64(w.size) {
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
		reportRates(fmt.Sprint(work, ", ", w.size), results[0], results[1], least)
	}
	return err
}

// goal is the least ratio for objects of one size.
type goal struct {
	size  units.Size
	least float64
}

func routerHits(l *lab) error {
	for _, g := range []goal{{4 * units.KiB, 1.2}, {2 * units.MiB, 2}} {
		ours := l.up("IECDN", "--cache", "0", "--routers", "1", "--router-cache", "1GiB", "--egress-cache", "0")
		if err := l.duel("router hits", workloadOf(g.size), g.least, ours, l.nginxTiers()); err != nil {
			return err
		}
	}
	return nil
}

func misses(l *lab) error {
	return l.newURLs("misses", "new", goal{4 * units.KiB, 0.8}, goal{256 * units.KiB, 0.8})
}

func uncached(l *lab) error {
	return l.newURLs("uncached exchanges", "private", goal{4 * units.KiB, 0.7}, goal{2 * units.MiB, 1})
}

func (l *lab) newURLs(work, query string, goals ...goal) error {
	for _, g := range goals {
		w := workloadOf(g.size)
		w.query = query
		restore := l.nginxOrigin(g.size)
		ours := l.up("IECDN", "--routers", "1")
		peer := l.nginxTiers()
		restore()
		if err := l.duel(work, w, g.least, ours, peer); err != nil {
			return err
		}
	}
	return nil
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
