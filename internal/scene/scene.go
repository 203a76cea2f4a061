// Package scene lets a test tell a story with real parts on real sockets: an
// origin, a network, and clients. Only tests import it.
package scene

import (
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"
)

// Sizes for tests. C is the chunk size of a scene's network.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
	C   = 128 * KiB
)

// Patience is how long a test waits for what must happen.
const Patience = 40 * time.Second

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Contains fails the test unless text holds each part.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in %.2000q", part, text)
		}
	}
}

// Eventually waits for a state that no event announces.
func Eventually(t testing.TB, what string, reached func() bool) {
	t.Helper()
	ticker := time.NewTicker(5 * time.Millisecond)
	timeout := time.After(Patience)
	defer ticker.Stop()
	for !reached() {
		select {
		case <-ticker.C:
		case <-timeout:
			t.Fatalf("never happened: %s", what)
		}
	}
}

// Await waits for an event.
func Await[T any](t testing.TB, what string, event <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-event:
	case <-time.After(Patience):
		t.Fatalf("never happened: %s", what)
	}
	return value
}

// Together runs n clients at once, and waits for them.
func Together(n int, client func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { client(i) })
	}
	wg.Wait()
}

// Lacks skips the test for want of something, or fails it when CI is set.
func Lacks(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must provide %s", what)
	}
	t.Skipf("needs %s", what)
}

// IsLong reports whether this is the long run, which .ci/run makes.
func IsLong() bool { return os.Getenv("IECDN_TEST_LONG") != "" && !testing.Short() }

// Long leaves a test to the long run.
func Long(t testing.TB) {
	t.Helper()
	if !IsLong() {
		t.Skip("takes long; set IECDN_TEST_LONG=1")
	}
}

// Need returns the path of a program that the test can't do without.
func Need(t testing.TB, program string) string {
	t.Helper()
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Lacks(t, program)
	return ""
}

// Listening waits until something accepts connections at address.
func Listening(t testing.TB, address string) {
	t.Helper()
	Eventually(t, "a listener at "+address, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
}

// Log collects output. It is safe for concurrent use.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

// NewLog returns a log whose end is shown if the test fails.
func NewLog(t testing.TB, name string) *Log {
	l := new(Log)
	t.Cleanup(func() {
		if text := l.String(); t.Failed() && text != "" {
			t.Logf("%s:\n%s", name, text[max(0, len(text)-1200):])
		}
	})
	return l
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Says waits until the log holds text.
func (l *Log) Says(t testing.TB, text string) {
	t.Helper()
	Eventually(t, "the log says "+text, func() bool { return strings.Contains(l.String(), text) })
}
