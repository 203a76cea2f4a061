package ingress

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const (
	// patience is how long the network may fail in a row before a request does.
	patience = 4 * time.Second
	// Retries wait ever longer, so that routes have time to change.
	firstBackoff = 5 * time.Millisecond
	lastBackoff  = 200 * time.Millisecond
)

// final marks an error after which there must be no other attempt.
type final struct{ error }

// retry is the ingress's one way to try again, for manifests, chunks and exchanges. Attempt asks the given egress,
// or one that suits it better, and returns whom it has asked. The name is empty if none can be reached.
func (g *Ingress) retry(
	ctx context.Context, url string, attempt func(*attempts, transport.NodeName) (transport.NodeName, error),
) error {
	for tries := (attempts{ingress: g}); ; {
		egress, err := attempt(&tries, tries.egress(url))
		if last, isFinal := errors.AsType[final](err); isFinal {
			return last.error
		}
		if tries.passOver(egress, err) {
			continue
		}
		if _, answered := errors.AsType[*message.Failure](err); err == nil || answered {
			return err
		}
		if err := tries.again(ctx, egress, err); err != nil {
			return err
		}
	}
}

// attempts paces the retries of one interest, and steers them past egresses that failed.
type attempts struct {
	ingress    *Ingress
	since      time.Time
	backoff    time.Duration
	failed     []transport.NodeName
	passedOver bool
	// home is where the last attempt went, unless that was an egress.
	home transport.NodeName
}

// egress returns the home of a URL. All variants and chunks share it. It is empty if none can be reached.
func (a *attempts) egress(url string) transport.NodeName {
	if egress, ok := a.egressAtHome(url); ok {
		return egress
	}
	var id manifest.ID
	table := a.ingress.mesh.Table()
	if len(table.Egresses()) > 1 {
		id = manifest.URLID(purge.WithoutScheme(url))
	}
	// One failure may be the path's. The home is given up after the second.
	route, _ := table.Egress(id, slices.Concat(a.failed[:max(0, len(a.failed)-1)], a.ingress.failover.doubted()))
	return route.Node
}

// passOver reports whether an egress has said that it can't connect to the
// origin, and another is to be asked. One request passes over one egress.
func (a *attempts) passOver(egress transport.NodeName, err error) bool {
	failure, ok := errors.AsType[*message.Failure](err)
	if !ok || !failure.Unreached() {
		return false
	}
	if a.passedOver || len(a.ingress.mesh.Table().Egresses()) < 2 {
		return false
	}
	a.passedOver = true
	a.failed = append(a.failed, egress, egress)
	return true
}

// again notes a failure, and waits for the next attempt. If there is to be
// none, it returns the error to fail with.
func (a *attempts) again(ctx context.Context, egress transport.NodeName, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	a.ingress.count(err)
	if a.since.IsZero() {
		a.since = time.Now()
	}
	a.failed = append(a.failed, egress)
	a.backoff = min(max(firstBackoff, 2*a.backoff), lastBackoff)
	if time.Since(a.since) > patience || errors.Is(err, transport.NackUnsealable) && len(a.failed) > 2 {
		return networkFailure(err)
	}
	env.Sleep(ctx, a.backoff)
	return nil
}

func (g *Ingress) count(err error) {
	reason := transport.NackBroken.Error()
	if nack, ok := errors.AsType[transport.Nack](err); ok {
		reason = nack.Error()
	} else if errors.Is(err, chunker.ErrBadSegment) {
		reason = "bad_segment"
	} else if errors.Is(err, errLagging) {
		reason = "lagging"
	}
	g.retries.WithLabelValues(reason).Inc()
}

func networkFailure(err error) error {
	switch {
	case errors.Is(err, transport.NackNoRoute):
		return message.Fail(502, message.DestinationDown, "no egress can be reached").Because(err)
	case errors.Is(err, transport.NackBusy):
		return message.Fail(503, message.ConnectionLimit, "the network is at its limit").Because(err)
	case errors.Is(err, transport.NackUnsealable):
		return message.Fail(502, message.ConfigurationError, "the ingress and the egress do not share a content key").
			Because(err)
	case errors.Is(err, chunker.ErrBadSegment):
		return message.Fail(502, message.ResponseIncomplete, "the network's answer failed verification").Because(err)
	}
	return message.Fail(502, message.ConnectionTerminated, "the path to the egress broke").Because(err)
}
