package nrs

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/iecdn/iecdn/internal/nrswire"
	"github.com/iecdn/iecdn/internal/purge"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// The hash tag keeps the log on one server of a cluster, so scripts can use all of it.
const (
	logHeaderKey = "iecdn1:{log}:header"  // hash of epoch, dropped and hard
	logListKey   = "iecdn1:{log}:entries" // list
	followersKey = "iecdn1:{log}:followers"

	// Both scripts take a new epoch, in case there is no log, as their first argument.
	scriptStart = `
if redis.call('HSETNX', KEYS[1], 'epoch', ARGV[1]) == 1 then redis.call('DEL', KEYS[2]) end
local h = redis.call('HMGET', KEYS[1], 'epoch', 'dropped', 'hard')
local dropped, hard = tonumber(h[2] or 0), tonumber(h[3] or 0)
local function reply(after, entries)
  local numbers = {tonumber(h[1]), dropped + redis.call('LLEN', KEYS[2]), dropped, hard, after}
  return {numbers, entries}
end
`
	// Then: the number of entries to keep, and the new entries.
	appendScript = scriptStart + `
for i = 3, #ARGV do
  if redis.call('RPUSH', KEYS[2], ARGV[i]) > tonumber(ARGV[2]) then
    dropped = dropped + 1
    if string.sub(redis.call('LPOP', KEYS[2]), 1, 1) == 'h' then hard = dropped end
  end
end
redis.call('HSET', KEYS[1], 'dropped', dropped, 'hard', hard)
return reply(0, {})`
	// Then: the reader's epoch and number, and the most entries to return.
	readScript = scriptStart + `
local after = tonumber(ARGV[3])
if h[1] ~= ARGV[2] or after < dropped or after > dropped + redis.call('LLEN', KEYS[2]) then after = dropped end
return reply(after, redis.call('LRANGE', KEYS[2], after - dropped, after - dropped + ARGV[4] - 1))`
)

func number(n uint64) string { return strconv.FormatUint(n, 10) }

func (r *Redis) runLog(ctx context.Context, script string, args ...string) (purge.Batch, error) {
	results, err := r.do(ctx, 1, func(b valkey.Builder, _ int) valkey.Completed {
		return b.Eval().Script(script).Numkeys(2).Key(logHeaderKey, logListKey).Arg(number(newEpoch())).Arg(args...).Build()
	})
	if err != nil {
		return purge.Batch{}, err
	}
	parts, err := results[0].ToArray()
	if err != nil || len(parts) != 2 {
		return purge.Batch{}, errors.Join(errors.New("unexpected reply from Redis"), err)
	}
	n, err := parts[0].AsIntSlice()
	texts, other := parts[1].AsStrSlice()
	if err != nil || other != nil || len(n) != 5 {
		return purge.Batch{}, errors.Join(errors.New("unexpected reply from Redis"), err, other)
	}
	batch := purge.Batch{
		Head:  manifest.Position{Epoch: uint64(n[0]), Seq: uint64(n[1])},
		Floor: purge.Floor{Dropped: uint64(n[2]), Hard: uint64(n[3])}, After: uint64(n[4]),
	}
	for _, text := range texts {
		entry, err := purge.Decode(text)
		if err != nil {
			return purge.Batch{}, err
		}
		batch.Entries = append(batch.Entries, entry)
	}
	batch.Entries = batch.Entries[:purge.Fit(batch.Entries)]
	return batch, nil
}

// Append implements Log. It is as durable as the Redis is configured to be.
func (r *Redis) Append(ctx context.Context, entries []purge.Entry) (manifest.Position, error) {
	args := []string{strconv.Itoa(r.retained)}
	for _, e := range entries {
		args = append(args, e.Encode())
	}
	batch, err := r.runLog(ctx, appendScript, args...)
	return batch.Head, err
}

// Read implements Log.
func (r *Redis) Read(ctx context.Context, after manifest.Position) (purge.Batch, error) {
	return r.runLog(ctx, readScript, number(after.Epoch), number(after.Seq), strconv.Itoa(purge.MaxBatch))
}

// Report implements Log.
func (r *Redis) Report(ctx context.Context, f Follower) error {
	results, err := r.do(ctx, 2, func(b valkey.Builder, i int) valkey.Completed {
		if i == 1 {
			return b.Hlen().Key(followersKey).Build()
		}
		value := fmt.Sprint(f.Position.Epoch, f.Position.Seq, f.Seen.UnixMilli())
		return b.Hset().Key(followersKey).FieldValue().FieldValue(string(f.Node), value).Build()
	})
	if err != nil {
		return err
	}
	if count, _ := results[1].AsInt64(); count > nrswire.MaxFollowers {
		_, err = r.Followers(ctx)
	}
	return err
}

// Followers implements Log. It also forgets the old, and any past the bound.
func (r *Redis) Followers(ctx context.Context) ([]Follower, error) {
	results, err := r.do(ctx, 1, func(b valkey.Builder, _ int) valkey.Completed { return b.Hgetall().Key(followersKey).Build() })
	if err != nil {
		return nil, err
	}
	all, err := results[0].AsStrMap()
	var followers []Follower
	var old []string
	for name, value := range all {
		f, seen := Follower{Node: transport.NodeName(name)}, int64(0)
		_, bad := fmt.Sscan(value, &f.Position.Epoch, &f.Position.Seq, &seen)
		if f.Seen = time.UnixMilli(seen); bad != nil || time.Since(f.Seen) > forgetAfter || len(followers) == nrswire.MaxFollowers {
			old = append(old, name)
		} else {
			followers = append(followers, f)
		}
	}
	_, other := r.do(ctx, len(old), func(b valkey.Builder, i int) valkey.Completed {
		return b.Hdel().Key(followersKey).Field(old[i]).Build()
	})
	return followers, errors.Join(err, other)
}
