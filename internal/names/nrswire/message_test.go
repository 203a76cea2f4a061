package nrswire

import (
	"bytes"
	"testing"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

func FuzzMessage(f *testing.F) {
	f.Add((&Message{
		Op: OpResolve, Node: "a", IDs: []manifest.ID{{1}}, Holders: [][]transport.NodeName{nil, {"b"}}, Behind: []transport.NodeName{"c"},
		Batch: purge.Batch{After: 1, Entries: []purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: "t"}}},
	}).Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Decode(b)
		if err != nil {
			return
		}
		if again, err := Decode(m.Encode()); err != nil || !bytes.Equal(again.Encode(), m.Encode()) {
			t.Errorf("%+v does not survive: %v", m, err)
		}
	})
}
