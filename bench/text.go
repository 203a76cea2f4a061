//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
)

func pageOfText() object { return object{size: 150 * units.KiB, kind: html} }

// textOverALink shows that text crosses compressed where the link is the bottleneck.
func textOverALink(l *lab) error {
	text := pageOfText()
	noise := object{size: text.size}
	restore := l.nginxOrigin(text, noise)
	router := l.node("router", false, "neighbours: "+l.node("egress", false).addr)
	link, err := shaper.Listen(router.addr, wideLink(0))
	if err != nil {
		return err
	}
	defer link.Close()
	ingress := l.node("ingress", false, "neighbours: "+link.Addr())
	restore()
	l.awaitRoutes(ingress)
	results := []*loaded{{server: ingress}, {server: ingress}}
	_, err = l.interleave(2, func(i, run int) (float64, error) {
		return 0, l.wrk(results[i], allNew([]object{text, noise}[i]), run)
	})
	if err == nil {
		compare("misses of text over 100 Mbit/s", "a second", results[0].rate, "random bytes", results[1].rate,
			target{least: 2})
	}
	return err
}

// textInThePool measures how much text a router holds in each byte of its storage.
func textInThePool(l *lab) error {
	const copies = 4096
	text := pageOfText()
	for _, c := range []struct {
		work    string
		clients int
	}{{"by one client", 1}, {"by a flood", 32}} {
		restore := l.nginxOrigin(text)
		router := l.node("router", false, "cache: 2GiB", "neighbours: "+l.node("egress", false).addr)
		ingress := l.node("ingress", false, "cache: 0", "neighbours: "+router.addr)
		restore()
		l.awaitRoutes(ingress)
		l.err = errors.Join(l.err, fetchCopies(ingress, text, copies, c.clients))
		stored, err := storage(router)
		if err := errors.Join(l.err, err); err != nil {
			return err
		}
		fetched := float64(copies * text.size / units.MiB)
		compare("text that is fetched "+c.work, "MiB", series{fetched}, "its storage", series{stored}, target{})
		l.stopAll()
	}
	return nil
}

// fetchCopies asks for an object under so many URLs. It checks only lengths, so as to leave the cores to the server.
func fetchCopies(s *server, o object, copies, clients int) error {
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: clients}}
	defer client.CloseIdleConnections()
	errs := make([]error, clients)
	var wg sync.WaitGroup
	for first := range clients {
		wg.Go(func() {
			for i := first; i < copies && errs[first] == nil; i += clients {
				errs[first] = discard(client, fmt.Sprint(s.url(), o.path(), "?", i), o.size)
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

func discard(client *http.Client, url string, size units.Size) error {
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if n, err := io.Copy(io.Discard, resp.Body); err != nil || n != int64(size) {
		return errors.Join(fmt.Errorf("%s has %d bytes", url, n), err)
	}
	return nil
}

// storage returns the MiB that a router holds.
func storage(router *server) (float64, error) {
	_, metrics, err := call("GET", "http://"+router.admin+"/metrics", "", "", 0)
	if err != nil {
		return 0, err
	}
	_, line, _ := strings.Cut(metrics, "\niecdn_cache_used_bytes{")
	_, figure, _ := strings.Cut(line, "} ")
	var used float64
	_, err = fmt.Sscan(figure, &used)
	return used / float64(units.MiB), err
}
