//go:build linux

package main

import "github.com/iecdn/iecdn/internal/base/units"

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
