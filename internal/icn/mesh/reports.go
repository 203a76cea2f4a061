package mesh

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

const (
	// An ask is a hop limit and a node's name. That node answers with its report.
	frameAsk    transport.FrameType = 24
	frameReport transport.FrameType = 25
	// A probe is an ask whose report is empty.
	frameProbe transport.FrameType = 28

	// A speed test is an ask whose report is SpeedTestBytes of padding.
	frameSpeedTest transport.FrameType = 29
	// SpeedTestBytes is what a speed test moves.
	SpeedTestBytes = 512 << 10
	askHops        = 64
	askTimeout     = 2 * time.Second
)

// Reports asks other nodes for their reports, and answers or passes on their asks.
type Reports struct {
	*local
	own atomic.Pointer[func() []byte]
}

// Set sets what this node tells those who ask how it is.
func (r *Reports) Set(report func() []byte) { r.own.Store(&report) }

// Ask returns another node's report.
func (r *Reports) Ask(ctx context.Context, node transport.NodeName) ([]byte, error) {
	return r.ask(ctx, frameAsk, node, askHops)
}

// padding has a router's answer to a speed test cross its way from the origins too.
func (r *Reports) padding(ctx context.Context, hops byte) []byte {
	egresses := r.routes.table().Egresses()
	if r.options.Role == routing.Router && hops > 0 && len(egresses) > 0 {
		_, _ = r.ask(ctx, frameSpeedTest, egresses[0].Node, hops-1) // an older egress refuses at once
	}
	return make([]byte, SpeedTestBytes)
}

func (r *Reports) ask(ctx context.Context, kind transport.FrameType, to transport.NodeName, hops byte) ([]byte, error) {
	if r.isInProcess(to) && kind != frameAsk {
		return nil, nil
	}
	v := r.routes.view.Load()
	route := v.table.Routes[to]
	links := v.links[route.Next]
	if len(links) == 0 || !route.Current {
		return nil, transport.NackNoRoute
	}
	up, err := links[0].open(transport.Frame{Type: kind, Payload: append([]byte{hops}, to...)})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	defer up.Abort()
	defer context.AfterFunc(ctx, up.Abort)()
	f, err := up.Receive()
	if err != nil {
		return nil, err
	}
	defer f.Buffer.Release()
	if f.Type != frameReport {
		return nil, transport.Unexpected(f)
	}
	return slices.Clone(f.Payload), nil
}

// answer ends the stream without a word if it has no report to give.
func (r *Reports) answer(f transport.Frame, down transport.Stream) {
	defer f.Buffer.Release()
	if len(f.Payload) == 0 {
		return
	}
	hops, node := min(f.Payload[0], askHops), transport.NodeName(f.Payload[1:])
	isHere := node == r.node.Name || r.isInProcess(node)
	var report []byte
	var err error = transport.NackNotFound
	switch own := r.own.Load(); {
	case isHere && f.Type == frameProbe:
		err = nil
	case isHere && f.Type == frameSpeedTest:
		report, err = r.padding(down.Context(), hops), nil
	case isHere && own != nil:
		report, err = (*own)(), nil
	case !isHere && hops > 0 && r.options.Role == routing.Router:
		report, err = r.ask(down.Context(), f.Type, node, hops-1)
	}
	if err == nil {
		_ = down.Send(transport.Frame{Type: frameReport, Payload: report}) // the asker may have left
	}
}
