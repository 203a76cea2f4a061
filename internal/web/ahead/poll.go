package ahead

import (
	"context"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/playlist"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// A live playlist is polled at each expiry, or else four times for each segment, within these bounds.
	leastPoll  = 250 * time.Millisecond
	mostPoll   = 2 * time.Second
	maxPolling = 1024
)

// startPolling polls a live playlist while a viewer is at its end. That viewer
// would else be the one to learn of each new segment, and would ask for it at once.
func (p *Prefetcher) startPolling(stream manifest.ID) {
	if req, _ := p.streams.AwaitsNews(stream, time.Now()); req == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, polling := p.polling[stream]; polling || len(p.polling) >= maxPolling {
		return
	}
	p.polling[stream] = struct{}{}
	p.tasks.Go(func(ctx context.Context) {
		p.poll(ctx, stream)
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.polling, stream)
	})
}

func (p *Prefetcher) poll(ctx context.Context, stream manifest.ID) {
	last, interval := p.streams.AwaitsNews(stream, time.Now())
	for last != nil && env.Sleep(ctx, p.pause(last, interval)) {
		last, interval = p.streams.AwaitsNews(stream, time.Now())
		if last == nil {
			return
		}
		req := likeRequest(last, playlist.Link{Host: last.Host, Target: last.Target}, message.Poll)
		if p.ask(ctx, req, nil) != nil {
			return
		}
	}
}

func (p *Prefetcher) pause(req *message.Request, interval time.Duration) time.Duration {
	if plan, err := p.options.Path.Plan(req); err == nil {
		if o, _ := p.options.Catalog.Peek(plan.Key, manifest.URLID(plan.Key), req.Header); o != nil {
			if left := o.Policy.Lifetime - o.Age(time.Now()); left > 0 {
				return min(mostPoll, left+time.Millisecond)
			}
		}
	}
	return min(mostPoll, max(leastPoll, interval/4))
}
