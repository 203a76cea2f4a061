package transport

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

// TestInterestsAndHeadsSurviveTheWire sets each field, or leaves it out, at random.
func TestInterestsAndHeadsSurviveTheWire(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	flag := func() bool { return random.IntN(2) == 0 }
	number := func(limit int64) int64 { return random.Int64N(2) * random.Int64N(limit) }
	name := func() NodeName { return NodeName(strings.Repeat("n", int(number(MaxNodeName)))) }
	segments := func() (list [][]byte) {
		for range random.IntN(3) {
			list = append(list, make([]byte, 1+random.IntN(300)))
		}
		return list
	}
	for i := range 2000 {
		in := &Interest{
			Kind:      Kind(1 + random.IntN(3)),
			ID:        manifest.URLID(fmt.Sprint(i)),
			Dest:      "d",
			RequestID: NewRequestID(),
			First:     number(manifest.MaxChunkSize),
			Limit:     number(manifest.MaxChunkSize),
			HopLimit:  int(number(MaxHops)),
			Refresh:   flag(),
			Alone:     flag(),
			Suspect:   flag(),
			WithChunk: flag(),
			Fresh:     flag(),
			Newer:     uint64(number(1 << 62)),
			Via:       Via{name(), name(), name()},
			Sealed:    segments(),
			Copy:      segments(),
		}
		if in.Copy != nil {
			in.CopyID = manifest.URLID("copy")
		}
		if got, err := ParseInterest(in.Frame().Payload); err != nil || !reflect.DeepEqual(got, in) {
			t.Fatalf("%+v became %+v: %v", in, got, err)
		}
		head := Head{
			Source: Source(random.IntN(3)), Transient: flag(), Stamp: uint64(number(1 << 62)), FirstChunk: in.CopyID,
			Keep: time.Duration(number(1 << 50)), FreshFor: time.Duration(number(1 << 50)),
		}
		if got, err := ParseHead(head.Frame().Payload); err != nil || !reflect.DeepEqual(got, head) {
			t.Fatalf("%+v became %+v: %v", head, got, err)
		}
	}
}
