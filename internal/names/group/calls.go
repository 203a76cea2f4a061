package group

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

// kind is what a request asks of a peer.
type kind string

const (
	askGreeting kind = "greeting"
	// askRaft turns the stream into a connection of Raft's own.
	askRaft kind = "raft"
	// These are for the leader.
	askProgress kind = "progress"
	askApply    kind = "apply"
	askPost     kind = "post"
)

// request is the first message on a stream between two members, as JSON.
type request struct {
	Format  int     `json:"format"`
	Kind    kind    `json:"kind"`
	Charter charter `json:"charter"`
	// To is the member that Raft means.
	To      memberID       `json:"to,omitempty"`
	Command []byte         `json:"command,omitempty"`
	Notice  nrswire.Notice `json:"notice,omitzero"`
}

type reply struct {
	Error    string   `json:"error,omitempty"`
	Greeting greeting `json:"greeting,omitzero"`
	Outcome  outcome  `json:"outcome,omitzero"`
	Notice   []byte   `json:"notice,omitempty"`
}

// greeting is what a node tells its peers of itself.
type greeting struct {
	Member    memberID   `json:"member"`
	Charter   charter    `json:"charter"`
	Current   bool       `json:"current"`
	Followers []follower `json:"followers"`
}

// follower has an age, since clocks differ.
type follower struct {
	Node  transport.NodeName `json:"node"`
	Place purge.Place        `json:"place"`
	Age   time.Duration      `json:"age"`
}

func (g *Group) open(peer transport.NodeName, req request) (transport.Stream, error) {
	req.Format = format
	text, _ := json.Marshal(req) // it holds nothing that could fail
	return g.options.Links.CallPeer(peer, text)
}

func (g *Group) call(ctx context.Context, peer transport.NodeName, req request) (answer reply, err error) {
	stream, err := g.open(peer, req)
	if err != nil {
		return answer, err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	defer stream.Abort()
	defer context.AfterFunc(ctx, stream.Abort)()
	f, err := stream.Receive()
	if err != nil {
		return answer, fmt.Errorf("%s does not answer: %w", peer, err)
	}
	defer f.Buffer.Release()
	if err := json.Unmarshal(f.Payload, &answer); err != nil || answer.Error == "" {
		return answer, err
	}
	return answer, fmt.Errorf("%s: %.500s", peer, answer.Error)
}

// Serve answers a stream of a peer.
func (g *Group) Serve(from transport.NodeName, first []byte, stream transport.Stream) {
	var req request
	var answer reply
	err := json.Unmarshal(first, &req)
	switch {
	case err != nil || req.Format != format:
		err = fmt.Errorf("this release reads requests of format %d", format)
	case req.Kind == askRaft:
		if r := g.admit(req); r != nil {
			r.wire.serve(stream)
		}
		return
	case req.Kind == askGreeting:
		answer.Greeting = g.greeting()
	default:
		answer, err = g.lead(stream.Context(), req)
	}
	if err != nil {
		g.node.Log.Debug().Str("peer", string(from)).Err(err).Msg("refused a call")
		answer.Error = err.Error()
	}
	text, _ := json.Marshal(answer)                                             // as above
	_ = stream.Send(transport.Frame{Type: transport.FrameReply, Payload: text}) // the peer may have left
}

// admit returns the replica that Raft's messages are for, or nil. A newcomer joins the first group that calls it.
func (g *Group) admit(req request) *replica {
	if !g.joining.TryLock() { // Raft will call again
		return nil
	}
	defer g.joining.Unlock()
	r := g.replica.Load()
	if req.To != r.id || r.charter().ID == 0 && r.setCharter(req.Charter) != nil || r.charter().ID != req.Charter.ID {
		return nil
	}
	return r
}

func (g *Group) greeting() greeting {
	r := g.replica.Load()
	own := greeting{Member: r.id, Charter: r.charter(), Current: r.isCurrent()}
	followers, _ := g.own.Followers(context.Background()) // a roll never fails
	for _, f := range followers {
		if f.Node == g.node.Name { // it lives as long as the node does
			f.Seen = time.Now()
		}
		own.Followers = append(own.Followers, follower{f.Node, f.Place, time.Since(f.Seen)})
	}
	return own
}

// greetAll asks each linked peer how it is.
func (g *Group) greetAll(ctx context.Context) {
	greetings := make(map[transport.NodeName]greeting)
	var mu sync.Mutex
	var calls sync.WaitGroup
	for _, peer := range g.options.Links.LinkedPeers() {
		calls.Go(func() {
			answer, err := g.call(ctx, peer, request{Kind: askGreeting})
			if err != nil {
				return
			}
			for _, f := range answer.Greeting.Followers {
				seen := time.Now().Add(-f.Age)
				_ = g.heard.Note(nrs.Follower{Node: f.Node, Place: f.Place, Seen: seen}) // it has a bound
			}
			mu.Lock()
			defer mu.Unlock()
			greetings[peer] = answer.Greeting
		})
	}
	calls.Wait()
	if ctx.Err() == nil {
		g.greetings.Store(&greetings)
	}
}
