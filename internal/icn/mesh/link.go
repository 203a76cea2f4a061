package mesh

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A face is pinged so many times in the silence that ends it, but at least each slowestPing.
	pingsPerSilence = 6
	slowestPing     = 250 * time.Millisecond
	helloTimeout    = 5 * time.Second
	// A face that is being replaced has this long to finish its streams.
	retiredGrace = 30 * time.Second
	maxFaces     = 4 * routing.MaxLinks
	// Up to so many bytes a second, a link counts as idle.
	quietRate = 16 << 10
	// On QUIC, one ping in so many follows a packet of the full size.
	pingsPerPadding = 4
)

var (
	errNamesake = errors.New("the peer has this node's name")
	errSelf     = errors.New("the address is this node's own")
)

// sealAware is a face that can spare sealed frames a second cipher.
type sealAware interface {
	RelyOnSeals(peerOpensThem bool)
}

// link is one face to a neighbour, and its control stream.
type link struct {
	face     transport.Face
	control  transport.Stream
	peer     transport.NodeName
	began    time.Time
	capacity units.Rate
	dialled  bool
	bundle   *bundle
	// hello is the peer's latest. Only the sender on the control stream uses knows.
	hello     atomic.Pointer[routing.State]
	knows     told
	forgetful atomic.Bool
	// rate is the bytes a second that lately arrived.
	rate atomic.Int64
	// pongs counts the answers to this node's pings.
	pongs atomic.Uint64
	due   chan struct{}
	// retiring is closed when the face should get no new streams.
	retiring chan struct{}
	// held tells the dialler that loss holds the face back. Only the dialler uses widened.
	held    chan struct{}
	widened bool

	// Guarded by the mesh's lock.
	meter     routing.Meter
	unsent    map[transport.NodeName]struct{}
	pong      []byte
	announced units.Rate
	heldBack  bool // the peer is to be told
	retired   bool
	told      bool // the peer knows that it is retired
}

func (l *link) wake() { signal(l.due) }

func (l *link) overUDP() bool { return l.face.Protocol() == transport.QUIC }

func (m *Mesh) pingEvery() time.Duration {
	return min(slowestPing, m.options.DeadAfter/pingsPerSilence)
}

// adopt exchanges hellos on a new face, and then serves it until it or ctx ends.
func (m *Mesh) adopt(ctx context.Context, face transport.Face, dialled *Neighbour) (*link, error) {
	l := &link{
		face: face, began: time.Now(), due: make(chan struct{}, 1), retiring: make(chan struct{}),
		unsent: make(map[transport.NodeName]struct{}), held: make(chan struct{}, 1),
	}
	stop := context.AfterFunc(ctx, face.Close)
	err := m.greet(l, dialled)
	if err == nil {
		err = m.add(l)
	}
	if errors.Is(err, errSelf) && dialled == nil {
		env.Sleep(face.Context(), helloTimeout) // so that the dialler gets its hello
	}
	if err != nil {
		stop()
		if !errors.Is(err, errCaller) {
			face.Close()
		}
		return nil, err
	}
	log := m.node.Log.With().Str("peer", string(l.peer)).Str("transport", string(face.Protocol())).Logger()
	log.Debug().Msg("face is up")
	m.tasks.Go(func(context.Context) { m.acceptInterests(l) })
	if l.overUDP() {
		m.tasks.Go(func(context.Context) { m.carry(l) })
	}
	m.tasks.Go(func(context.Context) { m.speak(l) })
	m.tasks.Go(func(context.Context) { m.watch(l) })
	m.tasks.Go(func(context.Context) {
		err := m.listen(l)
		stop()
		face.Close()
		m.mu.Lock()
		delete(m.links, l)
		expected := m.hushed.Load() || m.draining || l.retired || m.states[l.peer] != nil && m.states[l.peer].Draining
		m.mu.Unlock()
		m.touch()
		if !expected && ctx.Err() == nil {
			log.Warn().Err(err).Msg("face is down")
		}
	})
	return l, nil
}

func (m *Mesh) greet(l *link, dialled *Neighbour) (err error) {
	defer time.AfterFunc(helloTimeout, l.face.Close).Stop()
	if dialled != nil {
		l.dialled = true
		l.capacity = dialled.Capacity
		l.control, err = l.face.Open()
	} else {
		l.control, err = l.face.Accept()
	}
	if err != nil {
		return err
	}
	f, err := m.exchangeHellos(l)
	if err != nil {
		return err
	}
	if f.Type != transport.FrameHello {
		return fmt.Errorf("the peer is no ingress, router or egress: %w", transport.Unexpected(f))
	}
	peer, err := m.hearHello(l, f.Payload)
	if err != nil {
		return err
	}
	l.capacity = cmp.Or(l.capacity, peer.Capacity, m.options.Capacity)
	l.peer = peer.Node
	if face, ok := l.face.(sealAware); ok {
		face.RelyOnSeals(peer.Role == routing.Ingress || peer.Role == routing.Egress)
	}
	if l.peer == m.node.Name && peer.Seq == m.run {
		return errSelf
	}
	if l.peer == m.node.Name {
		return fmt.Errorf("%w: it is also named %q; give each node its own name", errNamesake, l.peer)
	}
	return nil
}

// exchangeHellos has a listener wait for the dialler, which may be a client of the NRS.
func (m *Mesh) exchangeHellos(l *link) (transport.Frame, error) {
	if l.dialled {
		if err := l.control.Send(m.hello(l)); err != nil {
			return transport.Frame{}, err
		}
		return l.control.Receive()
	}
	f, err := l.control.Receive()
	if err != nil {
		return f, err
	}
	if f.Type == transport.FrameCall && m.inside.callers != nil {
		m.inside.callers(&resumed{l.face, &unread{l.control, &f}})
		return f, errCaller
	}
	return f, l.control.Send(m.hello(l))
}

func (m *Mesh) add(l *link) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	peers := map[transport.NodeName]bool{l.peer: true}
	for other := range m.links {
		peers[other.peer] = true
	}
	if len(m.links) >= maxFaces || len(peers) > routing.MaxLinks {
		return errors.New("this node has too many neighbours")
	}
	l.bundle = m.bundleOf(l.peer)
	m.links[l] = struct{}{}
	for name := range m.states {
		l.unsent[name] = struct{}{}
	}
	m.touch()
	return nil
}

// ping returns the frames of the nth ping. quic-go never shrinks its packets, so a
// path that stops carrying the large ones would stall all data, while pings pass.
// Behind a large frame, they stall too.
func (l *link) ping(n int) []transport.Frame {
	now := binary.BigEndian.AppendUint64(nil, uint64(time.Since(l.began)))
	frames := []transport.Frame{{Type: transport.FramePing, Payload: now}}
	if l.overUDP() && n%pingsPerPadding == 0 {
		frames = append(
			frames,
			transport.Frame{Type: transport.FramePadding, Payload: make([]byte, transport.FullPacket)},
		)
	}
	return frames
}

// speak is the only sender on the control stream.
func (m *Mesh) speak(l *link) {
	defer l.face.Close()
	ticker := time.NewTicker(m.pingEvery())
	defer ticker.Stop()
	for ping, pings := true, 0; ; {
		frames := m.news(l)
		if ping {
			pings++
			frames = append(frames, l.ping(pings)...)
		}
		m.mu.Lock()
		if l.pong != nil {
			frames = append(frames, transport.Frame{Type: transport.FramePong, Payload: l.pong})
			l.pong = nil
		}
		if l.retired && !l.told {
			frames = append(frames, transport.Frame{Type: transport.FrameRetire})
			l.told = true
		}
		if l.heldBack {
			frames = append(frames, transport.Frame{Type: transport.FrameHeldBack})
			l.heldBack = false
		}
		for name := range l.unsent {
			if state := m.states[name]; state != nil && state.Role != "" {
				frames = append(frames, transport.Frame{Type: transport.FrameLinkState, Payload: state.Encode()})
			}
		}
		clear(l.unsent)
		m.mu.Unlock()
		if l.control.Send(frames...) != nil {
			return
		}
		select {
		case <-ticker.C:
			ping = true
		case <-l.due:
			ping = false
		case <-l.face.Context().Done():
			return
		}
	}
}

func (m *Mesh) listen(l *link) error {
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
			m.consider(state, l)
		case f.Type == transport.FrameHello:
			if _, err := m.hearHello(l, f.Payload); err != nil {
				return err
			}
			l.tellAgain()
		case f.Type == frameRevocations:
			m.options.Guard.Learn(f.Payload)
		case f.Type == transport.FrameHeldBack:
			signal(l.held)
		case f.Type == transport.FrameRetire:
			m.retire(l)
		case f.Type == transport.FramePing && len(f.Payload) == 8:
			m.mu.Lock()
			l.pong = f.Payload
			m.mu.Unlock()
			l.wake()
		case f.Type == transport.FramePong && len(f.Payload) == 8:
			l.pongs.Add(1)
			rtt := time.Since(l.began) - time.Duration(binary.BigEndian.Uint64(f.Payload))
			m.mu.Lock()
			if rtt >= 0 && l.meter.Observe(rtt, l.rate.Load() > quietRate) {
				m.touch()
			}
			m.mu.Unlock()
		}
	}
}

// watch closes a face that is silent, or that answers but moves no data. It counts its
// own wake-ups, not the clock, so that a node which was itself paused does not blame its neighbours.
func (m *Mesh) watch(l *link) {
	bytes := progress{period: m.pingEvery()}
	pongs := bytes
	var lost losses
	for tick := 1; env.Sleep(l.face.Context(), bytes.period); tick++ {
		if lost.heldBack(l.face) {
			m.noteHeldBack(l)
		}
		m.measure(l, bytes.note(l.face.Received()), tick)
		pongs.note(l.pongs.Load())
		m.mu.Lock()
		// A lost packet is sent again after about a round trip.
		silentAfter := m.options.DeadAfter + 2*l.meter.Delay()
		stuckAfter := max(m.options.DeadAfter, 2*time.Second) + time.Second + 4*l.meter.Delay()
		m.mu.Unlock()
		switch {
		case bytes.stalled >= silentAfter:
			m.node.Log.Warn().Str("peer", string(l.peer)).Stringer("for", bytes.stalled).Msg("neighbour is silent")
			l.face.Close()
		case l.overUDP() && pongs.stalled >= stuckAfter:
			m.node.Log.Warn().Str("peer", string(l.peer)).Stringer("for", pongs.stalled).
				Msg("the face moves no data, though small packets pass; the path may drop large ones")
			l.face.Close()
		}
	}
}

// progress follows a counter from one tick to the next.
type progress struct {
	count           uint64
	period, stalled time.Duration
}

func (p *progress) note(count uint64) (growth uint64) {
	growth = count - p.count
	p.count = count
	p.stalled += p.period
	if growth > 0 {
		p.stalled = 0
	}
	return growth
}

// measure smooths the rate of a link over about a second. It has the rate
// announced at most every two seconds, and only if it has changed markedly.
func (m *Mesh) measure(l *link, bytes uint64, tick int) {
	ticksPerSecond := int64(time.Second / m.pingEvery())
	rate := units.Rate(l.rate.Add((int64(bytes)*ticksPerSecond - l.rate.Load()) / ticksPerSecond))
	m.mu.Lock()
	defer m.mu.Unlock()
	change := max(rate-l.announced, l.announced-rate)
	if tick%int(2*ticksPerSecond) == 0 && change > max(quietRate, l.announced/4) {
		l.announced = rate
		m.touch()
	}
}

// retire makes both ends prefer any other face to the same neighbour.
func (m *Mesh) retire(l *link) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !l.retired {
		l.retired = true
		close(l.retiring)
		l.wake()
		m.touch()
	}
}

// phaseOut retires a link, and closes it when its streams have had their time.
func (m *Mesh) phaseOut(l *link) {
	m.tasks.Go(func(context.Context) {
		m.retire(l)
		env.Sleep(l.face.Context(), retiredGrace)
		l.face.Close()
	})
}

// DropRevoked replaces the faces whose key has left the keyring.
func (m *Mesh) DropRevoked() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for l := range m.links {
		if !m.options.Keys.Has(l.face.KeyID()) {
			m.phaseOut(l)
		}
	}
}
