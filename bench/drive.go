//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
)

func (s *server) url() string {
	if s.secure {
		return "https://" + s.addr
	}
	return "http://" + s.addr
}

// drive runs the load generator, and returns its output with a line such as wrkResult prints.
func (l *lab) drive(s *server, w workload, run int) ([]byte, error) {
	connections := fmt.Sprint("-c", w.connections)
	duration := fmt.Sprint(l.seconds)
	if !w.http2 {
		return exec.Command("wrk", "-t1", connections, "-d", duration, "--timeout=30", "-H", "Host: "+host, "-s",
			l.write(s, "load.lua", w.script(run)), s.url()).Output()
	}
	var urls strings.Builder
	for _, o := range w.objects {
		urls.WriteString(s.url() + o.path() + "\n")
	}
	list := l.write(s, "urls", urls.String())
	out, err := exec.Command("h2load", "-c16", "-m4", "-D", duration, "-H", ":authority: "+host, "-i", list).Output()
	found := regexp.MustCompile(`(?s)protocol: h2.*(?:^| )(\d+) succeeded, (\d+) failed.*traffic: \S+ \((\d+)\)`).
		FindSubmatch(out)
	if found == nil {
		return out, errors.Join(errors.New("h2load gave no result"), err)
	}
	return fmt.Appendf(out, "RESULT %s %s %d 0 %s", found[1], found[3], l.seconds*1e6, found[2]), err
}

// profile records the CPU of one run, if that was asked for.
func (l *lab) profile(s *server, w workload) (wait func()) {
	if l.profiles == "" || s.admin == "" {
		return func() {}
	}
	var wg sync.WaitGroup
	for i, s := range append([]*server{s}, s.parts...) {
		wg.Go(func() {
			resp, err := http.Get(fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", s.admin, l.seconds))
			if err == nil {
				defer resp.Body.Close()
				profile, _ := io.ReadAll(resp.Body) // pprof refuses one that is cut short
				err = os.WriteFile(filepath.Join(l.profiles, fmt.Sprint(l.row, "-", w, "-", i, ".pprof")), profile,
					0o644)
			}
			if err != nil {
				fmt.Fprintln(os.Stderr, "bench: no profile:", err)
			}
		})
	}
	return wg.Wait
}
