//go:build linux

package main

import (
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
)

// roundTrips times a small object over a long link, first cold and then from the router.
func roundTrips(l *lab) error {
	const roundTrip = 100 * time.Millisecond
	egress := l.node("egress", false)
	router := l.node("router", false, "neighbours: "+egress.addr)
	link, err := shaper.Listen(router.addr, shaper.Shape{Delay: roundTrip / 2})
	if err != nil {
		return err
	}
	defer link.Close()
	ingress := l.node("ingress", false, "cache: 0", "transport: "+l.transport, "neighbours: "+link.Addr())
	time.Sleep(time.Second) // for the link to be measured
	for _, work := range []string{"cold", "from a router"} {
		var ours, links series
		for run := range l.runs {
			o := object{size: 200 * units.KiB, seed: run}
			began := time.Now()
			if _, err := fetch(ingress, o, o.size); err != nil {
				return err
			}
			ours = append(ours, time.Since(began).Seconds()*1000)
			links = append(links, roundTrip.Seconds()*1000)
		}
		compare("200KiB over a long link, "+work, "ms", ours, "a round trip", links, target{most: 1.3})
	}
	return l.err
}
