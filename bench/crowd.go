//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
)

const (
	idleClients = 10_000
	slowClients = 1_000
	// slowBytes is what a slow client reads each second.
	slowBytes = 16 << 10
	// crowdBudget is the three caches and response_memory of the row.
	crowdBudget = (64 + 512 + 64 + 256) * units.MiB
)

// idleAndSlowClients times a fast client alone, and then among a crowd. All
// read from the router: the objects are far more than the ingress can cache.
func idleAndSlowClients(l *lab) error {
	const objects, size = 14, 32 * units.MiB
	s := l.up("IECDN", "--cache", "64MiB", "--routers", "1", "--router-cache", "512MiB", "--egress-cache", "64MiB")
	fast := func() (float64, error) {
		began := time.Now()
		for seed := range objects {
			if _, err := fetch(s, object{size: size, seed: seed}, size); err != nil {
				return 0, err
			}
		}
		return objects * float64(size) / 1e6 / time.Since(began).Seconds(), nil
	}
	if l.err == nil {
		_, l.err = fast()
	}
	speeds, err := l.interleave(2, func(i, _ int) (float64, error) {
		if i == 1 {
			time.Sleep(time.Second) // for the crowd to be gone
			return fast()
		}
		leave, err := gather(s, func(client int) object { return object{size: size, seed: client % objects} })
		var figure float64
		if err == nil {
			figure, err = fast()
		}
		return figure, errors.Join(err, leave())
	})
	if err == nil {
		_, peak := s.usage()
		compare("a fast client among 10,000 idle and 1,000 slow ones", "MB/s", speeds[0], "alone", speeds[1],
			target{least: 0.8})
		compare("peak memory meanwhile", "MiB", series{float64(peak / units.MiB)}, "the budgets",
			series{float64(crowdBudget / units.MiB)}, target{most: 1.3})
	}
	return err
}

// gather connects the crowd. Leave reports whether any slow client was refused or cut off.
func gather(s *server, objectOf func(client int) object) (leave func() error, err error) {
	ctx, stop := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	var failed atomic.Int64
	leave = func() error {
		stop()
		wg.Wait()
		if failed.Load() > 0 {
			return fmt.Errorf("%d slow clients were refused or cut off", failed.Load())
		}
		return nil
	}
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 64<<10)
		})
	}}
	for i := range idleClients + slowClients {
		conn, err := dialer.Dial("tcp", s.addr)
		if err != nil {
			return leave, err
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		o := object{size: 100}
		if i >= idleClients {
			o = objectOf(i)
			time.Sleep(2 * time.Millisecond)
		}
		_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", o.path(), host) // the read sees a failure
		if i < idleClients {
			_, _ = conn.Read(make([]byte, 1024))
			continue
		}
		wg.Go(func() {
			for piece := make([]byte, slowBytes); env.Sleep(ctx, time.Second); {
				_, err := io.ReadFull(conn, piece)
				if ctx.Err() == nil && (err != nil || bytes.HasPrefix(piece, []byte("HTTP/1.1 5"))) {
					failed.Add(1)
					return
				}
			}
		})
	}
	time.Sleep(5 * time.Second) // for the slow clients' sockets to fill
	return leave, nil
}
