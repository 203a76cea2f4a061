package nrs

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/iecdn/iecdn/internal/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// Every key starts with the format version:
//
//	iecdn1:l:<session>  the node's name, expiring with the lease
//	iecdn1:r:<ID>       the set of sessions that hold the ID, which is 20 raw bytes
const (
	leasePrefix  = "iecdn1:l:"
	recordPrefix = "iecdn1:r:"
	sweepBatch   = 1000
)

// RedisOptions say how to reach Redis or Valkey. A cluster is detected.
type RedisOptions struct {
	Addresses          []string
	Username, Password string
	TLS                bool
}

// Redis keeps the records and the purge log in Redis or Valkey. Any number of
// servers can share it.
type Redis struct {
	options  valkey.ClientOption
	retained int

	mu      sync.Mutex
	client  valkey.Client
	cursors map[string]uint64 // of the sweep, by server
}

// NewRedis connects on first use, so that Redis may start later.
func NewRedis(o RedisOptions, retained int) *Redis {
	options := valkey.ClientOption{
		InitAddress: o.Addresses, Username: o.Username, Password: o.Password,
		DisableCache: true, DisableRetry: true, ConnWriteTimeout: 2 * time.Second,
	}
	if options.Dialer.Timeout = time.Second; o.TLS {
		options.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	return &Redis{options: options, retained: retained, cursors: make(map[string]uint64)}
}

func (r *Redis) connect() (valkey.Client, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client == nil {
		client, err := valkey.NewClient(r.options)
		if err != nil {
			if client != nil {
				client.Close()
			}
			return nil, fmt.Errorf("can't reach Redis: %w", err)
		}
		r.client = client
	}
	return r.client, nil
}

// Close closes the connections.
func (r *Redis) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client != nil {
		r.client.Close()
	}
}

// do sends n commands as one pipeline. A nil reply is no error.
func (r *Redis) do(ctx context.Context, n int, command func(b valkey.Builder, i int) valkey.Completed) ([]valkey.ValkeyResult, error) {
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
			return nil, err
		}
	}
	return results, nil
}

func member(s nrswire.Session) string { return strconv.FormatUint(uint64(s), 10) }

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
	sets, distinct := make([][]string, len(keys)), make(map[string]bool)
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
	for address, server := range client.Nodes() {
		scan := server.B().Scan().Cursor(r.cursors[address]).Match(recordPrefix + "*").Count(sweepBatch).Build()
		step, failed := server.Do(ctx, scan).AsScanEntry()
		if r.cursors[address] = step.Cursor; failed == nil {
			_, failed = r.resolve(ctx, step.Elements)
		}
		err = errors.Join(err, failed)
	}
	return err
}
