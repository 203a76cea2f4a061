// Package nrsclient registers, withdraws and resolves IDs at the name
// resolution service: batched, and with deadlines. Records are hints, so no
// caller ever depends on an answer.
package nrsclient

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	resolveTimeout = 500 * time.Millisecond
	// After a failure, requests go on without the NRS for this long.
	restAfterFailure = time.Second
)

// Resolver finds the nodes that hold IDs.
type Resolver struct {
	conn      *nrswire.Conn
	restUntil atomic.Int64
}

// NewResolver returns a resolver that asks over conn.
func NewResolver(conn *nrswire.Conn) *Resolver { return &Resolver{conn: conn} }

// Resolve returns the holders of each of at most 1,000 IDs.
func (r *Resolver) Resolve(ctx context.Context, ids []manifest.ID) ([][]transport.NodeName, error) {
	if time.Now().UnixNano() < r.restUntil.Load() {
		return nil, nrswire.ErrUnreachable
	}
	reply, err := r.conn.Call(ctx, resolveTimeout, &nrswire.Message{Op: nrswire.OpResolve, IDs: ids})
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, nrswire.ErrUnreachable) {
			r.restUntil.Store(time.Now().Add(restAfterFailure).UnixNano())
		}
		return nil, err
	}
	if len(reply.Holders) != len(ids) {
		return nil, errors.New("the NRS answered for other IDs than were asked")
	}
	return reply.Holders, nil
}
