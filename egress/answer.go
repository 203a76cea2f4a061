package egress

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/web/catalog"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
	"github.com/iecdn/iecdn/transport"
)

// answer is the egress's one way to answer a query for a manifest. Beside the answer it returns what routers
// may keep of that, or nil.
func (e *Egress) answer(ctx context.Context, q *message.Query) (message.Answer, *blob.Blob, error) {
	answer, err := e.fetcher.Manifest(ctx, q)
	failed := err != nil || answer.Response != nil && answer.Response.Status >= 500
	if failed && answer.Fallback == nil && q.Offered != nil {
		answer.Fallback = catalog.NewObject(q.Offered)
	}
	switch o := answer.Object; {
	case err != nil:
		return answer, nil, e.failure(ctx, q.Request, err)
	case o == nil || o.HeadOnly():
		return answer, nil, nil
	}
	return answer, e.sealManifest(answer.Object, answer.Source), nil
}

// Fetch answers the ingress of the same node, in its goroutine. Only what a router keeps is sealed.
func (e *Egress) Fetch(ctx context.Context, q *message.Query) (message.Answer, sealed.Copies, error) {
	answer, shared, err := e.answer(ctx, q)
	copies := sealed.Copies{Manifest: shared}
	if shared != nil && answer.Object.Finished && needsFirstChunk(q, answer) {
		id := answer.Object.ChunkID(0)
		copies.FirstChunk, _ = e.fetcher.Stored(id)
		e.fetcher.Delivered(id)
	}
	return answer, copies, err
}

// sendAnswer answers a query that has come in an interest.
func (e *Egress) sendAnswer(
	ctx context.Context, in *transport.Interest, down transport.Stream, t *sealed.Tunnel, q *sealed.Query,
) {
	answer, shared, err := e.answer(ctx, &q.Query)
	o := answer.Object
	if shared == nil {
		_ = t.Unshare() // the asker may have left
		if o == nil {
			e.respond(ctx, t, q, answer, err)
		} else {
			_ = errors.Join(t.Reply(headReply(answer)), t.CloseWrite())
		}
		return
	}
	defer shared.Release()
	defer o.Close()
	answer.Whole.Release()
	if answer.Own {
		_ = t.Reply(&sealed.Reply{
			Kind: sealed.Receipt, Version: o.Version, Time: o.RequestTime,
			Status: answer.OriginStatus, Header: answer.Personal, Opening: answer.Opening,
			Collapsed: answer.Collapsed, Cached: answer.Source == transport.FromEgress,
		})
	}
	e.share(down, shared)
	if !in.WithChunk || !needsFirstChunk(&q.Query, answer) {
		return
	}
	// One that has left here is likely to be at the home, which asks for it if it is not.
	if first, ok := e.fetcher.AtHand(o.ChunkID(0)); ok {
		e.sendChunk(&transport.Interest{ID: o.ChunkID(0), RequestID: in.RequestID}, down, first, q.Request)
	}
}

// headReply is a whole response, so that an ingress which can't store it can still pass it on.
func headReply(answer message.Answer) *sealed.Reply {
	o := answer.Object
	age := strconv.FormatInt(o.Policy.AgeHeader(o.Age(time.Now())), 10)
	return &sealed.Reply{
		Kind: sealed.Response, Status: o.Status, Length: o.Length,
		Header: slices.Concat(o.Header.With("Age", age), answer.Personal),
		Stored: o.Encode(), OriginStatus: answer.OriginStatus,
		Collapsed: answer.Collapsed, Cached: answer.Source == transport.FromEgress,
	}
}

// share sends a manifest in the form that routers may keep.
func (e *Egress) share(down transport.Stream, b *blob.Blob) {
	e.mesh.Answer(new(transport.Interest), down, b, transport.Head{}, func(err error) error { return err })
}
