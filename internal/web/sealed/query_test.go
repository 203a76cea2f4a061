package sealed

import (
	"bytes"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

func FuzzMessages(f *testing.F) {
	request := &message.Request{Method: "GET", Host: "a", Target: "/", Header: manifest.Header{{Name: "A", Value: "b"}}}
	f.Add(
		(&Query{Op: OpChunk, Index: 1, Digests: []manifest.Digest{{1}}, Query: message.Query{URL: "http://a/", Request: request}}).encode(),
	)
	f.Add((&Reply{Kind: Response, Status: 200, Header: request.Header, Time: time.Unix(1, 0)}).encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if q, err := decodeQuery(b); err == nil {
			if again, err := decodeQuery(q.encode()); err != nil || !bytes.Equal(again.encode(), q.encode()) {
				t.Errorf("%+v does not survive: %v", q, err)
			}
		}
		if r, err := decodeReply(b); err == nil {
			if again, err := decodeReply(r.encode()); err != nil || !bytes.Equal(again.encode(), r.encode()) {
				t.Errorf("%+v does not survive: %v", r, err)
			}
		}
	})
}
