package message

import (
	"crypto/rand"
	"crypto/sha256"
)

// ConnectionHeader tells an ingress which of an edge's clients a request is from.
const ConnectionHeader = "Iecdn-Connection"

// Caller is a secret name for one client's connection. An origin connection
// that has seen a login is kept under it. The zero value names nobody.
type Caller [16]byte

// NewCaller returns a random name.
func NewCaller() Caller {
	var caller Caller
	_, _ = rand.Read(caller[:]) // never fails
	return caller
}

// Known reports whether the caller names a connection.
func (c Caller) Known() bool { return c != Caller{} }

// Behind names a client of the proxy whose connection c names.
func (c Caller) Behind(client string) Caller {
	sum := sha256.Sum256(append(c[:], client...))
	return Caller(sum[:])
}

// Connection is what outlasts one request on an HTTP/1 connection. Its
// requests come one at a time, so it needs no lock.
type Connection struct {
	Caller Caller
	// Login is who has begun a login here, if anyone has, and LoginURL at which URL.
	Login    Caller
	LoginURL string
}
