package mesh

import (
	"cmp"
	"context"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A neighbour's name is looked up again this often, or each lastRetry while it has no face.
	lookupEvery   = 5 * time.Second
	lookupTimeout = 5 * time.Second
	// maxAddresses bounds the neighbours that one name stands for.
	maxAddresses = 256
)

// named is what the diallers of one name's addresses share.
type named struct {
	address string
	peer    bool
	faces   atomic.Int64
}

// followName keeps a link to each address of a neighbour's name, until ctx ends.
func (m *Mesh) followName(ctx context.Context, n Neighbour) {
	name := &named{address: n.Address, peer: n.Peer}
	diallers := make(map[string]context.CancelFunc)
	var reported time.Time
	for ctx.Err() == nil {
		addresses, err := m.lookUp(ctx, n.Address)
		if err == nil { // else the links stay as they are

			m.dialEach(ctx, n, name, addresses, diallers)
		} else if ctx.Err() == nil && time.Since(reported) > time.Minute {
			reported = time.Now()
			m.node.Log.Warn().Str("address", n.Address).Err(err).Msg("can't reach a neighbour; still trying")
		}
		for began := time.Now(); env.Sleep(ctx, lastRetry); {
			if name.faces.Load() == 0 || time.Since(began) >= cmp.Or(m.options.LookupEvery, lookupEvery) {
				break
			}
		}
	}
}

func (m *Mesh) lookUp(ctx context.Context, address string) ([]string, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	lookup := m.options.Lookup
	if lookup == nil {
		lookup = net.DefaultResolver.LookupHost
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addresses, err := lookup(ctx, host)
	for i, ip := range addresses {
		addresses[i] = net.JoinHostPort(ip, port)
	}
	slices.Sort(addresses)
	return addresses[:min(len(addresses), maxAddresses)], err
}

func (m *Mesh) dialEach(
	ctx context.Context, n Neighbour, name *named, addresses []string, diallers map[string]context.CancelFunc,
) {
	for address, stop := range diallers {
		if !slices.Contains(addresses, address) {
			stop()
			delete(diallers, address)
		}
	}
	for _, address := range addresses {
		if diallers[address] != nil {
			continue
		}
		one := n
		one.Address = address
		wanted, stop := context.WithCancel(ctx)
		diallers[address] = stop
		to := m.aimAt(wanted, name)
		for _, face := range one.faces() {
			m.tasks.Go(func(context.Context) { m.keepDialled(wanted, face, to) })
		}
	}
}

// target is one address of a name.
type target struct {
	name *named
	// met is the node that has last answered there, which may be this one.
	met atomic.Pointer[transport.NodeName]
	// failed says that a face to it has ended, or could not be made.
	failed atomic.Bool
}

// aimAt lists an address until ctx ends.
func (m *Mesh) aimAt(ctx context.Context, name *named) *target {
	to := &target{name: name}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.targets[to] = struct{}{}
	context.AfterFunc(ctx, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.targets, to)
	})
	return to
}

// Unreached returns the neighbours that are dialled in vain. A name such as localhost may have addresses
// on which nothing listens, so one of its addresses is enough.
func (m *Mesh) Unreached() (names []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	working := make(map[*named]bool)
	for to := range m.targets {
		isOwn := to.met.Load() != nil && *to.met.Load() == m.node.Name
		working[to.name] = working[to.name] || isOwn || to.name.faces.Load() > 0 || !to.failed.Load()
	}
	for name, works := range working {
		if !works {
			names = append(names, name.address)
		}
	}
	slices.Sort(names)
	return names
}

// Listed is one address of one of the peers, and the node that answers there now, if any.
type Listed struct {
	Name string
	Node transport.NodeName
}

// ListedPeers returns the addresses that the peers' names have. A name without any is there once.
func (m *Mesh) ListedPeers() (listed []Listed) {
	links := m.view.Load().links
	m.mu.Lock()
	defer m.mu.Unlock()
	for to := range m.targets {
		entry := Listed{Name: to.name.address}
		met := to.met.Load()
		if met != nil && (*met == m.node.Name || len(links[*met]) > 0 && links[*met][0].hello.Load().Combined) {
			entry.Node = *met
		}
		if to.name.peer {
			listed = append(listed, entry)
		}
	}
	for n := range m.dialers {
		if n.Peer && !slices.ContainsFunc(listed, func(l Listed) bool { return l.Name == n.Address }) {
			listed = append(listed, Listed{Name: n.Address})
		}
	}
	return listed
}
