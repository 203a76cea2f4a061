package nrs

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/purge"
	"github.com/iecdn/iecdn/manifest"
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
	Node     transport.NodeName
	Position manifest.Position
	Seen     time.Time
}

// Log is where the purge log lives.
type Log interface {
	// Append stores entries durably, and returns the position of the last.
	Append(ctx context.Context, entries []purge.Entry) (manifest.Position, error)
	// Read returns a batch of the entries after a position, or from the oldest
	// if the log does not hold that position.
	Read(ctx context.Context, after manifest.Position) (purge.Batch, error)
	Report(ctx context.Context, follower Follower) error
	// Followers returns those that reported within forgetAfter.
	Followers(ctx context.Context) ([]Follower, error)
}

type purges struct {
	log                Log
	appended, reported env.Event
}

func (p *purges) add(ctx context.Context, entries []purge.Entry) (manifest.Position, error) {
	defer p.appended.Fire()
	return p.log.Append(ctx, entries)
}

// follow notes how far a node has come, and returns what it lacks.
func (p *purges) follow(ctx context.Context, node transport.NodeName, at manifest.Position, wait bool) (batch purge.Batch, err error) {
	if node == "" {
		return batch, errors.New("a follower needs a name")
	}
	if err := p.log.Report(ctx, Follower{node, at, time.Now()}); err != nil {
		return batch, err
	}
	p.reported.Fire()
	poll(ctx, &p.appended, followWait, func() bool {
		batch, err = p.log.Read(ctx, at)
		return err != nil || !wait || batch.Head != at
	})
	return batch, err
}

// confirm waits until every live follower has applied the log up to head.
func (p *purges) confirm(ctx context.Context, head manifest.Position) (applied, behind []transport.NodeName, err error) {
	poll(ctx, &p.reported, confirmWait, func() bool {
		var followers []Follower
		followers, err = p.log.Followers(ctx)
		applied, behind = nil, nil
		done := true
		for _, f := range followers {
			if f.Position.Epoch == head.Epoch && f.Position.Seq >= head.Seq {
				applied = append(applied, f.Node)
			} else {
				behind = append(behind, f.Node)
				done = done && time.Since(f.Seen) > liveFor
			}
		}
		return done
	})
	slices.Sort(applied)
	slices.Sort(behind)
	return applied, behind, err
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
