package nrs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// The hash tag keeps the log on one server of a cluster, so scripts can use all of it.
const (
	logHeaderKey = "iecdn1:{log}:header"  // hash of epoch, dropped, hard, and m<number> for each entry's mark
	logListKey   = "iecdn1:{log}:entries" // list
	followersKey = "iecdn1:{log}:followers"

	// Every script takes a new epoch, and two places that were seen in the log: the
	// caller's and the server's. A log that lacks one has been set back. It keeps its
	// entries, but begins the new epoch, so that no number counts twice.
	scriptStart = `
if redis.call('HSETNX', KEYS[1], 'epoch', ARGV[1]) == 1 then redis.call('DEL', KEYS[2]) end
local h = redis.call('HMGET', KEYS[1], 'epoch', 'dropped', 'hard')
local epoch, dropped, hard = h[1], tonumber(h[2] or 0), tonumber(h[3] or 0)
local head = dropped + redis.call('LLEN', KEYS[2])
local function field(seq) return string.format('m%.0f', seq) end
local function mark(seq) return redis.call('HGET', KEYS[1], field(seq)) or '0' end
for i = 2, 5, 3 do
  local seq, seen = tonumber(ARGV[i + 1]), ARGV[i + 2]
  if ARGV[i] == epoch and (seq > head or seq > dropped and seen ~= '0' and seen ~= mark(seq)) then
    epoch = ARGV[1]
    redis.call('HSET', KEYS[1], 'epoch', epoch)
  end
end
local function reply(after, entries)
  local marks = {}
  for seq = after, after + #entries do marks[#marks + 1] = tonumber(mark(seq)) end
  return {{tonumber(epoch), head, dropped, hard, after}, marks, entries}
end
`
	// Then: the number of entries to keep, a new mark, and the new entries.
	appendScript = scriptStart + `
for i = 10, #ARGV do
  head = head + 1
  redis.call('HSET', KEYS[1], field(head), ARGV[9])
  if redis.call('RPUSH', KEYS[2], ARGV[i]) > tonumber(ARGV[8]) then
    dropped = dropped + 1
    redis.call('HDEL', KEYS[1], field(dropped))
    if string.sub(redis.call('LPOP', KEYS[2]), 1, 1) == 'h' then hard = dropped end
  end
end
redis.call('HSET', KEYS[1], 'dropped', dropped, 'hard', hard)
return reply(head, {})`
	// Then: the most entries to return.
	readScript = scriptStart + `
local after = tonumber(ARGV[3])
if epoch ~= ARGV[2] or after < dropped then after = dropped end
return reply(after, redis.call('LRANGE', KEYS[2], after - dropped, after - dropped + ARGV[8] - 1))`
	// Then: a follower's name and record.
	reportScript = scriptStart + `
redis.call('HSET', KEYS[3], ARGV[8], ARGV[9])
return reply(head, {})`
	checkScript = scriptStart + `
redis.call('HSET', KEYS[1], 'dropped', dropped)
return reply(head, {})`
)

var errRedisReply = errors.New("unexpected reply from Redis")

func number(n uint64) string { return strconv.FormatUint(n, 10) }

func placeArgs(p purge.Place) []string {
	return []string{number(p.Epoch), number(p.Seq), number(uint64(p.Mark))}
}

func (r *Redis) runLog(ctx context.Context, script string, seen purge.Place, args ...string) (purge.Batch, error) {
	args = slices.Concat([]string{number(purge.NewEpoch())}, placeArgs(seen), placeArgs(*r.seen.Load()), args)
	results, err := r.do(ctx, 1, func(b valkey.Builder, _ int) valkey.Completed {
		return b.Eval().Script(script).Numkeys(3).Key(logHeaderKey, logListKey, followersKey).Arg(args...).Build()
	})
	if err != nil {
		return purge.Batch{}, err
	}
	batch, err := parseBatch(results[0])
	if err == nil {
		r.witness(batch.End())
	}
	return batch, err
}

// witness remembers a place, unless a further one is known.
func (r *Redis) witness(place purge.Place) {
	for {
		known := r.seen.Load()
		if known.Epoch == place.Epoch && known.Seq >= place.Seq || r.seen.CompareAndSwap(known, &place) {
			return
		}
	}
}

func parseBatch(result valkey.ValkeyResult) (purge.Batch, error) {
	parts, err := result.ToArray()
	if err != nil || len(parts) != 3 {
		return purge.Batch{}, errors.Join(errRedisReply, err)
	}
	numbers, _ := parts[0].AsIntSlice() // the lengths show an error
	marks, _ := parts[1].AsIntSlice()
	texts, err := parts[2].AsStrSlice()
	if err != nil || len(numbers) != 5 || len(marks) != len(texts)+1 {
		return purge.Batch{}, errors.Join(errRedisReply, err)
	}
	batch := purge.Batch{
		Head:  manifest.Position{Epoch: uint64(numbers[0]), Seq: uint64(numbers[1])},
		Floor: purge.Floor{Dropped: uint64(numbers[2]), Hard: uint64(numbers[3])},
		After: uint64(numbers[4]),
	}
	for _, text := range texts {
		entry, err := purge.Decode(text)
		if err != nil {
			return purge.Batch{}, err
		}
		batch.Entries = append(batch.Entries, entry)
	}
	batch.Entries = batch.Entries[:purge.Fit(batch.Entries)]
	batch.Mark = purge.Mark(marks[len(batch.Entries)])
	return batch, nil
}

// Append implements Log. It is as durable as the Redis is configured to be.
func (r *Redis) Append(ctx context.Context, seen purge.Place, entries []purge.Entry) (purge.Place, error) {
	args := []string{strconv.Itoa(r.retained), number(purge.NewEpoch())}
	for _, e := range entries {
		args = append(args, e.Encode())
	}
	batch, err := r.runLog(ctx, appendScript, seen, args...)
	return batch.End(), err
}

// Read implements Log.
func (r *Redis) Read(ctx context.Context, after purge.Place) (purge.Batch, error) {
	return r.runLog(ctx, readScript, after, strconv.Itoa(purge.MaxBatch))
}

// Report implements Log.
func (r *Redis) Report(ctx context.Context, f Follower) error {
	record := fmt.Sprint(f.Place.Epoch, f.Place.Seq, f.Seen.UnixMilli())
	_, err := r.runLog(ctx, reportScript, f.Place, string(f.Node), record)
	return err
}

// Check implements Log.
func (r *Redis) Check(ctx context.Context) error {
	_, err := r.runLog(ctx, checkScript, purge.Place{})
	return err
}

// Inherited implements Log.
func (*Redis) Inherited() bool { return true }

// Followers implements Log. It also forgets the old, and any past the bound.
func (r *Redis) Followers(ctx context.Context) ([]Follower, error) {
	results, err := r.do(ctx, 1,
		func(b valkey.Builder, _ int) valkey.Completed { return b.Hgetall().Key(followersKey).Build() })
	if err != nil {
		return nil, err
	}
	all, err := results[0].AsStrMap()
	var followers []Follower
	var old []string
	for name, value := range all {
		f := Follower{Node: transport.NodeName(name)}
		seen := int64(0)
		_, bad := fmt.Sscan(value, &f.Place.Epoch, &f.Place.Seq, &seen)
		f.Seen = time.UnixMilli(seen)
		if bad != nil || time.Since(f.Seen) > forgetAfter || len(followers) == nrswire.MaxFollowers {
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
