package group

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

// wire carries Raft's connections over the mesh's streams. It implements raft.StreamLayer.
type wire struct {
	group    *Group
	replica  *replica
	incoming chan net.Conn
	tasks    *env.Tasks
}

func (w *wire) Dial(to raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	req := request{Kind: askRaft, Charter: w.replica.charter(), To: memberID(to)}
	stream, err := w.group.open(req.To.name(), req)
	if err != nil {
		return nil, err
	}
	near, far := net.Pipe()
	w.tasks.Go(func(ctx context.Context) { splice(ctx, far, stream) })
	return near, nil
}

// serve returns when the connection has ended.
func (w *wire) serve(stream transport.Stream) {
	near, far := net.Pipe()
	select {
	case w.incoming <- near:
		splice(w.tasks.Context(), far, stream)
	case <-w.tasks.Context().Done():
	}
}

// splice joins a stream to a pipe, which has the deadlines that Raft needs.
func splice(ctx context.Context, conn net.Conn, stream transport.Stream) {
	end := func() {
		stream.Abort()
		_ = conn.Close()
	}
	defer context.AfterFunc(ctx, end)()
	var sending sync.WaitGroup
	defer sending.Wait()
	defer end()
	sending.Go(func() {
		defer end()
		for b := make([]byte, 32<<10); ; {
			n, err := conn.Read(b)
			if err != nil || stream.Send(transport.Frame{Type: transport.FrameReply, Payload: b[:n]}) != nil {
				return
			}
		}
	})
	for {
		f, err := stream.Receive()
		if err != nil {
			return
		}
		_, err = conn.Write(f.Payload)
		f.Buffer.Release()
		if err != nil {
			return
		}
	}
}

func (w *wire) Accept() (net.Conn, error) {
	select {
	case conn := <-w.incoming:
		return conn, nil
	case <-w.tasks.Context().Done():
		return nil, net.ErrClosed
	}
}

func (w *wire) Close() error {
	w.tasks.Close()
	return nil
}

func (w *wire) Addr() net.Addr { return &net.UnixAddr{Net: "mesh", Name: string(w.replica.id)} }
