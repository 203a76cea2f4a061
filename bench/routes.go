//go:build linux

package main

import (
	"fmt"

	"github.com/iecdn/iecdn/internal/base/units"
)

// manyRoutes loads a path that none of 200 routes is for, so that each is tried.
func manyRoutes(l *lab) error {
	site := "role: up\nsites:\n  - hosts: '*'\n    origins: http://" + l.origin.addr + "\n"
	routes := "    routes:\n"
	for i := range 50 {
		routes += fmt.Sprintf(`      - {regex: '^/(en|de)/shop%[1]d/.*\.(?i:png|jpe?g)$', bypass: true}
      - {exact: /page%[1]d.html, answer: 410}
      - {path: /section%[1]d/, when: {header: X-Plan}, bypass: true}
      - {path: "*.type%[1]d", bypass: true}
`, i)
	}
	start := func(name, config string) *server {
		return l.upWith(name, "--routers", "0", "--config", l.write(l.prepare("config"), "up.yaml", config))
	}
	return l.duel(
		"hits behind 200 routes",
		workloadOf(4*units.KiB),
		0.85,
		start("IECDN", site+routes),
		start("no routes", site),
	)
}

// spareCopies compares misses in a pool of two routers that have a link for spare copies, and in one without.
func spareCopies(l *lab) error {
	w := allNew(object{size: 32 * units.KiB})
	restore := l.nginxOrigin(w.objects...)
	pool := func(name string, linked bool) *server {
		egress := l.node("egress", false)
		first := l.node("router", false, "cache: 2GiB", "neighbours: "+egress.addr)
		neighbours := egress.addr
		if linked {
			neighbours += ", " + first.addr
		}
		second := l.node("router", false, "cache: 2GiB", "neighbours: ["+neighbours+"]")
		ingress := l.node("ingress", false, "neighbours: ["+first.addr+", "+second.addr+"]")
		ingress.name = name
		return ingress
	}
	with, without := pool("IECDN", true), pool("no spare copies", false)
	restore()
	return l.duel("misses with spare copies", w, 0.95, with, without)
}
