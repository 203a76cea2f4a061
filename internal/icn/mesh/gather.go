package mesh

import (
	"context"
	"encoding/binary"
	"sync"

	"github.com/iecdn/iecdn/transport"
)

// counter is where a neighbour's stripes meet their readers. Either may come first.
type counter struct {
	mu      sync.Mutex
	waiting map[stripeNumber]chan transport.Frame
}

// meet returns the place of the stripe that a frame names, or nil if it names none.
func (c *counter) meet(naming transport.Frame) (place chan transport.Frame, leave func()) {
	defer naming.Buffer.Release()
	if len(naming.Payload) != 8 {
		return nil, func() {}
	}
	number := stripeNumber(binary.BigEndian.Uint64(naming.Payload))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting == nil {
		c.waiting = make(map[stripeNumber]chan transport.Frame)
	}
	if c.waiting[number] == nil {
		c.waiting[number] = make(chan transport.Frame)
	}
	return c.waiting[number], func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, number)
	}
}

// deliver holds a stripe's stream open until its reader has the frame. The face's limit on streams bounds those.
func (c *counter) deliver(naming transport.Frame, stream transport.Stream) {
	ctx, cancel := context.WithTimeout(stream.Context(), stripeWait)
	defer cancel()
	defer context.AfterFunc(ctx, stream.Abort)()
	f, err := stream.Receive()
	place, leave := c.meet(naming)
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

// gathering is the asker's end of an answer whose frames may come as stripes.
type gathering struct {
	transport.Stream
	counter *counter
}

func (g gathering) Receive() (transport.Frame, error) {
	f, err := g.Stream.Receive()
	if err != nil || f.Type != frameElsewhere {
		return f, err
	}
	ctx, cancel := context.WithTimeout(g.Context(), 2*stripeWait)
	defer cancel()
	place, leave := g.counter.meet(f)
	defer leave()
	if place == nil {
		cancel()
	}
	select {
	case f := <-place:
		return f, nil
	case <-ctx.Done():
		g.Abort()
		return transport.Frame{}, transport.ErrAborted
	}
}

// open starts a stream on which this node asks.
func (l *link) open() (transport.Stream, error) {
	stream, err := l.face.Open()
	if err != nil || !l.overUDP() {
		return stream, err
	}
	return gathering{stream, &l.bundle.counter}, nil
}
