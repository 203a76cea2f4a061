package domain

import (
	"context"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Found is the holders of one ID in the innermost domain that has any.
type Found struct {
	Holders []transport.NodeName
	// Beyond says that the node has domains, and none of them holds the ID.
	Beyond bool
}

// Resolver asks a member's resolvers.
type Resolver struct {
	member          *Member
	atOnce          bool
	inside, outside prometheus.Counter
}

// Resolver returns one that asks all layers at once, or else from the innermost outward.
func (m *Member) Resolver(atOnce bool) *Resolver {
	resolved := m.node.Counter("resolved_total", "IDs for which a holder was found, by where.", "scope")
	return &Resolver{m, atOnce, resolved.WithLabelValues("domain"), resolved.WithLabelValues("global")}
}

// Resolve never fails: a resolver that does not answer knows no holder.
func (r *Resolver) Resolve(ctx context.Context, ids []manifest.ID) []Found {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make([]func() [][]transport.NodeName, len(r.member.seats))
	for layer := range answers {
		answers[layer] = sync.OnceValue(func() (holders [][]transport.NodeName) {
			if s := r.member.seats[layer].Load(); s != nil {
				holders, _ = s.resolver.Resolve(ctx, ids)
			}
			return holders
		})
		if r.atOnce && layer > 0 {
			wg.Go(func() { answers[layer]() })
		}
	}
	found := make([]Found, len(ids))
	missing := len(ids)
	for layer := 0; layer < len(answers) && missing > 0; layer++ {
		global := layer == len(answers)-1
		counter := r.inside
		if global {
			counter = r.outside
		}
		for i, holders := range answers[layer]() {
			if len(holders) > 0 && found[i].Holders == nil {
				found[i], missing = Found{holders, global && layer > 0}, missing-1
				counter.Inc()
			}
		}
	}
	return found
}
