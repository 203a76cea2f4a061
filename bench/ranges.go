//go:build linux

package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
)

// reading is a part of an object, asked for in ranges of one size.
type reading struct{ from, length, each units.Size }

// read returns the seconds that a reading takes, and checks each byte.
func read(client *http.Client, s *server, o object, r reading) (float64, error) {
	began := time.Now()
	got, want := make([]byte, 64<<10), make([]byte, 64<<10)
	for at := r.from; at < r.from+r.length; at += r.each {
		req, err := http.NewRequest(http.MethodGet, s.url()+o.path(), nil)
		if err != nil {
			return 0, err
		}
		req.Host = host
		if r.each < o.size {
			req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", at, at+r.each-1))
		}
		resp, err := client.Do(req)
		if err != nil {
			return 0, err
		}
		same := resp.StatusCode/100 == 2
		for done := units.Size(0); same && done < r.each; done += units.Size(len(got)) {
			_, err = io.ReadFull(resp.Body, got)
			_, _ = o.content().ReadAt(want, int64(at+done))
			same = err == nil && bytes.Equal(got, want)
		}
		_ = resp.Body.Close()
		if !same {
			return 0, errors.Join(fmt.Errorf("%s gave status %d or wrong bytes", s.name, resp.StatusCode), err)
		}
	}
	return time.Since(began).Seconds(), nil
}

func newClient() *http.Client {
	return &http.Client{Timeout: 5 * time.Minute, Transport: &http.Transport{DisableCompression: true}}
}

func successiveRanges(l *lab) error {
	const length = 64 * units.MiB
	client, seed := newClient(), 0
	for _, r := range []reading{
		{0, length, 512 * units.KiB}, {0, length, 4 * units.MiB},
		{37 * units.MiB, length, units.MiB}, {64 * units.MiB, length, 2 * units.MiB},
	} {
		ours := l.up("IECDN")
		servers := []*server{ours, ours, l.nginxSlice()}
		times, err := l.interleave(3, func(i, _ int) (float64, error) {
			seed++
			own := r
			if i == 1 {
				own.each = length
			}
			return read(client, servers[i], object{size: r.from + length, seed: seed, slow: true}, own)
		})
		if err != nil {
			return err
		}
		work := fmt.Sprintf("cold 64MiB from %s on, in ranges of %s", r.from, r.each)
		compare(work, "s", times[0], "one request", times[1], target{most: 1.3})
		compare("the same", "s", times[0], servers[2].name, times[2], target{})
		l.stopAll()
	}
	return nil
}

// slicing is the edge of docs/edges.md before a parent.
func (l *lab) slicing(parent *server) *server {
	return l.nginxWith(l.prepare(parent.name), `upstream parent { server `+parent.addr+`; keepalive 64; }
  server { listen LISTEN; location / { slice 2m; proxy_set_header Range $slice_range; proxy_set_header Connection "";
    proxy_cache_key $uri$slice_range; proxy_cache cache; proxy_pass http://parent; } }`)
}

func slicingEdge(l *lab) error {
	speeds, err := l.interleave(2, func(i, run int) (float64, error) {
		defer l.stopAll()
		start := []func() *server{func() *server { return l.up("IECDN") }, l.nginxSlice}[i]
		edge := l.slicing(start())
		if l.err != nil {
			return 0, l.err
		}
		return speed(edge, object{size: 256 * units.MiB, seed: run, slow: true})
	})
	if err == nil {
		compare("cold 256MiB through an nginx edge with slice", "MB/s", speeds[0], "nginx", speeds[1], target{least: 5})
	}
	return err
}

// originBytes returns the MiB that the origin sends because of some work, also after that has ended.
func (l *lab) originBytes(work func() error) (float64, error) {
	before := l.origin.sent.Load()
	err := work()
	for seen := int64(-1); seen != l.origin.sent.Load(); time.Sleep(1500 * time.Millisecond) {
		seen = l.origin.sent.Load()
	}
	return float64(l.origin.sent.Load()-before) / float64(units.MiB), err
}

// bounded reports a count beside nginx's, as a share of the most that it may be.
func bounded(work, unit string, counts []series, most float64) {
	ratios := counts[0].over(slices.Repeat(series{most}, len(counts[0])))
	theirs := fmt.Sprintf("at most %g; nginx: %.4g", most, counts[1].median())
	report(work, fmt.Sprintf("%.4g %s", counts[0].median(), unit), theirs, ratios, target{most: 1})
}

func wastedGuesses(l *lab) error {
	client, servers := newClient(), []*server{l.up("IECDN"), l.nginxSlice()}
	for number, c := range []struct {
		work     string
		readings []reading
		most     float64
	}{
		{"origin bytes for a reader who leaves after 8MiB", []reading{{0, 8 * units.MiB, units.MiB}}, 24},
		{"the same for eight scattered ranges of 2MiB", scattered(40, 3, 17, 60, 9, 30, 52, 22), 16},
	} {
		sent, err := l.interleave(2, func(i, run int) (float64, error) {
			return l.originBytes(func() (err error) {
				for _, r := range c.readings {
					_, failed := read(client, servers[i],
						object{size: 128 * units.MiB, seed: 100*number + run, slow: true}, r)
					err = errors.Join(err, failed)
				}
				return err
			})
		})
		if err != nil {
			return err
		}
		bounded(c.work, "MiB", sent, c.most)
	}
	return wastedSegments(l, servers)
}

func scattered(chunks ...units.Size) (readings []reading) {
	const size = 2 * units.MiB
	for _, index := range chunks {
		readings = append(readings, reading{index * size, size, size})
	}
	return readings
}

// thousandReaders times misses among readers of successive ranges, who together take about 65 MB/s.
func thousandReaders(l *lab) error {
	const budgets = (64 + 256 + 64 + 256) * units.MiB
	var peaks series
	times, err := l.interleave(3, func(i, _ int) (float64, error) {
		defer l.stopAll()
		s := l.nginxSlice()
		if i < 2 {
			config := fmt.Sprintf("sites: [{hosts: '*', origins: 'http://%s', prefetch: %t}]", l.origin.addr, i == 0)
			s = l.upWith("IECDN", "--config", l.write(s, "up.yaml", config),
				"--cache", "64MiB", "--routers", "1", "--router-cache", "256MiB", "--egress-cache", "64MiB")
		}
		if l.err != nil {
			return 0, l.err
		}
		took, err := missAmongReaders(s)
		if _, peak := s.usage(); i == 0 {
			peaks = append(peaks, float64(peak/units.MiB))
		}
		return took, err
	})
	if err == nil {
		compare("a miss among 1,000 readers of ranges", "ms", times[0], "prefetch: false", times[1], target{most: 1.1})
		compare("the same", "ms", times[0], "nginx", times[2], target{})
		limit := slices.Repeat(series{float64(budgets / units.MiB)}, len(peaks))
		compare("peak memory meanwhile", "MiB", peaks, "the budgets", limit, target{most: 1.3})
	}
	return err
}

func missAmongReaders(s *server) (float64, error) {
	const readers, each, pause = 1000, 512 * units.KiB, 8 * time.Second
	ctx, leave := context.WithCancel(context.Background())
	failures := make([]error, readers)
	var wg sync.WaitGroup
	for reader := range readers {
		wg.Go(func() {
			client := newClient()
			defer client.CloseIdleConnections()
			o := object{size: units.GiB, seed: reader, slow: true}
			wait := pause * time.Duration(reader) / readers
			for at := 3 * each; failures[reader] == nil && env.Sleep(ctx, wait); at += each {
				_, failures[reader] = read(client, s, o, reading{at, each, each})
				wait = pause
			}
		})
	}
	time.Sleep(pause + time.Second) // for runs to form
	var samples series
	var err error
	for began := time.Now(); err == nil && time.Since(began) < pause; {
		var took timing
		took, err = fetch(s, object{size: 256 * units.KiB, seed: len(samples), slow: true}, 256*units.KiB)
		samples = append(samples, took.whole.Seconds()*1000)
	}
	leave()
	wg.Wait()
	return samples.median(), cmp.Or(append(failures, err)...)
}
