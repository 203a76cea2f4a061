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

// ErrLost says that a server went away during a call, which another may be able to take.
var ErrLost = errors.New("the NRS was lost")

// Conn keeps a face to each of several NRS servers, and calls the first that works. So all nodes
// that have the same list come back to the same server.
type Conn struct {
	node     env.Node
	endpoint transport.Endpoint
	protocol transport.Protocol
	servers  atomic.Pointer[[]*server]
	changed  env.Event
	tasks    *env.Tasks
	guard    *identity.Guard
	report   atomic.Pointer[func() []byte]
	// own, if not nil, is the NRS inside this node, which takes the place of all servers.
	own Caller
}

// server is one NRS.
type server struct {
	address string
	stop    context.CancelFunc
	// face is nil unless it works.
	face     atomic.Pointer[transport.Face]
	tried    atomic.Bool
	timeouts atomic.Int32
	// last is its reply to the latest probe that it has answered.
	last atomic.Pointer[answered]
}

type answered struct {
	*Message
	at time.Time
}

// Dial starts to connect, and keeps trying.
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

	node.Flag("nrs_connected", "1 while the node has a face to an NRS that works.", c.Up)

	return c
}

// Caller answers calls without a face.
type Caller func(context.Context, *Message) (*Message, error)

// Within returns a connection to the NRS inside a node.
func Within(own Caller) *Conn {
	c := &Conn{own: own, tasks: env.NewTasks()}
	c.servers.Store(new([]*server))
	return c
}

// SetAddresses replaces the servers. There must be at least one.
func (c *Conn) SetAddresses(addresses []string) {
	var servers []*server
	for _, address := range addresses {
		ctx, stop := context.WithCancel(c.tasks.Context())
		s := &server{address: address, stop: stop}
		s.last.Store(&answered{Message: new(Message)})
		servers = append(servers, s)
		c.tasks.Go(func(context.Context) { c.keep(ctx, s) })
	}
	if old := c.servers.Swap(&servers); old != nil {
		for _, s := range *old {
			s.stop()
		}
	}
}

func (c *Conn) keep(ctx context.Context, s *server) {
	var reported time.Time
	for ctx.Err() == nil {
		face, err := c.connect(ctx, s)
		if err == nil {
			reported = time.Time{}
			err = c.hold(ctx, s, face)
		}
		if err != nil && ctx.Err() == nil && time.Since(reported) > time.Minute {
			reported = time.Now()
			c.node.Log.Warn().Str("address", s.address).Err(err).Msg("can't reach the NRS; still trying")
		}
		s.tried.Store(true)
		c.changed.Fire()
		env.Sleep(ctx, redialEvery)
	}
}

func (c *Conn) connect(ctx context.Context, s *server) (transport.Face, error) {
	face, err := mesh.Dial(ctx, c.endpoint, c.protocol, s.address)
	if err != nil {
		return nil, err
	}
	if err := c.probe(ctx, s, face); err != nil {
		face.Close()
		return nil, err
	}
	return face, nil
}

// hold offers a face to callers until it ends, or its server stops working.
func (c *Conn) hold(ctx context.Context, s *server, face transport.Face) error {
	defer face.Close()
	defer context.AfterFunc(ctx, face.Close)()
	s.timeouts.Store(0)
	s.face.Store(&face)
	defer s.face.Store(nil)
	c.changed.Fire()
	failures := 0
	for env.Sleep(face.Context(), probeEvery) {
		err := c.probe(ctx, s, face)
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

// current returns the first server that works, and its face. Until one before it has been tried, there is none.
func (c *Conn) current() (_ *server, _ transport.Face, settled bool) {
	for _, s := range *c.servers.Load() {
		if face := s.face.Load(); face != nil {
			return s, *face, true
		}
		if !s.tried.Load() {
			return nil, nil, false
		}
	}
	return nil, nil, true
}

// Up reports whether there is a face.
func (c *Conn) Up() bool {
	s, _, _ := c.current()
	return s != nil || c.own != nil
}

// Unreached returns the addresses of the servers that don't work.
func (c *Conn) Unreached() (addresses []string) {
	for _, s := range *c.servers.Load() {
		if s.tried.Load() && s.face.Load() == nil {
			addresses = append(addresses, s.address)
		}
	}
	return addresses
}

// Connected waits until there is a face.
func (c *Conn) Connected(ctx context.Context) error { return c.changed.Await(ctx, c.Up) }

// Call sends a call and waits for its reply, for at most timeout. Without a
// face it fails at once, unless the first attempt to connect is still running.
func (c *Conn) Call(ctx context.Context, timeout time.Duration, call *Message) (*Message, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if c.own != nil {
		return c.own(ctx, call)
	}
	s, face, settled := c.current()
	if !settled {
		_ = c.changed.Await(ctx, func() bool { // without a face, the call fails below
			s, face, settled = c.current()
			return settled
		})
	}
	if s == nil {
		return nil, ErrUnreachable
	}
	received := face.Received()
	reply, err := roundTrip(ctx, face, call)
	switch {
	case err == nil:
		s.timeouts.Store(0)
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		if face.Received() == received && s.timeouts.Add(1) >= maxTimeouts {
			face.Close()
		}
		return nil, fmt.Errorf("%w: it did not answer within %s", ErrLost, timeout)
	default:
		return nil, fmt.Errorf("%w: %w", ErrLost, err)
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
