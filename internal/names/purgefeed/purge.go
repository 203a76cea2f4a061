package purgefeed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

const (
	// maxAppends is how often a purge is logged if the log is lost each time.
	maxAppends = 3
	// strangerWait is how long a purge waits for a node that the NRS has not heard from.
	strangerWait = 5 * time.Second
	// failoverWait is for how long a purge whose NRS is lost tries the next.
	failoverWait = 12 * time.Second
)

var errLogLost = errors.New("the purge log was lost while the purge was being applied; repeat the purge")

// Result says which gateways and edges have applied a purge.
type Result struct {
	Applied []transport.NodeName `json:"applied"`
	Pending []transport.NodeName `json:"pending"`
	// Away can't be reached, and catch up before they serve again. Under WaitForAll, they are pending instead.
	Away []transport.NodeName `json:"away,omitempty"`
}

// Waiting says whom a purge must reach to succeed.
type Waiting string

// The ways to wait.
const (
	WaitForAll       Waiting = "all"
	WaitForReachable Waiting = "reachable"
)

// UnmarshalText accepts those.
func (w *Waiting) UnmarshalText(text []byte) error {
	*w = Waiting(strings.ToLower(string(text)))
	if *w != WaitForAll && *w != WaitForReachable {
		return fmt.Errorf("%q is neither all nor reachable", text)
	}
	return nil
}

// Under returns the result as a way of waiting has it.
func (r Result) Under(waiting Waiting) Result {
	if waiting != WaitForReachable {
		r.Pending, r.Away = sorted(append(r.Pending, r.Away...)), nil
	}
	return r
}

// Purge appends entries, and waits until every live follower has applied them.
// The nodes that alive returns must have too, even if the NRS does not know them.
func Purge(
	ctx context.Context, conn *nrswire.Conn, entries []purge.Entry, alive func() []transport.NodeName,
) (Result, error) {
	began := time.Now()
	for losses := 0; losses < maxAppends; {
		head, err := appendAll(ctx, conn, entries)
		var result Result
		if err == nil {
			result, err = confirm(ctx, conn, head, alive)
		}
		switch {
		case errors.Is(err, errLogLost):
			losses++
		case !errors.Is(err, nrswire.ErrLost) || time.Since(began) > failoverWait || !env.Sleep(ctx, retryEvery):
			return result, err
		}
	}
	return Result{}, errLogLost
}

func confirm(
	ctx context.Context, conn *nrswire.Conn, head purge.Place, alive func() []transport.NodeName,
) (Result, error) {
	began := time.Now()
	for {
		reply, err := conn.Call(ctx, confirmTimeout, nrswire.At(nrswire.OpConfirm, head))
		if err != nil {
			return Result{}, err
		}
		if epoch := reply.Batch.Head.Epoch; epoch != 0 && epoch != head.Epoch {
			return Result{}, errLogLost
		}
		strangers := without(alive(), slices.Concat(reply.Applied, reply.Behind))
		if len(strangers) == 0 || time.Since(began) > strangerWait || !env.Sleep(ctx, retryEvery) {
			away := without(reply.Away, alive())
			pending := append(without(reply.Behind, away), strangers...)
			return Result{Applied: sorted(reply.Applied), Pending: sorted(pending), Away: away}, nil
		}
	}
}

// sorted is never nil, so that JSON shows a list.
func sorted(nodes []transport.NodeName) []transport.NodeName {
	slices.Sort(nodes)
	return append([]transport.NodeName{}, slices.Compact(nodes)...)
}

func appendAll(ctx context.Context, conn *nrswire.Conn, entries []purge.Entry) (head purge.Place, err error) {
	for len(entries) > 0 {
		n := purge.Fit(entries)
		call := nrswire.At(nrswire.OpAppend, head)
		call.Batch.Entries = entries[:n]
		reply, err := conn.Call(ctx, appendTimeout, call)
		if err != nil {
			return head, err
		}
		if head.Epoch != 0 && reply.Batch.Head.Epoch != head.Epoch {
			return head, errLogLost
		}
		head, entries = reply.Place(), entries[n:]
	}
	return head, nil
}

func without(nodes, others []transport.NodeName) []transport.NodeName {
	return slices.DeleteFunc(nodes, func(node transport.NodeName) bool { return slices.Contains(others, node) })
}
