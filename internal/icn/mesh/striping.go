package mesh

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

// Loss caps each QUIC connection at a low rate, whatever the link could carry.
// So a large frame of an answer may travel as a stripe: on a stream of its own,
// on whichever connection is free. The answer's stream then has only its number.
const (
	frameStripe    transport.FrameType = 26
	frameElsewhere transport.FrameType = 27

	// Smaller frames stay on their stream.
	leastStripe = 16 << 10
	// stripeWindow bounds the stripes of one answer that its reader has not taken. It holds a default chunk.
	stripeWindow = 40
	// stripeWait is how long a stripe waits for a connection, or for its reader.
	stripeWait = 30 * time.Second
)

// stripeNumber ties a stripe to its place in an answer.
type stripeNumber uint64

func (n stripeNumber) frame(kind transport.FrameType) transport.Frame {
	return transport.Frame{Type: kind, Payload: binary.BigEndian.AppendUint64(nil, uint64(n))}
}

// stripe is a frame on its way to a connection.
type stripe struct {
	number stripeNumber
	frame  transport.Frame
	answer *spreading
}

// bundle is what the faces to one neighbour share.
type bundle struct {
	// outgoing is read by each QUIC face that is free.
	outgoing chan stripe
	carriers atomic.Int32
	// lossy says that loss has held one of them back.
	lossy   atomic.Bool
	counter counter
}

// bundleOf returns the bundle of a neighbour's faces. The caller holds the lock.
func (m *Mesh) bundleOf(peer transport.NodeName) *bundle {
	for l := range m.links {
		if l.peer == peer {
			return l.bundle
		}
	}
	return &bundle{outgoing: make(chan stripe)}
}

// carry sends stripes over a face, one at a time, for as long as that is in use.
func (m *Mesh) carry(l *link) {
	l.bundle.carriers.Add(1)
	defer l.bundle.carriers.Add(-1)
	for {
		select {
		case p := <-l.bundle.outgoing:
			m.dispatch(p, l.face)
		case <-l.retiring:
			return
		case <-l.face.Context().Done():
			return
		}
	}
}

// dispatch returns once the stripe is on the wire. The peer closes its stream when the reader has taken it.
func (m *Mesh) dispatch(p stripe, face transport.Face) {
	defer p.frame.Buffer.Release()
	stream, err := face.Open()
	if err != nil {
		p.answer.settle(false)
		return
	}
	untie := context.AfterFunc(p.answer.Context(), stream.Abort)
	if stream.Send(p.number.frame(frameStripe), p.frame) != nil {
		stream.Abort()
	}
	m.tasks.Go(func(context.Context) {
		defer untie()
		defer stream.Abort()
		defer time.AfterFunc(2*stripeWait, stream.Abort).Stop()
		_, err := stream.Receive()
		p.answer.settle(errors.Is(err, io.EOF))
	})
}

// spreading is an answer whose large frames go as stripes while its link is lossy.
type spreading struct {
	transport.Stream
	mesh   *Mesh
	link   *link
	window chan struct{}
	away   sync.WaitGroup
}

func (s *spreading) Send(frames ...transport.Frame) error {
	// The link may widen during a long send, so each large frame gets its own look.
	from := 0
	for i, f := range frames {
		if len(f.Payload) < leastStripe {
			continue
		}
		if err := s.sendBatch(frames[from : i+1]); err != nil {
			return err
		}
		from = i + 1
	}
	if from == len(frames) {
		return nil
	}
	return s.Stream.Send(frames[from:]...)
}

// sendBatch sends some small frames and a large one.
func (s *spreading) sendBatch(frames []transport.Frame) error {
	if !s.spreads() {
		return s.Stream.Send(frames...)
	}
	last := len(frames) - 1
	number := stripeNumber(rand.Uint64())
	if err := s.Stream.Send(append(frames[:last:last], number.frame(frameElsewhere))...); err != nil {
		return err
	}
	if !s.post(number, frames[last]) {
		s.Abort()
		return transport.ErrAborted
	}
	return nil
}

func (s *spreading) spreads() bool {
	b := s.link.bundle
	widened := b.lossy.Load() && b.carriers.Load() > 1
	return widened && s.mesh.Table().Routes[s.link.peer].Version >= routing.Version
}

// post hands a copy of a frame to the next free connection, and reports whether one came in time.
func (s *spreading) post(number stripeNumber, f transport.Frame) bool {
	ctx, cancel := context.WithTimeout(s.Context(), stripeWait)
	defer cancel()
	if s.window == nil {
		s.window = make(chan struct{}, stripeWindow)
	}
	select {
	case s.window <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	s.away.Add(1)
	room := s.mesh.node.Buffers.Get(len(f.Payload))
	copy(room.B, f.Payload)
	select {
	case s.link.bundle.outgoing <- stripe{number, transport.Frame{Type: f.Type, Payload: room.B, Buffer: room}, s}:
		return true
	case <-ctx.Done():
		room.Release()
		s.settle(false)
		return false
	}
}

// settle notes the end of a stripe. An answer with a gap is of no use.
func (s *spreading) settle(taken bool) {
	if !taken {
		s.Abort()
	}
	<-s.window
	s.away.Done()
}

// Close waits for the stripes, since the end of the stream would withdraw them.
func (s *spreading) Close() {
	s.away.Wait()
	s.Stream.Close()
}
