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

// dialledName is what the diallers of one name's addresses share.
type dialledName struct {
	Neighbour
	faces atomic.Int64
}

// followName keeps a link to each address of a neighbour's name, until ctx ends.
func (d *Dialler) followName(ctx context.Context, n Neighbour) {
	name := &dialledName{Neighbour: n}
	diallers := make(running[string])
	var reported time.Time
	for ctx.Err() == nil {
		addresses, err := d.lookUp(ctx, n.Address)
		if err == nil {
			diallers.reconcile(ctx, addresses, func(ctx context.Context, at string) { d.dialAddress(ctx, name, at) })
		} else { // the links stay as they are
			d.warnUnreached(ctx, name, err, &reported)
		}
		for began := time.Now(); env.Sleep(ctx, lastRetry); {
			if name.faces.Load() == 0 || time.Since(began) >= cmp.Or(d.options.LookupEvery, lookupEvery) {
				break
			}
		}
	}
}

func (d *Dialler) lookUp(ctx context.Context, address string) ([]string, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addresses, err := d.options.Lookup(ctx, host)
	for i, ip := range addresses {
		addresses[i] = net.JoinHostPort(ip, port)
	}
	slices.Sort(addresses)
	return addresses[:min(len(addresses), maxAddresses)], err
}

// target is one address of a name.
type target struct {
	name *dialledName
	// met is the node that has last answered there, which may be this one.
	met atomic.Pointer[transport.NodeName]
	// failed says that a face to it has ended, or could not be made.
	failed atomic.Bool
}

// dialAddress lists one address of a name, and keeps its faces up, until ctx ends.
func (d *Dialler) dialAddress(ctx context.Context, name *dialledName, address string) {
	to := &target{name: name}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.targets[to] = struct{}{}
	context.AfterFunc(ctx, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.targets, to)
	})
	n := name.Neighbour
	n.Address = address
	for _, face := range n.faces() {
		d.tasks.Go(func(context.Context) { d.keepDialled(ctx, face, to) })
	}
}

// Unreached returns the neighbours that are dialled in vain. A name such as localhost may have addresses
// on which nothing listens, so one of its addresses is enough.
func (d *Dialler) Unreached() (names []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	working := make(map[*dialledName]bool)
	for to := range d.targets {
		isOwn := to.met.Load() != nil && *to.met.Load() == d.node.Name
		working[to.name] = working[to.name] || isOwn || to.name.faces.Load() > 0 || !to.failed.Load()
	}
	for name, works := range working {
		if !works {
			names = append(names, name.Address)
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

func (d *Dialler) listedPeers() (listed []Listed) {
	v := d.routes.view.Load()
	d.mu.Lock()
	defer d.mu.Unlock()
	for to := range d.targets {
		if !to.name.Peer {
			continue
		}
		entry := Listed{Name: to.name.Address}
		if met := to.met.Load(); met != nil && (*met == d.node.Name || v.isCombinedNeighbour(*met)) {
			entry.Node = *met
		}
		listed = append(listed, entry)
	}
	for n := range d.neighbours {
		if n.Peer && !slices.ContainsFunc(listed, func(l Listed) bool { return l.Name == n.Address }) {
			listed = append(listed, Listed{Name: n.Address})
		}
	}
	return listed
}
