package mesh

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A face is pinged so many times in the silence that ends it, but at least each slowestPing.
	pingsPerSilence = 6
	slowestPing     = 250 * time.Millisecond
	// A face that is being replaced has this long to finish its streams.
	retiredGrace = 30 * time.Second
	// Up to so many bytes a second, a link counts as idle.
	quietRate = 16 << 10
	// On QUIC, one ping in so many follows a packet of the full size.
	pingsPerPadding = 4
)

// link is one face to a neighbour, and its control stream.
type link struct {
	*local
	face     transport.Face
	control  transport.Stream
	peer     transport.NodeName
	began    time.Time
	capacity units.Rate
	dialled  bool
	bundle   *bundle
	outbox   *outbox
	// hello is the peer's latest.
	hello atomic.Pointer[routing.State]
	// Only the sender on the control stream uses sentIdentity and sentRevocations.
	sentIdentity      identity.Identity
	sentRevocations   uint64
	resendRevocations atomic.Bool
	// rate is the bytes a second that lately arrived, and announcedRate what link state says of that.
	rate, announcedRate atomic.Int64
	// pongs counts the answers to this node's pings, and roundTrip is the delay that they show.
	pongs     atomic.Uint64
	roundTrip atomic.Int64
	// unwanted is closed when the face has ended, or is retired and should get no new streams.
	unwanted      <-chan struct{}
	closeUnwanted func()
	retired       atomic.Bool
	// heldBack tells the dialler that loss holds the face back. Only the dialler uses widened.
	heldBack chan struct{}
	widened  bool
}

func (l *link) overUDP() bool { return l.face.Protocol() == transport.QUIC }

func (l *link) delay() time.Duration { return time.Duration(l.roundTrip.Load()) }

// open starts a stream on which this node asks.
func (l *link) open(first transport.Frame) (transport.Stream, error) {
	stream, err := l.face.Open()
	if err != nil {
		return nil, err
	}
	if err := stream.Send(first); err != nil {
		stream.Abort()
		return nil, err
	}
	if l.overUDP() {
		return stripeReader{stream, l.bundle}, nil
	}
	return stream, nil
}

// ping returns the frames of the nth ping. quic-go never shrinks its packets, so a
// path that stops carrying the large ones would stall all data, while pings pass.
// Behind a large frame, they stall too.
func (l *link) ping(n int) []transport.Frame {
	now := binary.BigEndian.AppendUint64(nil, uint64(time.Since(l.began)))
	frames := []transport.Frame{{Type: transport.FramePing, Payload: now}}
	if l.overUDP() && n%pingsPerPadding == 0 {
		padding := make([]byte, transport.FullPacket)
		frames = append(frames, transport.Frame{Type: transport.FramePadding, Payload: padding})
	}
	return frames
}

// sendControl is the only sender on the control stream.
func (l *link) sendControl(db *stateDB) {
	defer l.face.Close()
	ticker := time.NewTicker(l.pingEvery)
	defer ticker.Stop()
	for ping, pings := true, 0; ; {
		frames := l.identityUpdates()
		if ping {
			pings++
			frames = append(frames, l.ping(pings)...)
		}
		frames, nodes := l.outbox.take(frames)
		for _, node := range nodes {
			if state := db.get(node); state.Role != "" {
				frames = append(frames, transport.Frame{Type: transport.FrameLinkState, Payload: state.Encode()})
			}
		}
		if l.control.Send(frames...) != nil {
			return
		}
		select {
		case <-ticker.C:
			ping = true
		case <-l.outbox.due:
			ping = false
		case <-l.face.Context().Done():
			return
		}
	}
}

func (l *link) receiveControl(db *stateDB) error {
	var meter routing.Meter
	for {
		f, err := l.control.Receive()
		if err != nil {
			return err
		}
		switch {
		case f.Type == transport.FrameLinkState:
			state, err := routing.Decode(f.Payload)
			if err != nil {
				return err
			}
			db.receive(state, l)
		case f.Type == transport.FrameHello:
			if _, err := l.receiveHello(f.Payload); err != nil {
				return err
			}
			l.resendRevocations.Store(true) // the neighbour may only now have an authority
			env.Signal(l.outbox.due)
		case f.Type == frameRevocations:
			l.options.Guard.Learn(f.Payload)
		case f.Type == transport.FrameHeldBack:
			env.Signal(l.heldBack)
		case f.Type == transport.FrameRetire:
			l.retire()
		case f.Type == transport.FramePing && len(f.Payload) == 8:
			l.outbox.addFrame(transport.FramePong, f.Payload)
		case f.Type == transport.FramePong && len(f.Payload) == 8:
			l.pongs.Add(1)
			rtt := time.Since(l.began) - time.Duration(binary.BigEndian.Uint64(f.Payload))
			if rtt >= 0 && meter.Observe(rtt, l.rate.Load() > quietRate) {
				l.roundTrip.Store(int64(meter.Delay()))
				l.routes.invalidate()
			}
		}
	}
}

// retire makes both ends prefer any other face to the same neighbour.
func (l *link) retire() {
	if !l.retired.Swap(true) {
		l.closeUnwanted()
		l.outbox.addFrame(transport.FrameRetire, nil)
		l.routes.invalidate()
	}
}

// phaseOut retires a link, and closes it when its streams have had their time.
func (l *link) phaseOut() {
	l.retire()
	l.tasks.Go(func(context.Context) {
		env.Sleep(l.face.Context(), retiredGrace)
		l.face.Close()
	})
}

// outbox is what waits for a control stream: at most one frame of each type, and one state of each node.
type outbox struct {
	due chan struct{}

	mu     sync.Mutex
	frames map[transport.FrameType][]byte
	states map[transport.NodeName]bool
}

func newOutbox() *outbox {
	frames, states := make(map[transport.FrameType][]byte), make(map[transport.NodeName]bool)
	return &outbox{due: make(chan struct{}, 1), frames: frames, states: states}
}

func (o *outbox) addFrame(kind transport.FrameType, payload []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.frames[kind] = payload
	env.Signal(o.due)
}

func (o *outbox) addState(node transport.NodeName) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.states[node] = true
	env.Signal(o.due)
}

func (o *outbox) dropState(node transport.NodeName) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.states, node)
}

// take empties the outbox. It appends to frames, and returns the nodes whose states are to be sent.
func (o *outbox) take(frames []transport.Frame) ([]transport.Frame, []transport.NodeName) {
	o.mu.Lock()
	defer o.mu.Unlock()
	defer clear(o.frames)
	defer clear(o.states)
	for kind, payload := range o.frames {
		frames = append(frames, transport.Frame{Type: kind, Payload: payload})
	}
	return frames, slices.Collect(maps.Keys(o.states))
}
