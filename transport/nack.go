package transport

import "fmt"

// Nack is a refusal of an interest, and its reason. It is not authenticated:
// any node on the path can send one.
type Nack byte

// The reasons of a NACK.
const (
	// NackNotFound: the destination does not hold the data.
	NackNotFound Nack = 1
	// NackNoRoute: the destination can't be reached.
	NackNoRoute Nack = 2
	// NackHopLimit: the interest has run out of hops.
	NackHopLimit Nack = 3
	// NackBusy: the node is at one of its limits.
	NackBusy Nack = 4
	// NackMalformed: the interest could not be read.
	NackMalformed Nack = 5
	// NackUnsealable: the egress could not open the sealed part.
	NackUnsealable Nack = 6
	// NackChanged: the origin no longer has this version of the object.
	NackChanged Nack = 7
	// NackOrigin: the origin failed to deliver the chunk.
	NackOrigin Nack = 8
	// NackBroken: the path beyond this node broke.
	NackBroken Nack = 9
)

// Error returns the reason as it appears in logs and metrics.
func (n Nack) Error() string {
	names := [...]string{
		"unknown", "not_found", "no_route", "hop_limit", "busy", "malformed", "unsealable", "changed", "origin",
		"broken",
	}
	if int(n) >= len(names) {
		return names[0]
	}
	return names[n]
}

// Frame encodes the NACK.
func (n Nack) Frame() Frame { return Frame{Type: FrameNack, Payload: []byte{byte(n)}} }

// Unexpected returns the error that a frame stands for where another type was
// due: its Nack, if it is one.
func Unexpected(f Frame) error {
	if f.Type == FrameNack && len(f.Payload) > 0 {
		return Nack(f.Payload[0])
	}
	return fmt.Errorf("unexpected frame of type %d", f.Type)
}
