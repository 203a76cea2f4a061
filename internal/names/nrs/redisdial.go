package nrs

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/valkey-io/valkey-go"
)

const (
	dialTimeout  = time.Second
	replyTimeout = 2 * time.Second
	// After a failed attempt to connect, calls fail at once for this long.
	redialAfter = 200 * time.Millisecond
	// Renewing a lease takes SET with GET.
	leastMajor, leastMinor = 6, 2
)

// ErrOldRedis says that a server lacks commands that the NRS needs.
var ErrOldRedis = errors.New("the NRS needs Redis 6.2 or later, or Valkey")

// RedisOptions say how to reach Redis or Valkey.
type RedisOptions struct {
	// Addresses are those of a cluster, of a primary and its replicas, or of sentinels.
	Addresses          []string
	Username, Password string
	// Sentinel is the name by which the sentinels know the primary.
	Sentinel, SentinelPassword string
	// TLS is nil for plain connections.
	TLS *tls.Config
}

// dialler keeps a client of the server that takes writes.
type dialler struct {
	options RedisOptions
	closing sync.WaitGroup

	mu      sync.Mutex
	client  valkey.Client
	primary string // the address that was used last
	failure error
	failed  time.Time
}

// candidate is what one address turned out to be.
type candidate struct {
	address string
	client  valkey.Client
	err     error
}

func (d *dialler) connect() (valkey.Client, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.client != nil {
		return d.client, nil
	}
	if time.Since(d.failed) < redialAfter {
		return nil, d.failure
	}
	chosen := d.choose(d.dialAll())
	if chosen.err != nil {
		d.failure = fmt.Errorf("can't use Redis: %w", chosen.err)
		d.failed = time.Now()
		return nil, d.failure
	}
	d.client, d.primary = chosen.client, chosen.address
	return d.client, nil
}

// dialAll tries each address by itself, since the library takes several for a cluster.
func (d *dialler) dialAll() []candidate {
	if d.options.Sentinel != "" {
		return []candidate{d.dial(d.options.Addresses)}
	}
	candidates := make([]candidate, len(d.options.Addresses))
	var wg sync.WaitGroup
	for i, address := range d.options.Addresses {
		wg.Go(func() { candidates[i] = d.dial([]string{address}) })
	}
	wg.Wait()
	return candidates
}

func (d *dialler) dial(addresses []string) candidate {
	o := d.options
	dialer := net.Dialer{Timeout: dialTimeout}
	client, err := valkey.NewClient(valkey.ClientOption{
		InitAddress: slices.Clone(addresses), Username: o.Username, Password: o.Password, TLSConfig: o.TLS,
		Dialer: dialer, DisableCache: true, DisableRetry: true, ConnWriteTimeout: replyTimeout,
		Sentinel: valkey.SentinelOption{
			MasterSet: o.Sentinel, Password: o.SentinelPassword, TLSConfig: o.TLS, Dialer: dialer,
			TopologyRefreshInterval: replyTimeout,
		},
	})
	if err == nil {
		err = inspect(client)
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", strings.Join(addresses, ", "), err)
	}
	return candidate{addresses[0], client, err}
}

// inspect returns why a server is of no use.
func inspect(client valkey.Client) error {
	ctx, cancel := context.WithTimeout(context.Background(), replyTimeout)
	defer cancel()
	info, err := client.Do(ctx, client.B().Info().Build()).ToString()
	if _, refused := valkey.IsValkeyErr(err); refused {
		return nil // this user may not ask, so its first write will tell
	}
	if err != nil {
		return err
	}
	_, version, _ := strings.Cut(info, "redis_version:")
	var major, minor int
	_, err = fmt.Sscanf(version, "%d.%d", &major, &minor)
	if err == nil && slices.Compare([]int{major, minor}, []int{leastMajor, leastMinor}) < 0 {
		return fmt.Errorf("it has version %d.%d, but %w", major, minor, ErrOldRedis)
	}
	switch {
	case strings.Contains(info, "redis_mode:sentinel") || strings.Contains(info, "server_mode:sentinel"):
		return errors.New(`it is a sentinel; give the name of its primary as "sentinel"`)
	case client.Mode() != valkey.ClientModeCluster && strings.Contains(info, "role:slave"):
		return errors.New("it is a replica")
	}
	return nil
}

// choose returns the candidate to use, and closes the others.
func (d *dialler) choose(candidates []candidate) (chosen candidate) {
	defer func() {
		for _, c := range candidates {
			if c.client != nil && c.client != chosen.client {
				d.closing.Go(c.client.Close)
			}
		}
	}()
	var usable []candidate
	var failures error
	for _, c := range candidates {
		switch {
		case c.err != nil:
			failures = errors.Join(failures, c.err)
		case c.address == d.primary || c.client.Mode() == valkey.ClientModeCluster:
			return c
		default:
			usable = append(usable, c)
		}
	}
	switch len(usable) {
	case 0:
		return candidate{err: failures}
	case 1:
		return usable[0]
	}
	return candidate{err: fmt.Errorf("%s and %s are both primaries", usable[0].address, usable[1].address)}
}

// reconsider drops a client after an error that shows it to be with the wrong server.
func (d *dialler) reconsider(client valkey.Client, err error) {
	refusal, answered := valkey.IsValkeyErr(err)
	if errors.Is(err, context.Canceled) || answered && !demoted(refusal.Error()) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.client == client {
		d.client = nil
		d.closing.Go(client.Close)
	}
}

func demoted(refusal string) bool {
	return strings.Contains(refusal, "READONLY") || strings.Contains(refusal, "MASTERDOWN")
}

// Close closes the connections.
func (d *dialler) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.client != nil {
		d.client.Close()
	}
	d.closing.Wait()
}
