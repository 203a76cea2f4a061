package scene

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iecdn/iecdn/transport"
)

// FreeAddr returns a loopback address that is free on TCP and UDP. It lies
// below the ports that the kernel hands out, so it stays free across a restart.
func FreeAddr(t testing.TB) string {
	t.Helper()
	for range 100 {
		port := 18000 + rand.IntN(14000)
		if !reserve(t, port) {
			continue
		}
		address := fmt.Sprint("127.0.0.1:", port)
		if tcp, udp, err := transport.ListenBoth(address); err == nil {
			Must(t, errors.Join(tcp.Close(), udp.Close()))
			return address
		}
	}
	t.Fatal("no free port")
	return ""
}

// reserve keeps a port from being handed out again while the test runs, also by another package's tests.
func reserve(t testing.TB, port int) bool {
	path := filepath.Join(os.TempDir(), fmt.Sprint("iecdn-test-port-", port))
	claim, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return false
	}
	t.Cleanup(func() { _ = os.Remove(path) })
	return claim.Close() == nil
}

// Write puts text into a file of dir, and returns its path.
func Write(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// PublicDir returns a temporary directory that servers can still use after
// they have dropped their privileges.
func PublicDir(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	Must(t, errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o777)))
	return dir
}

// Shared returns the path of a file in the folder of public data beside the
// checkout, and skips the test without it.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(t), "..", "shared", name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("needs the public file %s", name)
	}
	return path
}

// Root returns the top of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("no go.mod above the test")
	return ""
}

// Examples returns the code blocks of one language in a page of the project.
func Examples(t testing.TB, page, language string) (blocks []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(Root(t), page))
	Must(t, err)
	for _, rest := range strings.Split(string(text), "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		blocks = append(blocks, block)
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s example", page, language)
	}
	return blocks
}

// Process is a program that the test has started, in a process group of its own.
type Process struct {
	Log *Log
	t   testing.TB
	pid int
	// err is valid once done is closed.
	done chan struct{}
	err  error
}

// Spawn starts a program in dir. It is killed when the test ends.
func Spawn(t testing.TB, dir, program string, args ...string) *Process {
	t.Helper()
	p := &Process{
		t: t, Log: NewLog(t, fmt.Sprintf("%s %.60s", program, strings.Join(args, " "))), done: make(chan struct{}),
	}
	cmd := exec.Command(Need(t, program), args...)
	cmd.Dir = dir
	cmd.Stdout = p.Log
	cmd.Stderr = p.Log
	cmd.WaitDelay = time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	Must(t, cmd.Start())
	p.pid = cmd.Process.Pid
	go func() {
		p.err = cmd.Wait()
		close(p.done)
	}()
	t.Cleanup(p.Kill)
	return p
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.pid }

// Signal signals the process, and its children.
func (p *Process) Signal(signal syscall.Signal) {
	select {
	case <-p.done:
	default:
		_ = syscall.Kill(-p.pid, signal) // it may have just ended
	}
}

// Kill ends the process without warning.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Stop sends SIGTERM, and checks for a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	Must(p.t, p.Wait())
}

// Wait returns how the process ended.
func (p *Process) Wait() error {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(5 * Patience):
		p.t.Fatal("the process did not end")
	}
	return p.err
}

// Reload sends SIGHUP, and waits until the log has one more line about a reload.
func (p *Process) Reload() {
	p.t.Helper()
	before := strings.Count(p.Log.String(), `"reload`)
	p.Signal(syscall.SIGHUP)
	Eventually(p.t, "the reload", func() bool { return strings.Count(p.Log.String(), `"reload`) > before })
}

// Run runs a program to its end, checks that it succeeded, and returns its output.
func Run(t testing.TB, dir, program string, args ...string) string {
	t.Helper()
	p := Spawn(t, dir, program, args...)
	Must(t, p.Wait())
	return p.Log.String()
}

// Fails is Run for a program that must fail.
func Fails(t testing.TB, dir, program string, args ...string) string {
	t.Helper()
	p := Spawn(t, dir, program, args...)
	if p.Wait() == nil {
		t.Errorf("%s %q succeeded", program, args)
	}
	return p.Log.String()
}
