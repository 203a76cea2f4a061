//go:build linux

package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/transport"
)

// lab is the origin, a scratch directory, and the servers that are running.
type lab struct {
	runs, seconds       int
	binary              string
	transport, profiles string
	isolated            bool
	seed                uint64
	trial               time.Duration
	// A curve has so many points, or only one size.
	points int
	size   units.Size

	dir     string
	origin  *origin
	servers []*server
	ports   int
	row     string
	// err is the first failure to start a server. Later steps then do nothing.
	err error
}

func (l *lab) open() (err error) {
	// nginx's cache is in memory too, like those of the others.
	l.dir, err = os.MkdirTemp("/dev/shm", "iecdn-bench")
	if err != nil {
		return err
	}
	l.origin, err = startOrigin()
	if err != nil {
		return err
	}
	l.origin.video.dir = l.dir
	if l.binary == "" {
		l.binary = filepath.Join(os.TempDir(), filepath.Base(l.dir)) // /dev/shm may not run programs
		build := exec.Command("go", "build", "-o", l.binary, "github.com/iecdn/iecdn/cmd/iecdn")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
	}
	return errors.Join(os.Chmod(l.dir, 0o755), exec.Command(l.binary, "keygen", "--dir", l.dir).Run())
}

func (l *lab) close() {
	l.stopAll()
	_ = os.RemoveAll(l.dir)
	_ = os.Remove(filepath.Join(os.TempDir(), filepath.Base(l.dir)))
}

func (l *lab) stopAll() {
	for _, s := range l.servers {
		_ = syscall.Kill(-s.cmd.Process.Pid, syscall.SIGKILL)
		_ = s.cmd.Wait()
		_ = os.RemoveAll(s.dir)
	}
	l.servers = nil
}

func (l *lab) freeAddr() string {
	for {
		l.ports++
		address := fmt.Sprint("127.0.0.1:", 15000+l.ports%2000)
		if tcp, udp, err := transport.ListenBoth(address); err == nil && errors.Join(tcp.Close(), udp.Close()) == nil {
			return address
		}
	}
}

// server is one contender: a process and its children.
type server struct {
	name, addr, dir string
	// admin is empty for peers.
	admin  string
	secure bool
	cmd    *exec.Cmd
	// parts are further processes of the same contender.
	parts []*server
	// filledFor is the seconds for which its caches have been filled.
	filledFor int
}

func (l *lab) prepare(name string) *server {
	s := &server{name: name, addr: l.freeAddr()}
	s.dir = filepath.Join(l.dir, strconv.Itoa(l.ports))
	l.err = errors.Join(l.err, os.Mkdir(s.dir, 0o777), os.Chmod(s.dir, 0o777))
	return s
}

func (l *lab) write(s *server, name, text string) string {
	path := filepath.Join(s.dir, name)
	l.err = errors.Join(l.err, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// start runs a server, and waits until it listens.
func (l *lab) start(s *server, program string, args ...string) *server {
	if l.err != nil {
		return s
	}
	log, err := os.Create(filepath.Join(s.dir, "log"))
	l.err = err
	if err != nil {
		return s
	}
	defer log.Close()
	s.cmd = exec.Command(program, args...)
	s.cmd.Env = append(os.Environ(), "IECDN_LOG_ACCESS=off", "IECDN_LOG_LEVEL=warn")
	s.cmd.Stderr = log
	if l.profiles != "" {
		s.cmd.Env = append(s.cmd.Env, "IECDN_PPROF=true")
	}
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	l.err = s.cmd.Start()
	if l.err != nil {
		return s
	}
	l.servers = append(l.servers, s)
	l.awaitListener(s)
	return s
}

func (l *lab) awaitListener(s *server) {
	for range 500 {
		if conn, err := net.Dial("tcp", s.addr); err == nil && conn.Close() == nil {
			return
		}
		time.Sleep(20 * time.Millisecond)
	}
	l.err = fmt.Errorf("%s did not start: %s", s.name, s.log())
	l.stopAll()
}

func (s *server) log() []byte {
	text, _ := os.ReadFile(filepath.Join(s.dir, "log")) // it only explains another error
	return text[max(0, len(text)-4096):]
}

// usage returns the CPU time and the summed peak resident memory of the server's processes.
func (s *server) usage() (cpu time.Duration, peak units.Size) {
	const tick = 10 * time.Millisecond
	for _, part := range s.parts {
		partCPU, partPeak := part.usage()
		cpu, peak = cpu+partCPU, peak+partPeak
	}
	for queue := []string{strconv.Itoa(s.cmd.Process.Pid)}; len(queue) > 0; queue = queue[1:] {
		read := func(name string) string {
			b, _ := os.ReadFile(filepath.Join("/proc", queue[0], name)) // it may have ended
			return string(b)
		}
		var user, system time.Duration
		var kib units.Size
		_, stat, _ := strings.Cut(read("stat"), ") ")
		if fields := strings.Fields(stat); len(fields) > 12 {
			_, _ = fmt.Sscan(fields[11]+" "+fields[12], &user, &system)
		}
		_, status, _ := strings.Cut(read("status"), "VmHWM:")
		_, _ = fmt.Sscan(status, &kib)
		cpu, peak = cpu+(user+system)*tick, peak+kib*units.KiB
		queue = append(queue, strings.Fields(read("task/"+queue[0]+"/children"))...)
	}
	return cpu, peak
}
