package router

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/store"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// line is an asker, a router, and an egress whose answers the test writes.
type line struct {
	t      *testing.T
	asker  *mesh.Mesh
	store  *store.Memory
	codec  *chunker.Codec
	router *Router
	asked  chan arrival
}

// arrival is an interest at the egress.
type arrival struct {
	*transport.Interest
	down transport.Stream
}

// view puts every node 10 ms away.
type view struct {
	*store.Memory
}

func (view) Name() transport.NodeName        { return "home" }
func (view) Now() time.Duration              { return 0 }
func (view) Load(transport.NodeName) float64 { return 0 }
func (view) Betweenness() float64            { return 0 }
func (view) EgoBetweenness() float64         { return 0 }
func (view) To(transport.NodeName) (strategy.Distance, bool) {
	return strategy.Distance{Hops: 1, Delay: 10 * time.Millisecond}, true
}

func newLine(t *testing.T, choice strategy.Choice) *line {
	l := &line{t: t, store: store.NewMemory(1<<20, choice.Keeps()), asked: make(chan arrival, 16)}
	keys, err := transport.NewKeyring(transport.Key{1})
	l.must(err)
	l.codec, err = chunker.NewCodec(chunker.Key{1})
	l.must(err)
	join := func(name transport.NodeName, role routing.Role, next *mesh.Mesh) *mesh.Mesh {
		m, err := mesh.New(
			env.New(name, zerolog.Nop(), nil),
			mesh.Options{Role: role, Keys: keys, Listen: "127.0.0.1:0", DeadAfter: time.Minute},
		)
		l.must(err)
		t.Cleanup(m.Close)
		if next != nil {
			m.Dialler.SetNeighbours([]mesh.Neighbour{{Address: next.Connector.Addr(), Protocol: transport.TLS}})
		}
		return m
	}
	egress := join("egress", routing.Egress, nil)
	egress.Start(func(in *transport.Interest, down transport.Stream) {
		l.asked <- arrival{in, down}
		<-down.Context().Done()
	})
	home := join("home", routing.Router, egress)
	strategies := strategy.NewNode(choice, view{l.store}, rand.New(rand.NewPCG(0, 0)))
	l.router = New(env.New("home", zerolog.Nop(), nil), home, l.store, strategies)
	l.asker = join("asker", routing.Ingress, home)
	l.asker.Start(nil)
	for _, m := range []*mesh.Mesh{l.asker, home} {
		l.must(m.Await(t.Context(), func(table *routing.Table) bool { return len(table.Routes) == 3 }))
	}
	return l
}

func (l *line) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *line) send(in transport.Interest) transport.Stream {
	in.Dest, in.HopLimit = cmp.Or(in.Dest, "home"), cmp.Or(in.HopLimit, 9)
	in.Via = transport.Via{Home: "home", Egress: "egress"}
	up, err := l.asker.Send(&in)
	l.must(err)
	return up
}

func (l *line) answer(to arrival, head transport.Head, content string) {
	segment := l.codec.Sealer(chunker.ForChunk, manifest.ID{}, false).Seal(nil, []byte(content), true)
	l.must(to.down.Send(head.Frame(), transport.Frame{Type: transport.FrameSegment, Payload: segment}))
}

func (l *line) gets(up transport.Stream, source transport.Source, want string) {
	l.t.Helper()
	head, err := transport.ReceiveHead(up)
	l.must(err)
	f, err := up.Receive()
	l.must(err)
	got, _, err := l.codec.Opener(chunker.ForChunk, manifest.ID{}, 0).Open(nil, f.Payload)
	if err != nil || string(got) != want || head.Source != source {
		l.t.Errorf("got %q from %s, not %q from %s: %v", got, head.Source, want, source, err)
	}
}

func (l *line) isRefused(up transport.Stream, want transport.Nack) {
	l.t.Helper()
	if _, err := transport.ReceiveHead(up); !errors.Is(err, want) {
		l.t.Errorf("got %v, not %v", err, want)
	}
}

func TestHomeKeepsBothPartsAndRefillsOrRevalidatesWithItsCopy(t *testing.T) {
	l, first := newLine(t, strategy.Choice{}), manifest.ID{2}
	both := transport.Interest{Kind: transport.KindManifest, ID: manifest.ID{1}, WithChunk: true, Fresh: true}
	up := l.send(both)
	at := <-l.asked
	l.answer(at, transport.Head{FirstChunk: first, FreshFor: time.Hour, Stamp: 10}, "manifest")
	l.answer(at, transport.Head{}, "chunk")
	l.gets(up, transport.FromOrigin, "manifest")
	l.gets(up, transport.FromOrigin, "chunk")

	up = l.send(both)
	l.gets(up, transport.FromRouter, "manifest")
	l.gets(up, transport.FromRouter, "chunk")

	l.store.Delete(first)
	up = l.send(both)
	l.gets(up, transport.FromRouter, "manifest")
	at = <-l.asked
	if at.ID != first || at.CopyID != both.ID || len(at.Copy) != 1 {
		t.Errorf("the refill is %+v", at.Interest)
	}
	l.answer(at, transport.Head{}, "chunk")
	l.gets(up, transport.FromOrigin, "chunk")

	both.Refresh, both.Newer = true, 8
	l.gets(l.send(both), transport.FromRouter, "manifest")
	both.Newer = 10
	up = l.send(both)
	l.answer(<-l.asked, transport.Head{FirstChunk: first, FreshFor: 1, Stamp: 20}, "expired")
	l.gets(up, transport.FromOrigin, "expired")
	l.gets(up, transport.FromRouter, "chunk")

	both.Refresh = false
	l.send(both)
	at = <-l.asked
	if at.Kind != transport.KindManifest || len(at.Copy) != 1 {
		t.Errorf("the revalidation is %+v", at.Interest)
	}
}

func TestLateInterestJoinsTheFillAndASuspectCopyIsDropped(t *testing.T) {
	l := newLine(t, strategy.Choice{})
	chunk := transport.Interest{Kind: transport.KindChunk, ID: manifest.ID{1}}
	leader := l.send(chunk)
	at := <-l.asked
	follower := l.send(chunk)
	for l.router.chunks.Readers(chunk.ID) < 2 {
		runtime.Gosched()
	}
	l.answer(at, transport.Head{}, "chunk")
	l.gets(leader, transport.FromOrigin, "chunk")
	l.gets(follower, transport.FromOrigin, "chunk")
	chunk.Suspect = true
	up := l.send(chunk)
	l.must((<-l.asked).down.Send(transport.NackChanged.Frame()))
	l.isRefused(up, transport.NackChanged)
}

func TestWhatIsNotSharedIsOnlyRelayed(t *testing.T) {
	l := newLine(t, strategy.Choice{})
	private := transport.Frame{Type: transport.FramePrivate, Payload: []byte("own")}
	for _, kind := range []transport.Kind{transport.KindManifest, transport.KindExchange} {
		up := l.send(transport.Interest{Kind: kind, Dest: "egress"})
		at := <-l.asked
		l.must(at.down.Send(transport.Frame{Type: transport.FrameUnshared}, private))
		l.must(up.Send(private))
		_, _ = up.Receive()
		down, _ := up.Receive()
		upward, _ := at.down.Receive()
		if string(down.Payload)+string(upward.Payload) != "ownown" || len(l.store.IDs()) > 0 {
			t.Errorf("kind %d: got %v and %v", kind, down, upward)
		}
	}
	l.isRefused(l.send(transport.Interest{Kind: transport.KindChunk, HopLimit: 1}), transport.NackHopLimit)
}
