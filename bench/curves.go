//go:build linux

package main

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
)

// shape is a way to run IECDN, and nginx in the like shape.
type shape struct {
	name       string
	ours, peer func() *server
	// These are the least ratios.
	mix, misses float64
}

func (l *lab) rolesShape() shape {
	return shape{"separate roles", func() *server { return l.roles() }, l.nginxTiers, 1.5, 0.9}
}

func (l *lab) nodeShape() shape {
	return shape{"one node", func() *server { return l.nodes(1) }, l.nginxForMisses, 1.2, 1}
}

// roles starts an ingress, a router and an egress as three processes.
func (l *lab) roles(ingressLines ...string) *server {
	egress := l.node("egress", false)
	router := l.node("router", false, "neighbours: "+egress.addr)
	ingress := l.node("ingress", false, append(ingressLines, "neighbours: "+router.addr)...)
	ingress.name, ingress.parts = "IECDN", []*server{router, egress}
	l.awaitRoutes(ingress)
	return ingress
}

// nodes starts a tier, and returns its first node.
func (l *lab) nodes(count int) *server {
	var peers []string
	for range count {
		peers = append(peers, l.freeAddr())
	}
	var all []*server
	for _, peer := range peers {
		lines := []string{"peer_listen: " + peer}
		if count > 1 {
			lines = append(lines, "data_dir: data", "disk: 0", "peers: ["+strings.Join(peers, ", ")+"]")
		}
		all = append(all, l.node("node", false, lines...))
	}
	all[0].name, all[0].parts = "IECDN", all[1:]
	for _, s := range all {
		l.awaitRoutes(s)
	}
	return all[0]
}

func (l *lab) awaitRoutes(s *server) {
	for try := 0; l.err == nil; try++ {
		err := exec.Command(l.binary, "ready", "--admin", s.admin).Run()
		if err == nil {
			return
		}
		if try == 200 {
			l.err = errors.Join(fmt.Errorf("%s is not ready: %s", s.name, s.log()), err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// versus starts both contenders of a shape before an nginx that serves some objects.
func (l *lab) versus(s shape, objects ...object) (ours, peer *server) {
	defer l.nginxOrigin(objects...)()
	return s.ours(), s.peer()
}

func theMix(l *lab) error {
	three := shape{name: "three nodes", ours: func() *server { return l.nodes(3) }, peer: l.nginxTier, mix: 1.3}
	for _, s := range []shape{l.rolesShape(), l.nodeShape(), three} {
		w := workload{connections: 32, objects: l.drawMix(), newShare: 0.4}
		ours, peer := l.versus(s, w.objects...)
		if err := l.duel("the mix, "+s.name, w, s.mix, ours, peer); err != nil {
			return err
		}
	}
	return nil
}

// curve loads one pair of servers with each size in turn. The large ones come first, and fill the caches.
func (l *lab) curve(work string, s shape, least func(units.Size) float64, of func(object) workload) error {
	defer l.stopAll()
	var workloads []workload
	var objects []object
	for _, size := range l.drawSizes() {
		for _, kind := range []content{randomBytes, html} {
			w := of(object{size: size, kind: kind})
			workloads, objects = append(workloads, w), append(objects, w.objects[0])
		}
	}
	ours, peer := l.versus(s, objects...)
	for _, w := range workloads {
		results, err := l.load(w, ours, peer)
		if err != nil {
			return err
		}
		reportRates(fmt.Sprint(work, ", ", s.name, ", ", w), results[0], results[1], least(w.objects[0].size))
	}
	return nil
}

func allNew(o object) workload { return workload{connections: 32, objects: []object{o}, newShare: 1} }

func (l *lab) missCurve(s shape) error {
	return l.curve("misses", s, func(units.Size) float64 { return s.misses }, allNew)
}

func routerHits(l *lab) error {
	s := l.rolesShape()
	s.ours = func() *server { return l.roles("cache: 0") }
	least := func(size units.Size) float64 { return map[bool]float64{false: 1.2, true: 2}[size >= 2*units.MiB] }
	return l.curve("router hits", s, least, func(o object) workload {
		w := workload{connections: 32}
		for i := range min(256, 64*units.MiB/o.size) {
			o.query = fmt.Sprint("copy", int(i))
			w.objects = append(w.objects, o)
		}
		return w
	})
}

// missesAfterAStart starts both anew for each run, so that they work with empty caches and memory that is untouched.
func missesAfterAStart(l *lab) error {
	w := allNew(object{size: 256 * units.KiB})
	var ours, theirs series
	for run := range l.runs {
		first, second := l.versus(l.rolesShape(), w.objects...)
		results := []*loaded{{server: first}, {server: second}}
		for _, result := range results {
			if err := errors.Join(l.err, l.wrk(result, w, run)); err != nil {
				return err
			}
		}
		ours, theirs = append(ours, results[0].rate...), append(theirs, results[1].rate...)
		l.stopAll()
	}
	compare(fmt.Sprint("misses just after a start, ", w), "a second", ours, "nginx before nginx", theirs,
		target{least: 0.9})
	return nil
}

func uncached(l *lab) error {
	for size, least := range map[units.Size]float64{4 * units.KiB: 0.7, 2 * units.MiB: 1} {
		w := workloadOf(size)
		w.objects, w.newShare, w.prefix = w.objects[:1], 1, "private"
		s := shape{ours: func() *server { return l.up("IECDN", "--routers", "1") }, peer: l.nginxTiers}
		ours, peer := l.versus(s, w.objects...)
		if err := l.duel("uncached exchanges", w, least, ours, peer); err != nil {
			return err
		}
	}
	return nil
}
