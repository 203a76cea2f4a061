package mesh

import (
	"context"
	"slices"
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

// SetReport sets what this node tells those who ask how it is.
func (m *Mesh) SetReport(report func() []byte) { m.report.Store(&report) }

// Ask returns another node's report.
func (m *Mesh) Ask(ctx context.Context, node transport.NodeName) ([]byte, error) {
	return m.ask(ctx, frameAsk, node, askHops)
}

// Probe returns nil once a node has shown that it is there.
func (m *Mesh) Probe(ctx context.Context, node transport.NodeName) error {
	_, err := m.ask(ctx, frameProbe, node, askHops)
	return err
}

// TestSpeed returns once a router has sent SpeedTestBytes, which it first gets from its nearest egress.
func (m *Mesh) TestSpeed(ctx context.Context, router transport.NodeName) error {
	_, err := m.ask(ctx, frameSpeedTest, router, askHops)
	return err
}

// padding has a router's answer to a speed test cross its way from the origins too.
func (m *Mesh) padding(ctx context.Context, hops byte) []byte {
	egresses := m.Table().Egresses()
	if m.options.Role == routing.Router && hops > 0 && len(egresses) > 0 {
		_, _ = m.ask(ctx, frameSpeedTest, egresses[0].Node, hops-1) // an older egress refuses at once
	}
	return make([]byte, SpeedTestBytes)
}

func (m *Mesh) ask(ctx context.Context, kind transport.FrameType, node transport.NodeName, hops byte) ([]byte, error) {
	if m.isInside(node) && kind != frameAsk {
		return nil, nil
	}
	v := m.view.Load()
	route := v.table.Routes[node]
	links := v.links[route.Next]
	if len(links) == 0 || !route.Current {
		return nil, transport.NackNoRoute
	}
	up, err := links[0].open()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	defer up.Abort()
	defer context.AfterFunc(ctx, up.Abort)()
	if err := up.Send(transport.Frame{Type: kind, Payload: append([]byte{hops}, node...)}); err != nil {
		return nil, err
	}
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

// answerAsk ends the stream without a word if it has no report to give.
func (m *Mesh) answerAsk(f transport.Frame, down transport.Stream) {
	defer f.Buffer.Release()
	if len(f.Payload) == 0 {
		return
	}
	hops := min(f.Payload[0], askHops)
	node := transport.NodeName(f.Payload[1:])
	if m.isInside(node) {
		node = m.node.Name
	}
	var report []byte
	var err error = transport.NackNotFound
	switch own := m.report.Load(); {
	case node == m.node.Name && f.Type == frameProbe:
		err = nil
	case node == m.node.Name && f.Type == frameSpeedTest:
		report, err = m.padding(down.Context(), hops), nil
	case node == m.node.Name && own != nil:
		report, err = (*own)(), nil
	case hops > 0 && m.options.Role == routing.Router:
		report, err = m.ask(down.Context(), f.Type, node, hops-1)
	}
	if err == nil {
		_ = down.Send(transport.Frame{Type: frameReport, Payload: report}) // the asker may have left
	}
}
