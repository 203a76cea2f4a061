package scene

import (
	"net"
	"strings"
	"testing"
)

// Redis is a server of the test's own, which keeps nothing on disk.
type Redis struct {
	*Process
	Addr string

	t     testing.TB
	flags []string
}

// StartRedis starts a server with more flags.
func StartRedis(t testing.TB, flags ...string) *Redis {
	t.Helper()
	r := &Redis{Addr: FreeAddr(t), t: t, flags: flags}
	r.Start()
	return r
}

// Port returns the port of Addr.
func (r *Redis) Port() string {
	_, port, _ := net.SplitHostPort(r.Addr)
	return port
}

// Start starts a server that has been killed. It is empty.
func (r *Redis) Start() {
	r.t.Helper()
	flags := []string{"--bind", "127.0.0.1", "--port", r.Port(), "--save", "", "--repl-diskless-sync-delay", "0"}
	r.Process = Spawn(r.t, r.t.TempDir(), "redis-server", append(flags, r.flags...)...)
	r.Log.Says(r.t, "Ready to accept")
}

// Do runs a command, and returns its answer.
func (r *Redis) Do(command ...string) string {
	r.t.Helper()
	return Run(r.t, "", "redis-cli", append([]string{"-p", r.Port()}, command...)...)
}

// Follow makes the server a replica of what listens at an address, and waits until it is in step.
func (r *Redis) Follow(address string) {
	r.t.Helper()
	host, port, _ := net.SplitHostPort(address)
	r.Do("replicaof", host, port)
	Eventually(r.t, "the replica is in step", func() bool {
		return strings.Contains(r.Do("info", "replication"), "master_link_status:up")
	})
}
