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
	answer *stripeWriter
}

// bundle is what the faces to one neighbour share.
type bundle struct {
	// outgoing is read by each QUIC face that is free.
	outgoing chan stripe
	senders  atomic.Int32
	// lossy says that loss has held one of them back.
	lossy atomic.Bool
	// places is where incoming stripes meet their readers, by number. Either may come first.
	places sync.Map
}

// sendStripes sends stripes over a face, one at a time, for as long as that is in use.
func (b *bundle) sendStripes(l *link) {
	b.senders.Add(1)
	defer b.senders.Add(-1)
	for {
		select {
		case p := <-b.outgoing:
			p.send(l)
		case <-l.unwanted:
			return
		}
	}
}

// send returns once the stripe is on the wire. The peer closes its stream when the reader has taken it.
func (p stripe) send(l *link) {
	defer p.frame.Buffer.Release()
	stream, err := l.face.Open()
	if err != nil {
		p.answer.settle(false)
		return
	}
	untie := context.AfterFunc(p.answer.Context(), stream.Abort)
	if stream.Send(p.number.frame(frameStripe), p.frame) != nil {
		stream.Abort()
	}
	l.tasks.Go(func(context.Context) {
		defer untie()
		defer stream.Abort()
		defer time.AfterFunc(2*stripeWait, stream.Abort).Stop()
		_, err := stream.Receive()
		p.answer.settle(errors.Is(err, io.EOF))
	})
}

// stripeWriter is an answer whose large frames go as stripes while its link is lossy.
type stripeWriter struct {
	transport.Stream
	link     *link
	window   chan struct{}
	inFlight sync.WaitGroup
}

func (s *stripeWriter) Send(frames ...transport.Frame) error {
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
func (s *stripeWriter) sendBatch(frames []transport.Frame) error {
	if !s.isStriping() {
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

func (s *stripeWriter) isStriping() bool {
	b := s.link.bundle
	widened := b.lossy.Load() && b.senders.Load() > 1
	return widened && s.link.routes.table().Routes[s.link.peer].Version >= routing.Version
}

// post hands a copy of a frame to the next free connection, and reports whether one came in time.
func (s *stripeWriter) post(number stripeNumber, f transport.Frame) bool {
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
	s.inFlight.Add(1)
	room := s.link.node.Buffers.Get(len(f.Payload))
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
func (s *stripeWriter) settle(taken bool) {
	if !taken {
		s.Abort()
	}
	<-s.window
	s.inFlight.Done()
}

// Close waits for the stripes, since the end of the stream would withdraw them.
func (s *stripeWriter) Close() {
	s.inFlight.Wait()
	s.Stream.Close()
}

// meet returns the place of the stripe that a frame names, or nil if it names none.
func (b *bundle) meet(naming transport.Frame) (place chan transport.Frame, leave func()) {
	defer naming.Buffer.Release()
	if len(naming.Payload) != 8 {
		return nil, func() {}
	}
	number := stripeNumber(binary.BigEndian.Uint64(naming.Payload))
	found, _ := b.places.LoadOrStore(number, make(chan transport.Frame))
	place, _ = found.(chan transport.Frame)
	return place, func() { b.places.Delete(number) }
}

// deliver holds a stripe's stream open until its reader has the frame. The face's limit on streams bounds those.
func (b *bundle) deliver(naming transport.Frame, stream transport.Stream) {
	ctx, cancel := context.WithTimeout(stream.Context(), stripeWait)
	defer cancel()
	defer context.AfterFunc(ctx, stream.Abort)()
	f, err := stream.Receive()
	place, leave := b.meet(naming)
	defer leave()
	if err != nil || place == nil {
		stream.Abort()
		return
	}
	select {
	case place <- f:
	case <-ctx.Done():
		f.Buffer.Release()
		stream.Abort()
	}
}

// stripeReader is the asker's end of an answer whose frames may come as stripes.
type stripeReader struct {
	transport.Stream
	bundle *bundle
}

func (r stripeReader) Receive() (transport.Frame, error) {
	f, err := r.Stream.Receive()
	if err != nil || f.Type != frameElsewhere {
		return f, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), 2*stripeWait)
	defer cancel()
	place, leave := r.bundle.meet(f)
	defer leave()
	if place == nil {
		cancel()
	}
	select {
	case f := <-place:
		return f, nil
	case <-ctx.Done():
		r.Abort()
		return transport.Frame{}, transport.ErrAborted
	}
}
