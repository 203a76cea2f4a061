package mesh

import (
	"cmp"
	"context"
	"io"
	"math"
	"sync"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/transport"
)

// inProcess hands interests to the other parts of a combined node, over pipes.
type inProcess struct {
	*local
	server *server
	idle   workers
}

func (i *inProcess) send(in *transport.Interest) transport.Stream {
	own, handler := *in, i.server.handler
	if in.Dest == i.egressName {
		handler = i.server.egress
	}
	return i.call(func(down transport.Stream) func() { return func() { handler(&own, down) } })
}

func (i *inProcess) call(begin func(down transport.Stream) (rest func())) transport.Stream {
	p := newPipe(i.node.Buffers)
	down := &p.ends[answerer]
	rest := begin(down)
	if rest == nil {
		down.Close()
		return &p.ends[asker]
	}
	p.window = pipeWindow // nobody has been reading until now
	untie := context.AfterFunc(i.tasks.Context(), p.ends[asker].Abort)
	i.server.serving.Add(1)
	i.idle.run(i.tasks, func() {
		rest()
		down.Close()
		untie()
		i.server.serving.Add(-1)
	})
	return &p.ends[asker]
}

// pipeWindow bounds the bytes that wait in one direction of a pipe, as a face's window does.
const pipeWindow = 2<<20 + 512<<10

// The ends of a pipe.
const (
	asker = iota
	answerer
)

// pipe is a stream between two parts of one node.
type pipe struct {
	buffers *buffer.Pool
	window  int
	mu      sync.Mutex
	ends    [2]pipeEnd
}

// pipeEnd holds what has been sent to it.
type pipeEnd struct {
	pipe    *pipe
	peer    *pipeEnd
	ctx     halt.Context
	changed sync.Cond
	queue   []transport.Frame
	room    [4]transport.Frame
	queued  int
	// err is what Receive returns after the queue. Once it is set, the pipe takes no more frames.
	err error
}

func newPipe(buffers *buffer.Pool) *pipe {
	p := &pipe{buffers: buffers, window: math.MaxInt}
	for i := range p.ends {
		end := &p.ends[i]
		end.pipe, end.peer = p, &p.ends[1-i]
		end.changed.L, end.queue = &p.mu, end.room[:0]
	}
	return p
}

// Call returns the stream of an answer from this node. Begin runs in the caller's goroutine, and sends what is at
// hand. The rest that it returns, unless nil, runs in another.
func (m *Mesh) Call(begin func(down transport.Stream) (rest func())) transport.Stream {
	return m.inProcess.call(begin)
}

func (e *pipeEnd) Send(frames ...transport.Frame) error {
	defer e.peer.changed.Broadcast()
	for _, f := range frames {
		if f.Buffer != nil {
			f.Buffer.Retain()
		} else {
			f.Buffer = e.pipe.buffers.Get(len(f.Payload))
			f.Payload = f.Buffer.B[:copy(f.Buffer.B, f.Payload)]
		}
		if !e.peer.put(f) {
			f.Buffer.Release()
			return transport.ErrAborted
		}
	}
	return nil
}

func (e *pipeEnd) put(f transport.Frame) bool {
	e.pipe.mu.Lock()
	defer e.pipe.mu.Unlock()
	for e.queued >= e.pipe.window && e.err == nil {
		e.changed.Broadcast()
		e.changed.Wait()
	}
	if e.err != nil {
		return false
	}
	e.queue = append(e.queue, f)
	e.queued += len(f.Payload) + 64
	return true
}

func (e *pipeEnd) Receive() (transport.Frame, error) {
	e.pipe.mu.Lock()
	defer e.pipe.mu.Unlock()
	for len(e.queue) == 0 && e.err == nil {
		e.changed.Wait()
	}
	if len(e.queue) == 0 {
		return transport.Frame{}, e.err
	}
	if e.queued >= e.pipe.window {
		e.changed.Broadcast()
	}
	f := e.queue[0]
	e.queue, e.queued = e.queue[1:], e.queued-len(f.Payload)-64
	return f, nil
}

func (e *pipeEnd) Close()                   { e.end(io.EOF) }
func (e *pipeEnd) Abort()                   { e.end(transport.ErrAborted) }
func (e *pipeEnd) Context() context.Context { return &e.ctx }

// end stops this end's receiving. The peer still gets what was sent, and then the error.
func (e *pipeEnd) end(err error) {
	e.pipe.mu.Lock()
	for _, f := range e.queue {
		f.Buffer.Release()
	}
	e.queue, e.err = nil, transport.ErrAborted
	e.peer.err = cmp.Or(e.peer.err, err)
	e.pipe.mu.Unlock()
	for _, end := range []*pipeEnd{e, e.peer} {
		end.changed.Broadcast()
		end.ctx.Cancel()
	}
}
