package ingress

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/transport"
)

const (
	measureEvery   = 10 * time.Second
	measureTimeout = 2 * time.Second
	warnAtSkew     = 2 * time.Second
)

// clockReading is an egress's time. As the answer to a request, it is a refusal.
type clockReading struct{ at time.Time }

func (clockReading) Error() string        { return errRefused.Error() }
func (clockReading) Is(target error) bool { return target == errRefused }

// clocks holds how far each egress's clock is ahead of this node's.
type clocks struct {
	mu    sync.RWMutex
	skews map[transport.NodeName]time.Duration
}

func (c *clocks) skew(egress transport.NodeName) (time.Duration, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	skew, measured := c.skews[egress]
	return skew, measured
}

// note takes a reading. A skew that the round trip could explain counts as none.
func (c *clocks) note(egress transport.NodeName, sent, read, received time.Time) time.Duration {
	var skew time.Duration
	if read.Before(sent) || read.After(received) {
		skew = read.Sub(sent.Add(received.Sub(sent) / 2).Round(0))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.skews == nil || len(c.skews) > routing.MaxNodes {
		c.skews = make(map[transport.NodeName]time.Duration)
	}
	c.skews[egress] = skew
	return skew
}

func (c *clocks) forget(egress transport.NodeName) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.skews, egress)
}

func (g *Ingress) measureClock(ctx context.Context, egress transport.NodeName) error {
	ctx, cancel := context.WithTimeout(ctx, measureTimeout)
	defer cancel()
	sent := time.Now()
	in := &transport.Interest{Kind: transport.KindExchange, Dest: egress}
	_, err := g.ask(ctx, in, &sealed.Query{Op: sealed.OpClock, Query: message.Query{Request: new(message.Request)}})
	reading, ok := errors.AsType[clockReading](err)
	if !ok {
		return errors.Join(errors.New("can't read the egress's clock"), err)
	}
	before, _ := g.clocks.skew(egress)
	if skew := g.clocks.note(egress, sent, reading.at, time.Now()); (skew - before).Abs() > warnAtSkew {
		g.node.Log.Warn().
			Str("egress", string(egress)).
			Stringer("ahead_by", skew).
			Msg("the clocks differ; allowing for it")
	}
	return nil
}

// measureClocks measures each egress when it appears, and then now and again.
func (g *Ingress) measureClocks(ctx context.Context) {
	for ctx.Err() == nil {
		table := g.mesh.Table()
		keyless := hasEgress(table)
		for _, egress := range table.Egresses() {
			err := g.measureClock(ctx, egress.Node) // a request that needs the skew tries again
			keyless = keyless && errors.Is(err, transport.NackUnsealable)
		}
		g.keyless.Store(keyless)
		period := measureEvery
		if keyless {
			period = time.Second
		}
		wait, cancel := context.WithTimeout(ctx, period)
		_ = g.mesh.Await(wait, func(now *routing.Table) bool { return len(now.Egresses()) != len(table.Egresses()) })
		cancel()
	}
}
