package sealed

import (
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/web/message"
)

// Copies are what routers may keep of an answer. Either may be nil.
type Copies struct{ Manifest, FirstChunk *blob.Blob }

// Release drops the references to both.
func (c Copies) Release() {
	for _, b := range []*blob.Blob{c.Manifest, c.FirstChunk} {
		if b != nil {
			b.Release()
		}
	}
}

// AsReceived returns what an egress learns from a sealed query for a manifest, so that
// it does the same for the ingress of its own node as for any other.
func AsReceived(q *message.Query) *message.Query {
	r := q.Request
	return &message.Query{
		ID: q.ID, URL: q.URL, Company: min(q.Company, message.Alone), Stale: q.Stale,
		Purge: q.Purge, NotBefore: q.NotBefore, Broken: q.Broken,
		Request: &message.Request{
			ID: r.ID, Method: r.Method, Host: r.Host, Target: r.Target, Header: r.Header, Upgrade: r.Upgrade,
			BodyLength: r.BodyLength, DeclaresEmpty: r.DeclaresEmpty, Route: r.Route, Rewritten: r.Rewritten,
			Caller: r.Caller, LoggedIn: r.LoggedIn, Purpose: r.Purpose, Interim: r.Interim,
		},
	}
}
