// Package nrs is the name resolution service: it maps IDs to the nodes that
// hold them, and keeps the purge log.
package nrs

import (
	"context"
	"fmt"
	"maps"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	callTimeout = 10 * time.Second
	// maxCalls bounds the calls that one peer has in progress; more must wait.
	maxCalls        = 256
	maxFaceSessions = 4
	maxFaces        = 2 * nrswire.MaxFollowers
)

// Names is where the records live. They are soft state: a record counts only
// while the lease of its session does.
type Names interface {
	// Renew starts or extends a lease, and reports whether it was still running.
	Renew(ctx context.Context, session nrswire.Session, node transport.NodeName) (known bool, err error)
	Release(ctx context.Context, session nrswire.Session) error
	Register(ctx context.Context, session nrswire.Session, ids []manifest.ID) error
	Withdraw(ctx context.Context, session nrswire.Session, ids []manifest.ID) error
	Resolve(ctx context.Context, ids []manifest.ID) ([][]transport.NodeName, error)
	// Post puts a notice on the board, if it may go there, and returns the content that is there afterwards.
	Post(ctx context.Context, notice nrswire.Notice) ([]byte, error)
	// Sweep frees some of the records whose lease has ended.
	Sweep(ctx context.Context) error
}

// Server answers calls over faces.
type Server struct {
	names    Names
	purges   *purges
	keys     *transport.Keyring
	guard    *identity.Guard
	reports  reports
	own      atomic.Pointer[nrswire.Report]
	listener *transport.Listener
	noisy    zerolog.Logger
	refusals *env.Refusals
	tasks    *env.Tasks
	calls    *prometheus.CounterVec
	health   atomic.Pointer[health]

	mu    sync.Mutex
	faces map[transport.Face]*peer
}

// New starts a server, which has no faces until Listen or Adopt.
func New(node env.Node, keys *transport.Keyring, guard *identity.Guard, names Names, log Log) *Server {
	s := &Server{
		guard: guard, refusals: node.Refusals(),
		names: names, purges: &purges{log: log}, keys: keys, noisy: node.Noisy(), tasks: env.NewTasks(),
		faces: make(map[transport.Face]*peer), reports: reports{latest: make(map[transport.NodeName]heard)},
		calls: node.Counter("nrs_calls_total", "Calls to the NRS, by result.", "result"),
	}
	s.watchStore(node)

	s.tasks.Go(func(ctx context.Context) {
		for env.Sleep(ctx, time.Second) {
			s.reports.sweep()
			if err := names.Sweep(ctx); err != nil && ctx.Err() == nil && s.Ready() == nil {
				s.noisy.Warn().Err(err).Msg("can't sweep old records")
			}
		}
	})
	return s
}

// Listen starts a server with a port of its own.
func Listen(
	node env.Node, keys *transport.Keyring, guard *identity.Guard, address string, names Names, log Log,
) (_ *Server, err error) {
	s := New(node, keys, guard, names, log)
	s.listener, err = transport.Endpoint{Keys: keys, Buffers: node.Buffers, Refused: func(peer net.Addr, reason error) {
		s.noisy.Warn().Stringer("peer", peer).Err(reason).Msg("refused a peer")
	}}.Listen(address)
	if err != nil {
		s.tasks.Close()
		return nil, err
	}
	s.tasks.Go(s.accept)
	return s, nil
}

// Adopt serves a face that another has accepted.
func (s *Server) Adopt(face transport.Face) {
	s.tasks.Go(func(ctx context.Context) { s.serve(ctx, face) })
}

// Call answers a part of the server's own node.
func (s *Server) Call(ctx context.Context, call *nrswire.Message) (*nrswire.Message, error) {
	reply := new(nrswire.Message)
	return reply, s.execute(ctx, call, reply)
}

// Addr returns the listening address.
func (s *Server) Addr() string { return s.listener.Addr() }

// DropRevoked closes the faces whose key has left the keyring.
func (s *Server) DropRevoked() {
	s.closeFaces(func(f transport.Face) bool { return !s.keys.Has(f.KeyID()) })
}

func (s *Server) closeFaces(which func(transport.Face) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for face := range s.faces {
		if which(face) {
			face.Close()
		}
	}
}

// Close ends all faces.
func (s *Server) Close() {
	s.closeFaces(func(transport.Face) bool { return true })
	if s.listener != nil {
		s.listener.Close()
	}
	s.tasks.Close()
}

func (s *Server) accept(context.Context) {
	for {
		face, err := s.listener.Accept()
		if err != nil {
			return
		}
		s.Adopt(face)
	}
}

func (s *Server) serve(ctx context.Context, face transport.Face) {
	defer context.AfterFunc(ctx, face.Close)()
	from := &peer{face: face, sessions: sessions{renewed: make(map[nrswire.Session]time.Time)}}
	s.mu.Lock()
	s.faces[face] = from
	room := len(s.faces) <= maxFaces && !s.health.Load().unreadable
	s.mu.Unlock()
	for slots := make(chan struct{}, maxCalls); room; {
		stream, err := face.Accept()
		if err != nil {
			break
		}
		slots <- struct{}{}
		s.tasks.Go(func(context.Context) {
			s.answer(stream, from)
			<-slots
		})
	}
	face.Close()
	s.mu.Lock()
	delete(s.faces, face)
	s.mu.Unlock()
}

// sessions are the leases that one face has renewed lately. Each may hold many records.
type sessions struct {
	mu      sync.Mutex
	renewed map[nrswire.Session]time.Time
}

func (s *sessions) admit(session nrswire.Session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.renewed, func(_ nrswire.Session, at time.Time) bool { return time.Since(at) > nrswire.Lease })
	if _, known := s.renewed[session]; !known && len(s.renewed) == maxFaceSessions {
		return false
	}
	s.renewed[session] = time.Now()
	return true
}

func (s *Server) answer(stream transport.Stream, from *peer) {
	defer stream.Close()
	defer time.AfterFunc(callTimeout, stream.Abort).Stop()
	f, err := stream.Receive()
	if err != nil {
		return
	}
	call, err := nrswire.Decode(f.Payload)
	f.Buffer.Release()
	reply, result := new(nrswire.Message), "ok"
	if f.Type != transport.FrameCall {
		err = fmt.Errorf("this is an NRS, not a neighbour: %w", transport.Unexpected(f))
	}
	if err == nil {
		err = s.admit(from, call, reply)
	}
	if err == nil {
		err = s.execute(stream.Context(), call, reply)
	}
	if err != nil && stream.Context().Err() == nil {
		s.refusals.Warn(err).Stringer("peer", from.face.RemoteAddr()).Msg("a call failed")
		reply = &nrswire.Message{Error: fmt.Sprintf("%.1000s", err)}
		result = "failed"
	}
	s.calls.WithLabelValues(result).Inc()
	_ = stream.Send(transport.Frame{Type: transport.FrameReply, Payload: reply.Encode()})
}

func (s *Server) execute(ctx context.Context, call, reply *nrswire.Message) (err error) {
	switch call.Op {
	case nrswire.OpRenew:
		reply.Known, err = s.names.Renew(ctx, call.Session, call.Node)
	case nrswire.OpRelease:
		reply.Padding = call.Padding
		err = s.names.Release(ctx, call.Session)
	case nrswire.OpRegister:
		err = s.names.Register(ctx, call.Session, call.IDs)
	case nrswire.OpWithdraw:
		err = s.names.Withdraw(ctx, call.Session, call.IDs)
	case nrswire.OpResolve:
		reply.Holders, err = s.names.Resolve(ctx, call.IDs)
	case nrswire.OpAppend:
		err = s.purges.add(ctx, call, reply)
	case nrswire.OpFollow:
		reply.Batch, err = s.purges.follow(ctx, call)
	case nrswire.OpConfirm:
		err = s.purges.confirm(ctx, call.Place(), reply)
	case nrswire.OpPost:
		call.Notice.Keep = min(max(call.Notice.Keep, time.Millisecond), maxKeep)
		reply.Notice.Content, err = s.names.Post(ctx, call.Notice)
	case nrswire.OpReports:
		reply.Reports, reply.Node = s.reports.page(call.Node)
	default:
		err = fmt.Errorf("unknown operation %d", call.Op)
	}
	return err
}
