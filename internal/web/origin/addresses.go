package origin

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/iecdn/iecdn/internal/base/socket"
	"github.com/iecdn/iecdn/internal/env"
)

const (
	// A name is looked up again in the background after refreshAfter. After
	// distrustAfter, a request waits for that, but for no longer than lookupWait.
	refreshAfter  = 2 * time.Second
	distrustAfter = 8 * time.Second
	lookupWait    = time.Second
	lookupTimeout = 10 * time.Second
	// Connections to an address outlast its last mention by formerFor,
	// since some names answer with changing parts of a set.
	formerFor = 5 * time.Second
	// The next address is tried too when one has not answered for staggerBy (RFC 8305 §5).
	staggerBy    = 250 * time.Millisecond
	maxAddresses = 64
)

// addresses are those of one origin's name.
type addresses struct {
	name, port string
	// fixed says that the name is an address.
	fixed bool
	// file is that of a Unix socket. PublicOnly keeps private addresses from being dialled.
	file       string
	publicOnly bool
	tasks      *env.Tasks

	mu     sync.Mutex
	latest []netip.Addr
	known  map[netip.Addr]addressState
	// lookedUp is when the last lookup ended, and failure why that failed. Lookup is closed when the running one ends.
	lookedUp time.Time
	failure  error
	lookup   chan struct{}
}

type addressState struct {
	named  time.Time
	silent bool
}

func newAddresses(hostPort string, tasks *env.Tasks) *addresses {
	a := &addresses{tasks: tasks, known: make(map[netip.Addr]addressState)}
	a.name, a.port, _ = net.SplitHostPort(hostPort) // the config has been checked
	if address, err := netip.ParseAddr(a.name); err == nil {
		a.fixed = true
		a.latest = []netip.Addr{address}
	}
	return a
}

// refresh looks the name up if that is due. While lookups fail, the last addresses stay.
func (a *addresses) refresh(ctx context.Context) {
	if a.fixed {
		return
	}
	a.mu.Lock()
	age, unknown := time.Since(a.lookedUp), len(a.latest) == 0
	if a.lookup == nil && (unknown || age > refreshAfter) {
		a.lookup = make(chan struct{})
		go a.lookUp() // ends within lookupTimeout, or with the pool
	}
	lookup := a.lookup
	distrusted := age > distrustAfter && a.failure == nil
	a.mu.Unlock()
	if unknown || !distrusted {
		return
	}
	select {
	case <-lookup:
	case <-time.After(lookupWait):
	case <-ctx.Done():
	}
}

func (a *addresses) lookUp() {
	parent := a.tasks.Context()
	if parent.Err() != nil { // responses in progress outlast a reload
		parent = context.Background()
	}
	ctx, cancel := context.WithTimeout(parent, lookupTimeout)
	defer cancel()
	found, err := net.DefaultResolver.LookupNetIP(ctx, "ip", a.name)
	a.mu.Lock()
	defer a.mu.Unlock()
	close(a.lookup)
	a.lookup, a.lookedUp, a.failure = nil, time.Now(), err
	if err != nil {
		return
	}
	a.latest = nil
	for _, address := range found[:min(len(found), maxAddresses)] {
		address = address.Unmap()
		a.latest = append(a.latest, address)
		a.known[address] = addressState{named: a.lookedUp, silent: a.known[address].silent}
	}
	maps.DeleteFunc(a.known, func(_ netip.Addr, s addressState) bool { return a.lookedUp.Sub(s.named) > formerFor })
}

// inUse reports whether connections to an address are still wanted.
func (a *addresses) inUse(address netip.Addr) bool {
	if a.fixed {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	state, known := a.known[address]
	answers := func(other netip.Addr) bool { return !a.known[other].silent }
	return known && (!state.silent || !slices.ContainsFunc(a.latest, answers))
}

func (a *addresses) setSilent(address netip.Addr, silent bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if state, known := a.known[address]; known {
		a.known[address] = addressState{named: state.named, silent: silent}
	}
}

// inOrder returns the addresses, the silent ones last. Without any, it waits for the lookup.
func (a *addresses) inOrder(ctx context.Context) ([]netip.Addr, error) {
	a.mu.Lock()
	lookup, unknown := a.lookup, len(a.latest) == 0
	a.mu.Unlock()
	if unknown && lookup != nil {
		select {
		case <-lookup:
		case <-ctx.Done():
			return nil, &net.DNSError{Name: a.name, Err: ctx.Err().Error(), IsTimeout: true}
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	var answering, silent []netip.Addr
	for _, address := range a.latest {
		if a.known[address].silent {
			silent = append(silent, address)
		} else {
			answering = append(answering, address)
		}
	}
	if len(a.latest) == 0 {
		return nil, cmp.Or(a.failure, error(&net.DNSError{Name: a.name, Err: "no address"}))
	}
	return append(answering, silent...), nil
}

// dialled is how one attempt to connect has ended.
type dialled struct {
	conn    *socket.Conn
	address netip.Addr
	err     error
}

// dial connects to the first address that answers. Those that it has overtaken are silent from then on.
func (a *addresses) dial(ctx context.Context) (*socket.Conn, netip.Addr, error) {
	order, err := a.inOrder(ctx)
	if err != nil {
		return nil, netip.Addr{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	results := make(chan dialled, len(order))
	started, running := 0, 0
	defer func() {
		cancel()
		for ; running > 0; running-- {
			if late := <-results; late.err == nil {
				_ = late.conn.Close()
			}
		}
	}()
	for started < len(order) || running > 0 {
		var next <-chan time.Time
		if started < len(order) {
			go a.connect(ctx, order[started], results)
			started++
			running++
			next = time.After(staggerBy)
		}
		select {
		case <-next:
		case result := <-results:
			running--
			if result.err == nil {
				a.overtake(order, result.address)
				return result.conn, result.address, nil
			}
			err = cmp.Or(err, result.err)
		}
	}
	return nil, netip.Addr{}, err
}

func (a *addresses) connect(ctx context.Context, address netip.Addr, results chan<- dialled) {
	if a.publicOnly && !isPublic(address) {
		results <- dialled{nil, address, errPrivate}
		return
	}
	conn, err := socket.Dial(ctx, cmp.Or(a.file, net.JoinHostPort(address.String(), a.port)))
	results <- dialled{conn, address, err}
}

func (a *addresses) overtake(order []netip.Addr, winner netip.Addr) {
	for _, address := range order[:slices.Index(order, winner)] {
		a.setSilent(address, true)
	}
	a.setSilent(winner, false)
}

var errPrivate = errors.New("the address is not public")

// isPublic also refuses the ranges that carriers share, and those in which IPv6 carries IPv4.
func isPublic(address netip.Addr) bool {
	address = address.Unmap().WithZone("")
	inside := func(prefix string) bool { return netip.MustParsePrefix(prefix).Contains(address) }
	special := []string{
		"0.0.0.0/8", "100.64.0.0/10", "192.0.0.0/24", "198.18.0.0/15", "240.0.0.0/4",
		"::/96", "64:ff9b::/32", "2002::/16", "fec0::/10",
	}
	return address.IsGlobalUnicast() && !address.IsPrivate() && !slices.ContainsFunc(special, inside)
}
