// Package http2 serves HTTP/2 for a gateway (RFC 9113). golang.org/x/net reads
// and writes the frames and HPACK. The streams are our own, because net/http
// hands each frame from goroutine to goroutine, and makes a system call for
// each. It must not know how a connection was accepted, or what is cached.
package http2

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	wire "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/message"
)

const (
	// maxStreams may be open on one connection. Requests that the client has
	// reset may still be running, and maxRunning bounds them all together.
	maxStreams = 250
	maxRunning = 2 * maxStreams
	// An upload's window starts as firstWindow, and grows to lastWindow while its origin keeps up. Those of one
	// connection grow by windowGrowth together. Its own window has room for all, so that none holds up another.
	lastWindow   = 1 << 20
	windowGrowth = 2 << 20
	uploadWindow = maxStreams*firstWindow + windowGrowth + frameSize
	// warningWait is how long a client has to confirm that it has been warned of the connection's end.
	warningWait = 2 * time.Second

	// The protocol fixes these.
	frameSize   = 16 << 10
	tableSize   = 4096
	firstWindow = 65535
	maxWindow   = 1<<31 - 1
	lastStream  = 1<<31 - 1
)

// Server answers the connections that are handed to it.
type Server struct {
	gateway  *front.Gateway
	timeouts http1.Timeouts
	scratch  socket.Scratch
}

// NewServer returns a server whose responses offer HTTP/3 on the same port.
func NewServer(gateway *front.Gateway, timeouts http1.Timeouts) *Server {
	return &Server{gateway: gateway, timeouts: timeouts.OrDefaults()}
}

// conn is one client's connection. One goroutine reads it, one writes, and each request has its own.
type conn struct {
	http1.Handover
	server  *Server
	reader  *wire.Framer
	workers sync.WaitGroup
	// turn is held by the stream that may queue data next.
	turn chan struct{}

	mu sync.Mutex
	// changed tells those who wait for a window or for room in the outbox.
	changed sync.Cond
	out     *outbox
	streams map[streamID]*stream
	running int
	// last is the highest stream that the client has begun, and lastTaken that before it was told to leave.
	last, lastTaken streamID
	// abandoned are the latest streams that were reset while the client was still sending.
	abandoned []streamID
	// sendWindow is the connection's, and streamWindow what a new stream starts with.
	sendWindow, streamWindow int64
	// unread is the part of uploadWindow in use, and owed what has been read but not granted again.
	unread, owed int
	// grown is the part of windowGrowth in use.
	grown     int
	idleSince time.Time
	// warned says that the client has been told to begin no more streams, and leaving that none is taken.
	warned  bool
	leaving bool
	ended   bool
}

// Serve returns when the connection has ended. The caller closes it, when the client has done so or after the
// time returned. A client that is still reading sends frames, to which a closed socket would answer with a reset.
func (s *Server) Serve(ctx context.Context, handed http1.Handover) (linger time.Duration) {
	c := &conn{
		Handover: handed, server: s, reader: wire.NewFramer(nil, handed.Conn), turn: make(chan struct{}, 1),
		streams: make(map[streamID]*stream), sendWindow: firstWindow, streamWindow: firstWindow, idleSince: time.Now(),
	}
	c.changed.L = &c.mu
	c.out = newOutbox(&s.scratch)
	c.reader.ReadMetaHeaders = hpack.NewDecoder(tableSize, nil)
	c.reader.MaxHeaderListSize = message.MaxDecodedHead
	c.reader.SetMaxReadFrameSize(frameSize)
	c.greet()
	var writing sync.WaitGroup
	writing.Go(c.write)
	ctx, cancel := context.WithCancel(ctx)
	err := c.awaitPreface()
	if err == nil {
		c.workers.Go(func() { c.watch(ctx) })
		err = c.read()
	}
	c.end(err)
	cancel()
	writing.Wait()
	_ = c.Conn.CloseWrite() // a request that outlives its client must not keep that waiting
	c.workers.Wait()
	if c.last == 0 || c.Crowded || !errors.Is(err, os.ErrDeadlineExceeded) {
		return 0
	}
	return s.timeouts.Stall - c.idleFor()
}

func (c *conn) greet() {
	c.out.add(func(w *wire.Framer) error {
		return w.WriteSettings(wire.Setting{ID: wire.SettingMaxConcurrentStreams, Val: maxStreams},
			wire.Setting{ID: wire.SettingMaxHeaderListSize, Val: message.MaxDecodedHead})
	})
	c.out.grant(0, uploadWindow-firstWindow)
}

// awaitPreface reads what a client must start with (RFC 9113 §3.4).
func (c *conn) awaitPreface() error {
	_ = c.Conn.SetReadDeadline(time.Now().Add(c.server.timeouts.Head))
	preface := make([]byte, len(wire.ClientPreface))
	if _, err := io.ReadFull(c.Conn, preface); err != nil {
		return err
	}
	if string(preface) != wire.ClientPreface {
		return errProtocol
	}
	first, err := c.reader.ReadFrame()
	if err != nil {
		return err
	}
	settings, ok := first.(*wire.SettingsFrame)
	if !ok || settings.IsAck() {
		return errProtocol
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.Conn.SetReadDeadline(time.Time{})
	return c.takeSettings(settings)
}

// watch winds the connection down when it has been idle for long, or the server drains.
func (c *conn) watch(ctx context.Context) {
	limit := c.server.timeouts.Idle
	if c.Crowded {
		limit = time.Second
	}
	for left := limit; left > 0; {
		select {
		case <-time.After(left):
			left = limit - c.idleFor()
		case <-c.Draining.Done():
			left = 0
		case <-ctx.Done():
			return
		}
	}
	c.warn()
	if env.Sleep(ctx, warningWait) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.leaveAsWarned()
	}
}

// warn is the first step of a graceful end (RFC 9113 §6.8).
// Requests that are on their way arrive before the ping's answer.
func (c *conn) warn() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.leaving {
		c.stopIfDone()
		return
	}
	c.warned = true
	c.out.add(func(w *wire.Framer) error { return w.WriteGoAway(lastStream, wire.ErrCodeNo, nil) })
	c.out.add(func(w *wire.Framer) error { return w.WritePing(false, [8]byte{}) })
}

// leaveAsWarned sends the final GOAWAY, if a warning went before. The caller holds c.mu.
func (c *conn) leaveAsWarned() {
	if c.warned && !c.leaving {
		c.leave(wire.ErrCodeNo)
		c.stopIfDone()
	}
}

func (c *conn) idleFor() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.streams) > 0 {
		return 0
	}
	return time.Since(c.idleSince)
}
