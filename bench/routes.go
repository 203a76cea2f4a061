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
	return l.duel("hits behind 200 routes", workloadOf(4*units.KiB), 0.85, start("IECDN", site+routes),
		start("no routes", site))
}
