package mesh

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/routing"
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
	_, port, _ := net.SplitHostPort(first.Addr())
	start(t, "second", Options{Listen: "127.0.0.2:" + port}, nil)
	var addresses atomic.Pointer[[]string]
	addresses.Store(&[]string{"127.0.0.1", "127.0.0.3"})
	lookup := func(context.Context, string) ([]string, error) { return slices.Clone(*addresses.Load()), nil }
	dialler := start(t, "dialler", Options{Listen: "127.0.0.3:" + port, Lookup: lookup}, nil)
	dialler.SetNeighbours([]Neighbour{{Address: "routers:" + port, Protocol: transport.TLS}})
	awaitRoutes(t, dialler, "the first address", func(table *routing.Table) bool { return len(table.Routes) == 2 })
	addresses.Store(&[]string{"127.0.0.1", "127.0.0.2", "127.0.0.3"})
	awaitRoutes(t, dialler, "the new address", func(table *routing.Table) bool { return len(table.Routes) == 3 })
}
