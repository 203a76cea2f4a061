package http2

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"strconv"
	"strings"

	wire "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// Data waits while so much is queued, and heads while four times that is.
	maxQueued = 96 << 10
	// A client that provokes so many frames without reading them is cut off.
	maxUnread = 1 << 20
	// A connection remembers the lower case of so many header names, each up to so long.
	knownNames = 64
)

// outbox gathers the frames of all streams, so that they share a system call.
// It belongs to its connection's lock.
type outbox struct {
	scratch *socket.Scratch
	queued  *[]byte // nil while nothing is
	ready   chan struct{}
	closed  bool

	writer  *wire.Framer
	block   bytes.Buffer
	encoder *hpack.Encoder
	lowered map[string]string
}

func newOutbox(scratch *socket.Scratch) *outbox {
	o := &outbox{scratch: scratch, ready: make(chan struct{}, 1), lowered: make(map[string]string)}
	o.writer = wire.NewFramer(o, nil)
	o.encoder = hpack.NewEncoder(&o.block)
	return o
}

// Write queues the bytes of whole frames.
func (o *outbox) Write(p []byte) (int, error) {
	if o.closed {
		return len(p), nil
	}
	if o.queued == nil {
		o.queued = o.scratch.Get()
		o.ready <- struct{}{} // the writer takes this before it takes the queue
	}
	*o.queued = append(*o.queued, p...)
	return len(p), nil
}

func (o *outbox) size() int {
	if o.queued == nil {
		return 0
	}
	return len(*o.queued)
}

// close lets the writer end when it has sent what is queued.
func (o *outbox) close() {
	o.closed = true
	close(o.ready)
}

// add queues a frame. The framer refuses only illegal ones, and this package makes none.
func (o *outbox) add(write func(*wire.Framer) error) { _ = write(o.writer) }

func (o *outbox) grant(id streamID, bytes int) {
	o.add(func(w *wire.Framer) error { return w.WriteWindowUpdate(uint32(id), uint32(bytes)) })
}

// data queues a DATA frame. The framer would copy it once more.
func (o *outbox) data(id streamID, p []byte, last bool) {
	var flags wire.Flags
	if last {
		flags = wire.FlagDataEndStream
	}
	header := [9]byte{1: byte(len(p) >> 8), 2: byte(len(p)), 3: byte(wire.FrameData), 4: byte(flags)}
	binary.BigEndian.PutUint32(header[5:], uint32(id))
	_, _ = o.Write(header[:])
	_, _ = o.Write(p)
}

// head queues a response's head.
func (o *outbox) head(id streamID, status int, last bool, headers ...manifest.Header) {
	o.encode(":status", strconv.Itoa(status))
	for _, h := range headers {
		for _, f := range h {
			o.encode(f.Name, f.Value)
		}
	}
	first := wire.HeadersFrameParam{StreamID: uint32(id), BlockFragment: o.block.Next(frameSize), EndStream: last}
	first.EndHeaders = o.block.Len() == 0
	o.add(func(w *wire.Framer) error { return w.WriteHeaders(first) })
	for o.block.Len() > 0 {
		fragment := o.block.Next(frameSize)
		o.add(func(w *wire.Framer) error { return w.WriteContinuation(uint32(id), o.block.Len() == 0, fragment) })
	}
}

func (o *outbox) encode(name, value string) {
	lower, known := o.lowered[name]
	if !known {
		lower = strings.ToLower(name)
	}
	if !known && len(o.lowered) < knownNames && len(name) <= knownNames {
		o.lowered[strings.Clone(name)] = strings.Clone(lower)
	}
	// An ID never comes again, and would only push others out of HPACK's table.
	field := hpack.HeaderField{Name: lower, Value: value, Sensitive: name == message.RequestIDHeader}
	_ = o.encoder.WriteField(field) // into memory
}

// write sends what is queued, until the outbox is closed.
func (c *conn) write() {
	var err error
	for range c.out.ready {
		runtime.Gosched() // streams that are about to answer get into this batch
		c.mu.Lock()
		batch := c.out.queued
		c.out.queued = nil
		c.changed.Broadcast()
		c.mu.Unlock()
		if err == nil {
			err = c.Conn.Send(*batch)
		}
		c.out.scratch.Put(batch)
		if err != nil {
			socket.Reset(c.Conn.NetConn())
		}
	}
}
