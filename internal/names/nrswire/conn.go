package nrswire

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/transport"
)

const (
	redialEvery = 250 * time.Millisecond
	// After this many calls in a row time out, the face is given up.
	maxTimeouts = 3
	// A server counts as working only while it carries out probes.
	probeEvery      = time.Second
	probeTimeout    = 2 * time.Second
	maxFailedProbes = 2
)

// ErrUnreachable says that there is no face to an NRS at the moment.
var ErrUnreachable = errors.New("the NRS is unreachable")

// Conn keeps a face to one of several NRS servers.
type Conn struct {
	node      env.Node
	endpoint  transport.Endpoint
	protocol  transport.Protocol
	addresses atomic.Pointer[[]string]
	face      atomic.Pointer[transport.Face]
	tried     atomic.Bool
	timeouts  atomic.Int32
	changed   env.Event
	tasks     *env.Tasks
	guard     *identity.Guard
	report    atomic.Pointer[func() []byte]
	// last is the server's reply to the latest probe.
	last atomic.Pointer[Message]
}

// Dial starts to connect, and keeps trying the addresses in turn.
func Dial(
	node env.Node, keys *transport.Keyring, guard *identity.Guard, protocol transport.Protocol, addresses []string,
) *Conn {
	c := &Conn{
		guard:    guard,
		node:     node,
		endpoint: transport.Endpoint{Keys: keys, Buffers: node.Buffers},
		protocol: protocol,
		tasks:    env.NewTasks(),
	}
	c.SetAddresses(addresses)
	c.last.Store(new(Message))
	node.Gauge("nrs_connected", "1 while the node has a face to an NRS that works.", nil, func() float64 {
		if c.face.Load() == nil {
			return 0
		}
		return 1
	})
	c.tasks.Go(c.keep)
	return c
}

// SetAddresses replaces the servers to try. There must be at least one.
func (c *Conn) SetAddresses(addresses []string) { c.addresses.Store(&addresses) }

// Redial drops the current face, after a change of keys or addresses.
func (c *Conn) Redial() {
	if face := c.face.Load(); face != nil {
		(*face).Close()
	}
}

func (c *Conn) keep(ctx context.Context) {
	var reported time.Time
	for turn := 0; ctx.Err() == nil; turn++ {
		addresses := *c.addresses.Load()
		address := addresses[turn%len(addresses)]
		face, err := c.connect(ctx, address)
		if err == nil {
			reported = time.Time{}
			err = c.hold(ctx, face)
		}
		if err != nil && ctx.Err() == nil && time.Since(reported) > time.Minute {
			reported = time.Now()
			c.node.Log.Warn().Str("address", address).Err(err).Msg("can't reach the NRS; still trying")
		}
		if turn+1 >= len(addresses) {
			c.tried.Store(true)
		}
		c.changed.Fire()
		env.Sleep(ctx, redialEvery)
	}
}

func (c *Conn) connect(ctx context.Context, address string) (transport.Face, error) {
	face, err := mesh.Dial(ctx, c.endpoint, c.protocol, address)
	if err != nil {
		return nil, err
	}
	if err := c.probe(ctx, face); err != nil {
		face.Close()
		return nil, err
	}
	return face, nil
}

// hold offers a face to callers until it ends, or its server stops working.
func (c *Conn) hold(ctx context.Context, face transport.Face) error {
	defer face.Close()
	defer context.AfterFunc(ctx, face.Close)()
	c.timeouts.Store(0)
	c.face.Store(&face)
	defer c.face.Store(nil)
	c.changed.Fire()
	failures := 0
	for env.Sleep(face.Context(), probeEvery) {
		err := c.probe(ctx, face)
		if err == nil {
			failures = 0
			continue
		}
		failures++
		if failures == maxFailedProbes {
			return err
		}
	}
	return nil
}

// Up reports whether there is a face.
func (c *Conn) Up() bool { return c.face.Load() != nil }

// Connected waits until there is a face.
func (c *Conn) Connected(ctx context.Context) error {
	return c.changed.Await(ctx, func() bool { return c.face.Load() != nil })
}

// Call sends a call and waits for its reply, for at most timeout. Without a
// face it fails at once, unless the first attempt to connect is still running.
func (c *Conn) Call(ctx context.Context, timeout time.Duration, call *Message) (*Message, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if c.face.Load() == nil {
		_ = c.changed.Await(ctx, func() bool { return c.face.Load() != nil || c.tried.Load() })
	}
	face := c.face.Load()
	if face == nil {
		return nil, ErrUnreachable
	}
	received := (*face).Received()
	reply, err := roundTrip(ctx, *face, call)
	switch {
	case err == nil:
		c.timeouts.Store(0)
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		if (*face).Received() == received && c.timeouts.Add(1) >= maxTimeouts {
			(*face).Close()
		}
		return nil, fmt.Errorf("the NRS did not answer within %s", timeout)
	default:
		return nil, fmt.Errorf("NRS: %w", err)
	}
	if reply.Error != "" {
		return nil, fmt.Errorf("NRS: %s", reply.Error)
	}
	return reply, nil
}

func roundTrip(ctx context.Context, face transport.Face, call *Message) (*Message, error) {
	s, err := face.Open()
	if err != nil {
		return nil, err
	}
	defer s.Abort()
	defer context.AfterFunc(ctx, s.Abort)()
	if err := s.Send(transport.Frame{Type: transport.FrameCall, Payload: call.Encode()}); err != nil {
		return nil, err
	}
	f, err := s.Receive()
	if err != nil {
		return nil, err
	}
	defer f.Buffer.Release()
	if f.Type != transport.FrameReply {
		return nil, transport.Unexpected(f)
	}
	return Decode(f.Payload)
}

// Close ends the face.
func (c *Conn) Close() { c.tasks.Close() }
