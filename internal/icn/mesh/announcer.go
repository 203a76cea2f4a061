package mesh

import (
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/transport"
)

// announcer holds what this node says about itself in link state.
type announcer struct {
	*local
	since                             int64
	storage, beyond                   atomic.Int64
	warm, draining, mayHoldFormerKeys atomic.Bool
}

func newAnnouncer(l *local) *announcer {
	a := &announcer{local: l}
	a.storage.Store(l.options.Storage)
	a.mayHoldFormerKeys.Store(l.options.MayHoldFormerKeys)
	if l.options.Storage > 0 {
		a.since = time.Now().UnixMilli()
	}
	return a
}

// raise sets one of the flags for good.
func (a *announcer) raise(flag *atomic.Bool) {
	if !flag.Load() && !flag.Swap(true) {
		a.routes.invalidate()
	}
}

func (a *announcer) setStorage(bytes int64) {
	if a.storage.Swap(bytes) != bytes {
		a.routes.invalidate()
	}
}

// setBeyond ignores small changes, because homes depend on the delay.
func (a *announcer) setBeyond(delay time.Duration) {
	const least = 10 * time.Millisecond
	announced := max(time.Duration(a.beyond.Load()), least)
	if delay > 2*announced || max(delay, least) < announced/2 {
		a.beyond.Store(int64(delay))
		a.routes.invalidate()
	}
}

// states returns this node's state, unsigned. In a combined node, that of its egress comes first.
func (a *announcer) states(links map[transport.NodeName][]*link) []*routing.State {
	own := &routing.State{Node: a.node.Name, Role: a.options.Role, Draining: a.draining.Load(), Warm: a.warm.Load()}
	own.Offer = routing.Offer{
		Version: routing.Version, Storage: a.storage.Load(), Pool: a.options.Pool, Since: a.since,
		Combined: a.options.Combined, Beyond: time.Duration(a.beyond.Load()), Keys: routing.HoldsNoFormerKeys,
	}
	if a.mayHoldFormerKeys.Load() {
		own.Keys = routing.MayHoldFormerKeys
	}
	for _, peer := range slices.Sorted(maps.Keys(links)) {
		all := routing.Link{To: peer, Delay: math.MaxInt64}
		for _, l := range links[peer] {
			all.Delay = min(all.Delay, l.delay())
			all.Rate += units.Rate(l.announcedRate.Load())
			all.Capacity = max(all.Capacity, l.capacity)
		}
		own.Links = append(own.Links, all)
	}
	if !own.Combined {
		return []*routing.State{own}
	}
	own.Links = append(own.Links, routing.Link{To: a.egressName})
	egress := &routing.State{
		Node: a.egressName, Role: routing.Egress, Draining: own.Draining, Links: []routing.Link{{To: own.Node}},
		Offer: routing.Offer{Version: routing.Version, Combined: true, Beyond: own.Beyond, Keys: own.Keys},
	}
	return []*routing.State{egress, own}
}
