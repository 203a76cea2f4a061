package group

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

// The directory holds a bbolt file with Raft's log and the node's record, and Raft's snapshots.
const (
	folder    = "group"
	storeFile = "raft.db"
	recordKey = "iecdn"
	format    = 1
)

// memberID is a node's name and a random number. A node that has lost its disk is thus another member.
type memberID string

func (id memberID) name() transport.NodeName {
	name, _, _ := strings.Cut(string(id), "/")
	return transport.NodeName(name)
}

// charter names a group.
type charter struct {
	ID uint64 `json:"id"`
	// Recoveries counts how often it was founded anew by force.
	Recoveries int `json:"recoveries"`
	// Solo says that it has never had a second member.
	Solo bool `json:"solo"`
}

// record is what a node keeps beside Raft's state.
type record struct {
	Format  int      `json:"format"`
	Member  memberID `json:"member"`
	Charter charter  `json:"charter"`
}

// stores is Raft's log and its stable store.
type stores interface {
	raft.LogStore
	raft.StableStore
}

// replica is one run of Raft.
type replica struct {
	id        memberID
	raft      *raft.Raft
	state     *state
	stores    stores
	snapshots raft.SnapshotStore
	wire      *wire
	transport *raft.NetworkTransport
	recorded  atomic.Pointer[charter]
	// settledTerm is the last in which this node, as the leader, has applied all that came before.
	settledTerm atomic.Uint64
	// verified is when it last asked the leader how far the log has come, and has since applied that much.
	verified atomic.Pointer[time.Time]
}

func (g *Group) openReplica() (*replica, error) {
	r, err := g.openStores()
	if err != nil {
		return nil, fmt.Errorf("the purge log: %w", err)
	}
	if err := g.run(r); err != nil {
		r.closeStores()
		return nil, fmt.Errorf("the purge log: %w", err)
	}
	return r, nil
}

func (g *Group) openStores() (*replica, error) {
	r := &replica{stores: raft.NewInmemStore(), snapshots: raft.NewInmemSnapshotStore()}
	if g.options.Dir != "" {
		dir := filepath.Join(g.options.Dir, folder)
		snapshots, err := raft.NewFileSnapshotStore(dir, 1, io.Discard)
		if err != nil {
			return nil, err
		}
		bolt, err := raftboltdb.New(raftboltdb.Options{
			Path: filepath.Join(dir, storeFile), BoltOptions: &bbolt.Options{Timeout: 100 * time.Millisecond},
		})
		if err != nil {
			return nil, err
		}
		r.stores, r.snapshots = bolt, snapshots
	}
	if err := r.readRecord(g.node.Name); err != nil {
		r.closeStores()
		return nil, err
	}
	return r, nil
}

func (r *replica) readRecord(name transport.NodeName) error {
	kept := record{Format: format, Member: memberID(fmt.Sprintf("%s/%x", name, rand.Uint64()))}
	if text, _ := r.stores.Get([]byte(recordKey)); len(text) > 0 { // a new store has none
		if err := json.Unmarshal(text, &kept); err != nil || kept.Format != format {
			return fmt.Errorf("its format is %d, but this release reads %d", kept.Format, format)
		}
	}
	r.id = kept.Member
	return r.setCharter(kept.Charter)
}

func (r *replica) charter() charter { return *r.recorded.Load() }

func (r *replica) setCharter(c charter) error {
	text, _ := json.Marshal(record{format, r.id, c}) // it holds nothing that could fail
	if err := r.stores.Set([]byte(recordKey), text); err != nil {
		return err
	}
	r.recorded.Store(&c)
	return nil
}

func (r *replica) config() *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID, c.LogOutput, c.LogLevel = raft.ServerID(r.id), io.Discard, "off"
	c.HeartbeatTimeout, c.ElectionTimeout = electAfter+time.Millisecond, electAfter+time.Millisecond
	c.LeaderLeaseTimeout = electAfter
	c.ShutdownOnRemove = false
	c.MaxAppendEntries = 16 // each may have half a megabyte
	return c
}

func (g *Group) run(r *replica) (err error) {
	r.state = &state{retained: g.options.Retained, changed: &g.changed}
	r.wire = &wire{group: g, replica: r, incoming: make(chan net.Conn), tasks: env.NewTasks()}
	r.transport = raft.NewNetworkTransport(r.wire, 2, 2*callTimeout, io.Discard)
	r.raft, err = raft.NewRaft(r.config(), r.state, r.stores, r.stores, r.snapshots, r.transport)
	if err != nil {
		return errors.Join(err, r.transport.Close())
	}
	r.hurry()
	return nil
}

// hurry has the only voter elect itself at once. Raft looks at its timer again when that gets shorter.
func (r *replica) hurry() {
	if voters := r.voters(); len(voters) == 1 && voters[0] == r.id {
		shorter := r.raft.ReloadableConfig()
		shorter.HeartbeatTimeout, shorter.ElectionTimeout = electAfter, electAfter
		_ = r.raft.ReloadConfig(shorter) // else it takes a moment longer
	}
}

func (r *replica) stop() {
	_ = r.wire.Close()
	_ = r.raft.Shutdown().Error() // that closes the transport too
}

func (r *replica) close() {
	r.stop()
	r.closeStores()
}

func (r *replica) closeStores() {
	if file, ok := r.stores.(io.Closer); ok {
		_ = file.Close() // each change is synced already
	}
}

func (r *replica) leads() bool { return r.raft.State() == raft.Leader }

func (r *replica) servers() []raft.Server { return r.raft.GetConfiguration().Configuration().Servers }

func (r *replica) voters() (voters []memberID) {
	for _, s := range r.servers() {
		if s.Suffrage == raft.Voter {
			voters = append(voters, memberID(s.ID))
		}
	}
	return voters
}

func configurationOf(voters ...memberID) (c raft.Configuration) {
	for _, id := range voters {
		c.Servers = append(c.Servers, raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
	}
	return c
}

// isCurrent reports whether the replica has all that was done a moment ago.
func (r *replica) isCurrent() bool {
	at := r.verified.Load()
	return at != nil && time.Since(*at) < currentFor
}

// leave drops the replica, and starts an empty one. The caller holds g.joining.
func (g *Group) leave() error {
	g.replica.Load().close()
	if g.options.Dir != "" {
		if err := os.RemoveAll(filepath.Join(g.options.Dir, folder)); err != nil {
			return err
		}
	}
	r, err := g.openReplica()
	if err == nil {
		g.replica.Store(r)
	}
	return err
}

// Recover makes this node the only voter of a group whose majority is gone for good. The others join it
// as newcomers. The log begins a new epoch, since its last entries may be lost.
func (g *Group) Recover(ctx context.Context) error {
	if g.awaitCurrent(ctx) == nil || g.Joining() {
		return errors.New("the purge log has a majority, so there is nothing to recover")
	}
	if err := g.refound(); err != nil {
		return err
	}
	if err := g.awaitCurrent(ctx); err != nil {
		return err
	}
	return g.renew(ctx, g.replica.Load().state.snapshot().Epoch)
}

func (g *Group) refound() error {
	g.joining.Lock()
	defer g.joining.Unlock()
	old := g.replica.Load()
	old.stop()
	r := &replica{id: old.id, stores: old.stores, snapshots: old.snapshots}
	if err := r.setCharter(charter{ID: purge.NewEpoch(), Recoveries: old.charter().Recoveries + 1}); err != nil {
		return err
	}
	alone := configurationOf(r.id)
	err := raft.BootstrapCluster(r.config(), r.stores, r.stores, r.snapshots, old.transport, alone)
	if errors.Is(err, raft.ErrCantBootstrap) {
		scratch := &state{retained: g.options.Retained, changed: new(env.Event)}
		err = raft.RecoverCluster(r.config(), scratch, r.stores, r.stores, r.snapshots, old.transport, alone)
	}
	if err == nil {
		err = g.run(r)
	}
	if err == nil {
		g.replica.Store(r)
	}
	return err
}
