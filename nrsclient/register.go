package nrsclient

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	callTimeout = 2 * time.Second
	renewEvery  = nrswire.Lease / 4
	// One batch of changes and one of old holdings go out in each period, so a
	// node sends at most 50,000 IDs a second of each.
	batchPeriod = 20 * time.Millisecond
	// Past this many unsent changes, the node registers everything anew instead.
	maxChanges = 100_000
	// Everything is registered anew this often, in case a shard lost its part.
	resyncEvery = time.Hour
)

// Holdings is a store that can say what it holds.
type Holdings interface {
	Has(id manifest.ID) bool
	IDs() []manifest.ID
	Watch(changed func(manifest.ID))
}

// Registrar keeps the NRS's records of one node in step with its store.
type Registrar struct {
	conn     *nrswire.Conn
	node     transport.NodeName
	session  nrswire.Session
	holdings Holdings
	tasks    *env.Tasks
	due      chan struct{}

	mu      sync.Mutex
	changes map[manifest.ID]struct{}
	lost    bool // some changes never reached the NRS
}

// NewRegistrar starts to register holdings under the name of node.
func NewRegistrar(conn *nrswire.Conn, node transport.NodeName, holdings Holdings) *Registrar {
	r := &Registrar{
		conn: conn, node: node, session: nrswire.Session(rand.Uint64()>>1 | 1), holdings: holdings,
		tasks: env.NewTasks(), due: make(chan struct{}, 1), changes: make(map[manifest.ID]struct{}),
	}
	holdings.Watch(r.changed)
	r.tasks.Go(r.run)
	return r
}

func (r *Registrar) changed(id manifest.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.changes) < maxChanges {
		r.changes[id] = struct{}{}
	} else {
		r.lost = true
	}
	env.Signal(r.due)
}

func (r *Registrar) run(ctx context.Context) {
	var renewed, synced time.Time
	var backlog []manifest.ID
	for r.conn.Connected(ctx) == nil && ctx.Err() == nil {
		if time.Since(renewed) >= renewEvery {
			reply, err := r.conn.Call(ctx, callTimeout,
				&nrswire.Message{Op: nrswire.OpRenew, Node: r.node, Session: r.session})
			if err != nil {
				env.Sleep(ctx, renewEvery/4)
				continue
			}
			renewed = time.Now()
			if !reply.Known || len(backlog) == 0 && (r.takeLost() || time.Since(synced) > resyncEvery) {
				backlog, synced = r.holdings.IDs(), renewed
			}
		}
		changes := r.takeChanges()
		old := min(len(backlog), nrswire.MaxIDs)
		if len(changes) == 0 && old == 0 {
			backlog = nil
			select {
			case <-r.due:
			case <-time.After(time.Until(renewed.Add(renewEvery))):
			case <-ctx.Done():
			}
			continue
		}
		if !r.report(ctx, changes) {
			for _, id := range changes {
				r.changed(id)
			}
			renewed = time.Time{}
		} else if r.report(ctx, backlog[:old]) {
			backlog = backlog[old:]
		}
		env.Sleep(ctx, batchPeriod)
	}
}

func (r *Registrar) takeLost() (lost bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	lost, r.lost = r.lost, false
	return lost
}

func (r *Registrar) takeChanges() []manifest.ID {
	r.mu.Lock()
	defer r.mu.Unlock()
	var ids []manifest.ID
	for id := range r.changes {
		if len(ids) == nrswire.MaxIDs {
			break
		}
		ids = append(ids, id)
		delete(r.changes, id)
	}
	return ids
}

// report registers the IDs that the store holds now, and withdraws the others.
func (r *Registrar) report(ctx context.Context, ids []manifest.ID) bool {
	register := nrswire.Message{Op: nrswire.OpRegister, Session: r.session}
	withdraw := nrswire.Message{Op: nrswire.OpWithdraw, Session: r.session}
	for _, id := range ids {
		if r.holdings.Has(id) {
			register.IDs = append(register.IDs, id)
		} else {
			withdraw.IDs = append(withdraw.IDs, id)
		}
	}
	for _, call := range []*nrswire.Message{&register, &withdraw} {
		if len(call.IDs) > 0 {
			if _, err := r.conn.Call(ctx, callTimeout, call); err != nil {
				return false
			}
		}
	}
	return true
}

// Leave stops registering and ends the lease, which withdraws every record.
func (r *Registrar) Leave(ctx context.Context) {
	r.Close()
	// If this fails, the lease runs out by itself.
	_, _ = r.conn.Call(ctx, resolveTimeout, &nrswire.Message{Op: nrswire.OpRelease, Session: r.session})
}

// Close stops registering, and lets the lease run out.
func (r *Registrar) Close() { r.tasks.Close() }
