package mesh

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/transport"
)

func start(t *testing.T, name transport.NodeName, options Options, handler Handler) *Mesh {
	t.Helper()
	keys, err := transport.NewKeyring(transport.Key{1})
	if err != nil {
		t.Fatal(err)
	}
	options.Keys, options.Role = keys, routing.Router
	m, err := New(env.New(name, zerolog.Nop(), nil), options)
	if err != nil {
		t.Skipf("can't listen on %s: %v", options.Listen, err)
	}
	m.Start(handler)
	t.Cleanup(m.Close)
	return m
}

func awaitRoutes(t *testing.T, m *Mesh, what string, ready func(*routing.Table) bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	if m.Await(ctx, ready) != nil {
		t.Fatal("never happened: ", what)
	}
}

func TestNameStandsForAllOfItsAddresses(t *testing.T) {
	t.Parallel()
	first := start(t, "first", Options{Listen: "127.0.0.1:0"}, nil)
	_, port, _ := net.SplitHostPort(first.Connector.Addr())
	start(t, "second", Options{Listen: "127.0.0.2:" + port}, nil)
	var addresses atomic.Pointer[[]string]
	addresses.Store(&[]string{"127.0.0.1", "127.0.0.3"})
	lookup := func(context.Context, string) ([]string, error) { return slices.Clone(*addresses.Load()), nil }
	dialler := start(
		t,
		"dialler",
		Options{Listen: "127.0.0.3:" + port, Lookup: lookup, LookupEvery: time.Millisecond},
		nil,
	)
	dialler.Dialler.SetNeighbours([]Neighbour{{Address: "routers:" + port, Protocol: transport.TLS}})
	awaitRoutes(t, dialler, "the first address", func(table *routing.Table) bool { return len(table.Routes) == 2 })
	addresses.Store(&[]string{"127.0.0.1", "127.0.0.2", "127.0.0.3"})
	awaitRoutes(t, dialler, "the new address", func(table *routing.Table) bool { return len(table.Routes) == 3 })
}

func connect(t *testing.T, from, to *Mesh, address string, protocol transport.Protocol) {
	from.Dialler.SetNeighbours([]Neighbour{{Address: address, Protocol: protocol}})
	for _, ends := range [][2]*Mesh{{from, to}, {to, from}} {
		awaitRoutes(
			t,
			ends[0],
			"the link",
			func(table *routing.Table) bool { return table.Routes[ends[1].node.Name].Hops == 1 },
		)
	}
}

func TestAnswerStartsAtTheWantedByteAndDataPrefersTCP(t *testing.T) {
	t.Parallel()
	data := blob.New()
	data.Start(blob.Meta{Stamp: 7})
	for i := range int64(3) {
		data.Append(blob.Segment{Span: chunker.Span{Offset: 10 * i, Size: 10, Last: i == 2}, Data: []byte{byte(i)}})
	}
	data.Finish()
	var far *Mesh
	far = start(t, "far", Options{Listen: "127.0.0.1:0"}, func(in *transport.Interest, down transport.Stream) {
		far.Answer(in, down, data, transport.Head{}, nil)
	})
	near := start(t, "near", Options{}, nil)
	connect(t, near, far, far.Connector.Addr(), Auto)
	awaitRoutes(t, near, "the TCP face", func(*routing.Table) bool {
		faces := near.routes.view.Load().links["far"]
		return len(faces) == 1 && faces[0].face.Protocol() == transport.TLS
	})
	up, err := near.Send(&transport.Interest{Kind: transport.KindChunk, Dest: "far", First: 15, Limit: 2})
	if err != nil {
		t.Fatal(err)
	}
	head, _ := transport.ReceiveHead(up)
	segment, _ := up.Receive()
	if _, end := up.Receive(); head.Stamp != 7 || string(segment.Payload) != "\x01" || !errors.Is(end, io.EOF) {
		t.Errorf("got %+v, %v and %v", head, segment, end)
	}
	back, _ := far.Send(&transport.Interest{Kind: transport.KindChunk, Dest: "near"})
	if _, err := transport.ReceiveHead(back); !errors.Is(err, transport.NackNotFound) {
		t.Errorf("a node without a handler said %v", err)
	}
}

func TestOffersFloodAndASilentNeighbourIsDropped(t *testing.T) {
	t.Parallel()
	far := start(t, "far", Options{Listen: "127.0.0.1:0", Storage: 5}, nil)
	middle := start(t, "middle", Options{Listen: "127.0.0.1:0"}, nil)
	far.SetWarm()
	far.SetBeyond(time.Second)
	cable, err := shaper.Listen(far.Connector.Addr(), shaper.Shape{})
	if err != nil {
		t.Fatal(err)
	}
	defer cable.Close()
	connect(t, middle, far, cable.Addr(), transport.QUIC)
	near := start(t, "near", Options{}, nil)
	connect(t, near, middle, middle.Connector.Addr(), transport.TLS)
	awaitRoutes(t, near, "the offer", func(table *routing.Table) bool {
		return len(table.Members("")) == 1 && table.Routes["far"].Beyond == time.Second
	})
	if !near.WasWarmBeforeJoin("far") || near.WasWarmBeforeJoin("middle") || len(near.States()) != 3 {
		t.Error("only the router that was warm counts as warm before the join")
	}
	far.Drain(t.Context())
	awaitRoutes(t, near, "the drain", func(table *routing.Table) bool { return len(table.Members("")) == 0 })
	cable.Set(shaper.Shape{Cut: true})
	awaitRoutes(t, near, "the loss", func(table *routing.Table) bool { return len(table.Routes) == 2 })
	near.Dialler.SetNeighbours(nil)
}

func TestWholeStateSupersedesAStrippedOne(t *testing.T) {
	stripped, whole := &routing.State{Seq: 5}, &routing.State{Seq: 5, Offer: routing.Offer{Version: routing.Version}}
	if !supersedes(whole, stripped) || supersedes(stripped, whole) || supersedes(whole, whole) {
		t.Error("the order is wrong")
	}
}

func TestOnlyAnEarlierReleaseSpreadsFormerKeys(t *testing.T) {
	t.Parallel()
	upgraded := start(t, "upgraded", Options{Listen: "127.0.0.1:0", MayHoldFormerKeys: true}, nil)
	fresh := start(t, "fresh", Options{Combined: true}, func(*transport.Interest, transport.Stream) {})
	if fresh.Table().Keys != routing.CurrentKeys {
		t.Error("a fresh node holds former keys")
	}
	connect(t, fresh, upgraded, upgraded.Connector.Addr(), transport.TLS)
	if fresh.Table().Keys != routing.FormerKeysStored || fresh.Own().Keys != routing.HoldsNoFormerKeys {
		t.Errorf("beside an upgraded node, the table says %d, and the node %d", fresh.Table().Keys, fresh.Own().Keys)
	}

	face, err := fresh.Connector.endpoint.Dial(t.Context(), transport.TLS, upgraded.Connector.Addr())
	if err != nil {
		t.Fatal(err)
	}
	defer face.Close()
	earlier := &routing.State{Node: "earlier", Role: routing.Ingress, Seq: 1, Links: []routing.Link{{To: "upgraded"}}}
	control, err := face.Open()
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range []transport.FrameType{transport.FrameHello, transport.FrameLinkState} {
		if err := control.Send(transport.Frame{Type: kind, Payload: earlier.Encode()}); err != nil {
			t.Fatal(err)
		}
	}
	awaitRoutes(t, fresh, "the old node", func(t *routing.Table) bool { return t.Keys == routing.FormerKeysInUse })
	face.Close()
	awaitRoutes(t, fresh, "its trace", func(t *routing.Table) bool {
		return t.Keys == routing.FormerKeysStored && t.Routes["fresh"].Keys == routing.MayHoldFormerKeys
	})
}
