package egress

import (
	"sync"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

const (
	// A request is accepted this long before and after the time that it states.
	replayWindow = 30 * time.Second
	maxNonces    = 1 << 19
)

// onceOnly accepts each request once, so that a router can't repeat a POST.
// Whatever it has forgotten, by a restart or for lack of room, lies before its
// floor and is refused.
type onceOnly struct {
	mu         sync.Mutex
	limit      int
	floor      time.Time
	young, old generation
}

type generation struct {
	nonces        map[[12]byte]struct{}
	began, latest time.Time
}

func newOnceOnly(now time.Time, limit int) *onceOnly {
	return &onceOnly{limit: limit, floor: now, young: generation{nonces: make(map[[12]byte]struct{}), began: now}}
}

func (o *onceOnly) admit(nonce manifest.ID, sent, now time.Time) bool {
	key := [12]byte(nonce[:])
	o.mu.Lock()
	defer o.mu.Unlock()
	_, inYoung := o.young.nonces[key]
	_, inOld := o.old.nonces[key]
	if inYoung || inOld || !sent.After(o.floor) || now.Sub(sent).Abs() > replayWindow {
		return false
	}
	if len(o.young.nonces) >= o.limit || now.Sub(o.young.began) > 2*replayWindow {
		if o.old.latest.After(o.floor) {
			o.floor = o.old.latest
		}
		o.old = o.young
		o.young = generation{nonces: make(map[[12]byte]struct{}), began: now}
	}
	o.young.nonces[key] = struct{}{}
	if sent.After(o.young.latest) {
		o.young.latest = sent
	}
	return true
}
