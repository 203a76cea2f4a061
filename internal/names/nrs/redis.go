package nrs

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/valkey-io/valkey-go"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Every key starts with the format version:
//
//	iecdn1:l:<session>  the node's name, expiring with the lease
//	iecdn1:r:<ID>       the set of sessions that hold the ID, which is 20 raw bytes
//	iecdn1:n:<topic>    a notice, expiring with it
const (
	leasePrefix  = "iecdn1:l:"
	recordPrefix = "iecdn1:r:"
	noticePrefix = "iecdn1:n:"
	sweepBatch   = 1000
)

// Redis keeps the records and the purge log in Redis or Valkey. Any number of
// servers can share it.
type Redis struct {
	dialler
	retained int
	cursors  map[string]uint64 // of the sweep, by server
	// seen is the furthest place in the log that this server has seen.
	seen atomic.Pointer[purge.Place]
}

// NewRedis connects on first use, so that Redis may start later.
func NewRedis(options RedisOptions, retained int) *Redis {
	r := &Redis{dialler: dialler{options: options}, retained: retained, cursors: make(map[string]uint64)}
	r.seen.Store(new(purge.Place))
	return r
}

// do sends n commands as one pipeline. A nil reply is no error.
func (r *Redis) do(
	ctx context.Context, n int, command func(b valkey.Builder, i int) valkey.Completed,
) ([]valkey.ValkeyResult, error) {
	client, err := r.connect()
	if err != nil || n == 0 {
		return nil, err
	}
	commands := make(valkey.Commands, n)
	for i := range commands {
		commands[i] = command(client.B(), i)
	}
	results := client.DoMulti(ctx, commands...)
	for _, result := range results {
		if err := result.Error(); err != nil && !valkey.IsValkeyNil(err) {
			r.reconsider(client, err)
			return nil, err
		}
	}
	return results, nil
}

func member(s nrswire.Session) string { return number(uint64(s)) }

func recordKey(id manifest.ID) string { return recordPrefix + string(id[:]) }

// Renew implements Names.
func (r *Redis) Renew(ctx context.Context, session nrswire.Session, node transport.NodeName) (bool, error) {
	results, err := r.do(ctx, 1, func(b valkey.Builder, _ int) valkey.Completed {
		return b.Set().Key(leasePrefix + member(session)).Value(string(node)).Get().Px(nrswire.Lease).Build()
	})
	return err == nil && results[0].Error() == nil, err
}

// Release implements Names.
func (r *Redis) Release(ctx context.Context, session nrswire.Session) error {
	_, err := r.do(ctx, 1, func(b valkey.Builder, _ int) valkey.Completed {
		return b.Del().Key(leasePrefix + member(session)).Build()
	})
	return err
}

// Register implements Names.
func (r *Redis) Register(ctx context.Context, session nrswire.Session, ids []manifest.ID) error {
	nodes, err := r.nodes(ctx, []string{member(session)})
	if err == nil && len(nodes) == 0 {
		err = errNoLease
	}
	if err == nil {
		_, err = r.do(ctx, len(ids), func(b valkey.Builder, i int) valkey.Completed {
			return b.Sadd().Key(recordKey(ids[i])).Member(member(session)).Build()
		})
	}
	return err
}

// Withdraw implements Names.
func (r *Redis) Withdraw(ctx context.Context, session nrswire.Session, ids []manifest.ID) error {
	_, err := r.do(ctx, len(ids), func(b valkey.Builder, i int) valkey.Completed {
		return b.Srem().Key(recordKey(ids[i])).Member(member(session)).Build()
	})
	return err
}

// nodes returns the names of the sessions that have a lease.
func (r *Redis) nodes(ctx context.Context, sessions []string) (map[string]transport.NodeName, error) {
	results, err := r.do(ctx, len(sessions), func(b valkey.Builder, i int) valkey.Completed {
		return b.Get().Key(leasePrefix + sessions[i]).Build()
	})
	nodes := make(map[string]transport.NodeName)
	for i, result := range results {
		if name, err := result.ToString(); err == nil {
			nodes[sessions[i]] = transport.NodeName(name)
		}
	}
	return nodes, err
}

// Resolve implements Names.
func (r *Redis) Resolve(ctx context.Context, ids []manifest.ID) ([][]transport.NodeName, error) {
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = recordKey(id)
	}
	return r.resolve(ctx, keys)
}

// resolve also removes the records that it finds without a lease.
func (r *Redis) resolve(ctx context.Context, keys []string) ([][]transport.NodeName, error) {
	results, err := r.do(ctx, len(keys), func(b valkey.Builder, i int) valkey.Completed {
		return b.Srandmember().Key(keys[i]).Count(4 * nrswire.MaxHolders).Build()
	})
	if err != nil {
		return nil, err
	}
	sets := make([][]string, len(keys))
	distinct := make(map[string]bool)
	for i, result := range results {
		sets[i], _ = result.AsStrSlice()
		for _, session := range sets[i] {
			distinct[session] = true
		}
	}
	nodes, err := r.nodes(ctx, slices.Collect(maps.Keys(distinct)))
	if err != nil {
		return nil, err
	}
	holders := make([][]transport.NodeName, len(keys))
	var dead [][2]string
	for i, sessions := range sets {
		for _, session := range sessions {
			if node, live := nodes[session]; live {
				holders[i] = addHolder(holders[i], node)
			} else {
				dead = append(dead, [2]string{keys[i], session})
			}
		}
	}
	_, err = r.do(ctx, len(dead), func(b valkey.Builder, i int) valkey.Completed {
		return b.Srem().Key(dead[i][0]).Member(dead[i][1]).Build()
	})
	return holders, err
}

// Sweep implements Names. It takes one step of a scan on each server.
func (r *Redis) Sweep(ctx context.Context) error {
	client, err := r.connect()
	if err != nil {
		return err
	}
	_, err = r.Followers(ctx) // it forgets the old ones
	for address, server := range client.Nodes() {
		scan := server.B().Scan().Cursor(r.cursors[address]).Match(recordPrefix + "*").Count(sweepBatch).Build()
		step, failed := server.Do(ctx, scan).AsScanEntry()
		r.cursors[address] = step.Cursor
		if failed == nil {
			_, failed = r.resolve(ctx, step.Elements)
		}
		err = errors.Join(err, failed)
	}
	return err
}
