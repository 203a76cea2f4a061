package nrs

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// MaxSessionRecords bounds the records of one node: 32 TiB of chunks.
	MaxSessionRecords = 1 << 24
	maxSessions       = 4 * routing.MaxNodes
	shardsPerSweep    = 8
)

var errNoLease = errors.New("the session has no lease")

type lease struct {
	node    transport.NodeName
	expires time.Time
	records int
}

// Embedded keeps the records in this process's memory.
type Embedded struct {
	board
	mu     sync.RWMutex
	leases map[nrswire.Session]*lease
	// Shards keep each step of a sweep short.
	shards  [256]map[manifest.ID][]*lease
	unswept int // shards left to sweep since a lease last ended
	cursor  uint8
}

// NewEmbedded returns a service without records.
func NewEmbedded() *Embedded {
	e := &Embedded{board: board{notices: make(map[manifest.ID]posted)}, leases: make(map[nrswire.Session]*lease)}
	for i := range e.shards {
		e.shards[i] = make(map[manifest.ID][]*lease)
	}
	return e
}

func (e *Embedded) live(session nrswire.Session) *lease {
	if l := e.leases[session]; l != nil && time.Now().Before(l.expires) {
		return l
	}
	return nil
}

// Renew implements Names.
func (e *Embedded) Renew(_ context.Context, session nrswire.Session, node transport.NodeName) (bool, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	l := e.live(session)
	known := l != nil
	if !known {
		if len(e.leases) >= maxSessions {
			return false, errors.New("too many sessions")
		}
		if e.leases[session] != nil {
			e.unswept = len(e.shards)
		}
		l = &lease{node: node}
		e.leases[session] = l
	}
	l.expires = time.Now().Add(nrswire.Lease)
	return known, nil
}

// Release implements Names.
func (e *Embedded) Release(_ context.Context, session nrswire.Session) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if l := e.leases[session]; l != nil {
		l.expires = time.Time{}
	}
	return nil
}

// Register implements Names.
func (e *Embedded) Register(_ context.Context, session nrswire.Session, ids []manifest.ID) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	l := e.live(session)
	if l == nil {
		return errNoLease
	}
	for _, id := range ids {
		if holders := e.shards[id[0]][id]; l.records < MaxSessionRecords && !slices.Contains(holders, l) {
			e.shards[id[0]][id] = append(holders, l)
			l.records++
		}
	}
	return nil
}

// Withdraw implements Names.
func (e *Embedded) Withdraw(_ context.Context, session nrswire.Session, ids []manifest.ID) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	l := e.leases[session]
	for _, id := range ids {
		e.drop(id, func(holder *lease) bool { return holder == l })
	}
	return nil
}

func (e *Embedded) drop(id manifest.ID, which func(*lease) bool) {
	shard := e.shards[id[0]]
	shard[id] = slices.DeleteFunc(shard[id], func(l *lease) bool {
		if which(l) {
			l.records--
			return true
		}
		return false
	})
	if len(shard[id]) == 0 {
		delete(shard, id)
	}
}

// Resolve implements Names.
func (e *Embedded) Resolve(_ context.Context, ids []manifest.ID) ([][]transport.NodeName, error) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	now := time.Now()
	holders := make([][]transport.NodeName, len(ids))
	for i, id := range ids {
		for _, l := range slices.Backward(e.shards[id[0]][id]) {
			if now.Before(l.expires) {
				holders[i] = addHolder(holders[i], l.node)
			}
		}
	}
	return holders, nil
}

func addHolder(holders []transport.NodeName, node transport.NodeName) []transport.NodeName {
	if len(holders) == nrswire.MaxHolders || slices.Contains(holders, node) {
		return holders
	}
	return append(holders, node)
}

// Sweep implements Names.
func (e *Embedded) Sweep(context.Context) error {
	for range shardsPerSweep {
		e.sweepShard()
	}
	return nil
}

func (e *Embedded) sweepShard() {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	ended := func(l *lease) bool { return !now.Before(l.expires) }
	for session, l := range e.leases {
		if ended(l) {
			delete(e.leases, session)
			e.unswept = len(e.shards)
		}
	}
	if e.unswept == 0 {
		return
	}
	for id, holders := range e.shards[e.cursor] {
		if slices.ContainsFunc(holders, ended) {
			e.drop(id, ended)
		}
	}
	e.unswept--
	e.cursor++
}
