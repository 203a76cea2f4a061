package nrs

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

const (
	// followWait is how long a follower's call waits for a new entry.
	followWait = time.Second
	// confirmWait is how long a purge waits for live followers.
	confirmWait = 5 * time.Second
	// A follower is live for this long after its last call, and is named as
	// behind until it is forgotten.
	liveFor     = 4 * time.Second
	forgetAfter = 10 * time.Minute
	// Several servers can share one log, so waiting also polls it.
	pollEvery = 100 * time.Millisecond
)

// Follower is a gateway or edge, and how far it has applied the log.
type Follower struct {
	Node  transport.NodeName
	Place purge.Place
	Seen  time.Time
}

// Log is where the purge log lives. If it is shown a place in its own epoch
// that it lacks, it has been set back, and begins a new epoch.
type Log interface {
	// Append stores entries durably, and returns the place of the last.
	Append(ctx context.Context, seen purge.Place, entries []purge.Entry) (purge.Place, error)
	// Read returns a batch of the entries after a place, or from the oldest
	// if the log does not hold that place.
	Read(ctx context.Context, after purge.Place) (purge.Batch, error)
	Report(ctx context.Context, follower Follower) error
	// Followers returns those that reported within forgetAfter.
	Followers(ctx context.Context) ([]Follower, error)
	// Check returns why nothing can be stored, or nil.
	Check(ctx context.Context) error
	// Inherited reports whether the log may have had followers before this process began.
	Inherited() bool
}

type purges struct {
	log                Log
	appended, reported env.Event
	// unsettled is when the list of followers was last in doubt. All who are
	// alive are on it again after liveFor.
	unsettled atomic.Pointer[time.Time]
}

func (p *purges) unsettle() { p.unsettled.Store(new(time.Now())) }

func (p *purges) settled() bool {
	at := p.unsettled.Load()
	return at == nil || time.Since(*at) > liveFor
}

func (p *purges) add(ctx context.Context, call, reply *nrswire.Message) error {
	defer p.appended.Fire()
	head, err := p.log.Append(ctx, call.Place(), call.Batch.Entries)
	reply.Batch = purge.Batch{Head: head.Position, Mark: head.Mark}
	return err
}

// follow notes how far a node has come, and returns what it lacks.
func (p *purges) follow(ctx context.Context, call *nrswire.Message) (batch purge.Batch, err error) {
	if call.Node == "" {
		return batch, errors.New("a follower needs a name")
	}
	at := call.Place()
	if err := p.log.Report(ctx, Follower{call.Node, at, time.Now()}); err != nil {
		return batch, err
	}
	p.reported.Fire()
	poll(ctx, &p.appended, followWait, func() bool {
		batch, err = p.log.Read(ctx, at)
		return err != nil || !call.Wait || batch.Head != at.Position
	})
	if err == nil && at.Epoch != 0 && at.Epoch != batch.Head.Epoch {
		p.unsettle()
	}
	return batch, err
}

// confirm waits until every live follower has applied the log up to head.
func (p *purges) confirm(ctx context.Context, head purge.Place, reply *nrswire.Message) (err error) {
	poll(ctx, &p.reported, confirmWait, func() bool {
		var awaited bool
		awaited, err = p.tally(ctx, head, reply)
		return err != nil || reply.Batch.Head.Epoch != head.Epoch || !awaited && p.settled()
	})
	if err != nil {
		return err
	}
	if reply.Batch.Head.Epoch != head.Epoch {
		p.unsettle()
	} else if len(reply.Behind) == 0 && !p.settled() {
		return errors.New("the purge is logged, but the NRS has not yet heard from every node again; repeat the purge")
	}
	return nil
}

// tally sorts the followers, and reports whether a live one is behind.
func (p *purges) tally(ctx context.Context, head purge.Place, reply *nrswire.Message) (awaited bool, err error) {
	followers, err := p.log.Followers(ctx)
	if err != nil {
		return false, err
	}
	// Only if the log still holds the purge do the followers' numbers tell of it.
	batch, err := p.log.Read(ctx, head)
	*reply = nrswire.Message{Batch: purge.Batch{Head: batch.Head}}
	slices.SortFunc(followers, func(a, b Follower) int { return cmp.Compare(a.Node, b.Node) })
	intact := batch.Head.Epoch == head.Epoch
	for _, f := range followers {
		if intact && f.Place.Epoch == head.Epoch && f.Place.Seq >= head.Seq {
			reply.Applied = append(reply.Applied, f.Node)
			continue
		}
		reply.Behind = append(reply.Behind, f.Node)
		if time.Since(f.Seen) <= liveFor {
			awaited = true
		} else {
			reply.Away = append(reply.Away, f.Node)
		}
	}
	return awaited, err
}

// poll calls done after each event and each pollEvery, for at most limit.
func poll(ctx context.Context, event *env.Event, limit time.Duration, done func() bool) {
	timeout := time.After(limit)
	for next := event.Next(); !done(); next = event.Next() {
		select {
		case <-next:
		case <-time.After(pollEvery):
		case <-timeout:
			return
		case <-ctx.Done():
			return
		}
	}
}
