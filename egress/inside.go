package egress

import (
	"context"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/sealed"
)

// Fetch answers the ingress of the same node, in its goroutine. Only what a router keeps is sealed.
func (e *Egress) Fetch(ctx context.Context, q *message.Query) (message.Answer, sealed.Copies, error) {
	var copies sealed.Copies
	received := sealed.AsReceived(q)
	answer, err := e.fetcher.Manifest(ctx, received)
	if err != nil {
		f := e.logFailure(ctx, q.Request, err)
		return answer, copies, &message.Failure{Status: f.Status, Type: f.Type, Detail: f.Detail}
	}
	o := answer.Object
	if o == nil || o.HeadOnly() {
		return answer, copies, nil
	}
	copies.Manifest = e.sealManifest(o, answer.Source)
	if q.Want != message.FirstChunk || !o.Finished || !needsFirstChunk(received, answer) {
		return answer, copies, nil
	}
	if first, ok := e.fetcher.Stored(o.ChunkID(0)); ok {
		defer first.Close()
		first.Retain()
		copies.FirstChunk = first.Blob
	}
	return answer, copies, nil
}
