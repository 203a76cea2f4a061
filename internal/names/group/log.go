package group

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// A replica counts as current for so long after it has asked the leader.
	currentFor = 1250 * time.Millisecond
	// Reads and appends wait so long for a leader. Each is a little less than its caller's timeout.
	readWait   = 2200 * time.Millisecond
	appendWait = 4500 * time.Millisecond
)

// askLeader has the leader answer a request, and waits until this replica has come as far.
func (g *Group) askLeader(ctx context.Context, req request) (reply, error) {
	r := g.replica.Load()
	_, leader := r.raft.LeaderWithID()
	req.Charter = r.charter()
	var answer reply
	var err error
	switch memberID(leader) {
	case "":
		err = raft.ErrNotLeader
	case r.id:
		answer, err = g.lead(ctx, req)
	default:
		answer, err = g.call(ctx, memberID(leader).name(), req)
	}
	if err != nil {
		return answer, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*callTimeout)
	defer cancel()
	return answer, g.changed.Await(ctx, func() bool { return r.state.progress() >= answer.Outcome.Applied })
}

// lead answers what only the leader can.
func (g *Group) lead(ctx context.Context, req request) (answer reply, err error) {
	r := g.replica.Load()
	if req.Charter.ID != r.charter().ID {
		return answer, errors.New("this node is of another group")
	}
	if err := r.settle(); err != nil {
		return answer, err
	}
	switch req.Kind {
	case askApply:
		if _, err := nrswire.Decode(req.Command); err != nil {
			return answer, err
		}
		answer.Outcome, err = r.apply(req.Command)
	case askPost:
		answer.Notice, err = g.board.Post(ctx, req.Notice)
	default:
		answer.Outcome.Applied = r.state.progress()
		err = r.raft.VerifyLeader().Error()
	}
	return answer, err
}

func (r *replica) apply(command []byte) (outcome, error) {
	future := r.raft.Apply(command, callTimeout)
	if err := future.Error(); err != nil {
		return outcome{}, err
	}
	result, _ := future.Response().(outcome)
	return result, nil
}

// settle has a new leader apply all that its forerunners have committed, and gives a new log its first epoch.
func (r *replica) settle() error {
	term := r.raft.CurrentTerm()
	if r.settledTerm.Load() == term {
		return nil
	}
	_, err := r.apply(encode(purge.Batch{Head: manifest.Position{Epoch: purge.NewEpoch()}}))
	if err == nil {
		r.settledTerm.Store(term)
	}
	return err
}

// catchUp returns when this replica has all that was done before the call.
func (g *Group) catchUp(ctx context.Context) error {
	r, began := g.replica.Load(), time.Now()
	if _, err := g.askLeader(ctx, request{Kind: askProgress}); err != nil {
		return err
	}
	r.verified.Store(&began)
	g.changed.Fire()
	return nil
}

func (g *Group) awaitCurrent(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, readWait)
	defer cancel()
	if g.changed.Await(ctx, func() bool { return g.replica.Load().isCurrent() }) != nil {
		return cmp.Or(g.Trouble(), ctx.Err())
	}
	return nil
}

// renew ends an epoch, unless another node has done so.
func (g *Group) renew(ctx context.Context, epoch uint64) error {
	command := encode(purge.Batch{Head: manifest.Position{Epoch: purge.NewEpoch()}, After: epoch})
	_, err := g.askLeader(ctx, request{Kind: askApply, Command: command})
	return err
}

// verify begins a new epoch if the log lacks a place, and not merely this replica.
func (g *Group) verify(ctx context.Context, seen purge.Place) error {
	lacks := func() bool { return g.replica.Load().state.snapshot().Lacks(seen) }
	if !lacks() {
		return nil
	}
	if _, err := g.Head(ctx); err != nil || !lacks() {
		return err
	}
	return g.renew(ctx, seen.Epoch)
}

// Append implements nrs.Log. If the leader changes meanwhile, the entries may be logged twice.
func (g *Group) Append(ctx context.Context, seen purge.Place, entries []purge.Entry) (purge.Place, error) {
	ctx, cancel := context.WithTimeout(ctx, appendWait)
	defer cancel()
	for {
		err := g.verify(ctx, seen)
		var answer reply
		if err == nil {
			answer, err = g.askLeader(ctx, request{Kind: askApply, Command: encode(purge.Batch{Entries: entries})})
		}
		if err == nil {
			return answer.Outcome.Place, nil
		}
		if !env.Sleep(ctx, roundEvery/5) {
			return purge.Place{}, cmp.Or(g.Trouble(), err)
		}
	}
}

// Read implements nrs.Log.
func (g *Group) Read(ctx context.Context, after purge.Place) (purge.Batch, error) {
	if err := g.awaitCurrent(ctx); err != nil {
		return purge.Batch{}, err
	}
	if err := g.verify(ctx, after); err != nil {
		return purge.Batch{}, err
	}
	return g.replica.Load().state.snapshot().After(after), nil
}

// Head returns the place of the last entry, which is after all that was done before the call.
func (g *Group) Head(ctx context.Context) (purge.Place, error) {
	err := g.catchUp(ctx)
	return g.replica.Load().state.snapshot().Head(), err
}

// Report implements nrs.Log.
func (g *Group) Report(ctx context.Context, f nrs.Follower) error {
	return cmp.Or(g.own.Note(f), g.heard.Note(f), g.verify(ctx, f.Place))
}

// Followers implements nrs.Log, with those of all nodes. A member that has not been heard since this
// node started may be alive.
func (g *Group) Followers(ctx context.Context) ([]nrs.Follower, error) {
	g.greetAll(ctx)
	for _, s := range g.replica.Load().servers() {
		if id := memberID(s.ID); id != g.replica.Load().id {
			_ = g.heard.Note(nrs.Follower{Node: id.name(), Seen: g.began}) // a full roll refuses the reports too
		}
	}
	return g.heard.Followers(ctx)
}

// Check implements nrs.Log. A node without a majority still answers, and each purge says what is wrong.
func (*Group) Check(context.Context) error { return nil }

// Inherited implements nrs.Log. Peers remember the followers of a node that has restarted.
func (g *Group) Inherited() bool { return g.reopened && len(g.replica.Load().servers()) == 1 }

// Names returns records that are this node's own, with the leader's board for notices.
func (g *Group) Names() nrs.Names { return sharedBoard{g.board, g} }

type sharedBoard struct {
	nrs.Names
	group *Group
}

func (b sharedBoard) Post(ctx context.Context, notice nrswire.Notice) ([]byte, error) {
	answer, err := b.group.askLeader(ctx, request{Kind: askPost, Notice: notice})
	if err != nil {
		return nil, cmp.Or(b.group.Trouble(), err)
	}
	return answer.Notice, nil
}
