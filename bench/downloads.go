//go:build linux

package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
)

func coldObject(l *lab) error {
	const size = 256 * units.MiB
	servers := []*server{l.up("IECDN"), l.nginxSlice()}
	var fetched series
	speeds, err := l.interleave(2, func(i, run int) (float64, error) {
		before := l.origin.sent.Load()
		figure, err := speed(servers[i], object{size: size, seed: run, slow: true})
		if i == 0 {
			fetched = append(fetched, float64(l.origin.sent.Load()-before)/float64(size))
		}
		return figure, err
	})
	if err == nil {
		compare("cold 256MiB from a slow origin", "MB/s", speeds[0], servers[1].name, speeds[1], target{least: 4})
		report("its origin bytes", fmt.Sprintf("%.0f MiB", 256*fetched.median()), "the object", fetched,
			target{most: 1.1})
	}
	return err
}

func firstByte(l *lab) error {
	servers := []*server{l.up("IECDN"), l.nginx()}
	times, err := l.interleave(2, func(i, run int) (float64, error) {
		var samples series
		for sample := range 5 {
			took, err := fetch(servers[i], object{size: 256 * units.MiB, seed: 100 + 5*run + sample, slow: true}, 1)
			samples = append(samples, took.firstByte.Seconds()*1000)
			if err != nil {
				return 0, err
			}
			time.Sleep(1500 * time.Millisecond) // the abandoned fill must not weigh on the next
		}
		return samples.median(), nil
	})
	if err == nil {
		compare("cold first byte from that origin", "ms", times[0], "nginx", times[1], target{most: 1.05})
	}
	return err
}

func wideLink(loss float64) shaper.Shape {
	return shaper.Shape{Delay: 25 * time.Millisecond, Rate: 100e6 / 8, Loss: loss}
}

// warmRouters starts n routers that each hold o, and returns them and the config line of their NRS.
func (l *lab) warmRouters(n int, o object) (routers []*server, nrs string) {
	nrs = "nrs: " + l.node("nrs", false).addr
	egress := l.node("egress", false, nrs)
	for range n {
		router := l.node("router", l.isolated, nrs, "transport: tls", "strategy: {placement: lce}",
			"neighbours: "+egress.addr)
		loader := l.node("ingress", false, nrs, "cache: 0", "transport: tls", "neighbours: "+router.addr)
		if l.err == nil {
			_, l.err = fetch(loader, o, o.size)
		}
		routers = append(routers, router)
	}
	return routers, nrs
}

func threeReplicas(l *lab) error {
	o := object{size: 256 * units.MiB}
	routers, nrs := l.warmRouters(3, o)
	var links []string
	for _, router := range routers {
		link, err := shaper.Listen(router.addr, wideLink(0))
		if err != nil {
			return err
		}
		defer link.Close()
		links = append(links, link.Addr())
	}
	var ingresses []*server
	for _, n := range []int{3, 1} {
		ingresses = append(ingresses, l.node("ingress", false, nrs, "cache: 0", "transport: "+l.transport,
			"neighbours: ["+strings.Join(links[:n], ", ")+"]"))
	}
	time.Sleep(time.Second) // for the links to be measured
	sent := l.origin.sent.Load()
	speeds, err := l.interleave(2, func(i, _ int) (float64, error) { return speed(ingresses[i], o) })
	if l.origin.sent.Load() != sent {
		err = errors.New("the routers were not warm")
	}
	if err != nil {
		return err
	}
	compare("warm 256MiB from three routers", "MB/s", speeds[0], "one router", speeds[1], target{least: 2.5})
	return nil
}

func objectSize(l *lab) error {
	var peaks [2]series
	speeds, err := l.interleave(2, func(i, run int) (float64, error) {
		defer l.stopAll()
		s := l.up("IECDN", "--cache", "64MiB", "--router-cache", "64MiB", "--egress-cache", "64MiB")
		if l.err != nil {
			return 0, l.err
		}
		figure, err := speed(s, object{size: []units.Size{5 * units.GiB, 500 * units.MiB}[i], seed: run})
		_, peak := s.usage()
		peaks[i] = append(peaks[i], float64(peak/units.MiB))
		return figure, err
	})
	if err == nil {
		compare("cold 5GiB through caches of 64MiB", "MB/s", speeds[0], "500MiB", speeds[1], target{})
		compare("its peak memory", "MiB", peaks[0], "500MiB", peaks[1], target{most: 1.1})
	}
	return err
}
