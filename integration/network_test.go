package integration

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/keyfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/transport"
)

func TestLinkFallsBackToTLSWhenUDPIsBlocked(t *testing.T) {
	t.Parallel()
	lengthy(t)
	origin := scene.NewOrigin(t).File("/film", 3*C)
	net := scene.NewNetwork(t, origin.URL, "paris ~ core - egress", overQUIC)
	net.Link("paris", "core").Set(shaper.Shape{Loss: 1})
	net.Nodes["paris"].Close()
	net.Start("paris")
	net.Nodes["paris"].Log.Says(t, "no answer over UDP")
	net.At("paris").Get("/film").IsFile(3 * C)
}

func overQUIC(c *config.Config) { c.Transport = "quic" }

func TestEitherProtocolAloneCarriesEverything(t *testing.T) {
	t.Parallel()
	for blocked, shape := range map[string]shaper.Shape{"UDP": {Loss: 1}, "TCP": {NoTCP: true}} {
		t.Run(blocked, func(t *testing.T) {
			origin := scene.NewOrigin(t).File("/film", 3*C)
			net := scene.NewNetwork(t, origin.URL, "paris ~ core - egress")
			net.Nodes["paris"].Close()
			net.Link("paris", "core").Set(shape)
			net.Start("paris")
			net.At("paris").Get("/film").IsFile(3 * C)
		})
	}
}

func TestLossWidensAQUICLinkAndMakesNoRouteFlap(t *testing.T) {
	slow(t)
	origin := scene.NewOrigin(t).File("/film", 16*C)
	net := scene.NewNetwork(t, origin.URL, "paris ~ core - egress", overQUIC, scene.NoCache(config.Ingress),
		func(c *config.Config) { c.DeadAfter = 0 })
	net.Nodes["paris"].Close()
	net.Link("paris", "core").Set(shaper.Shape{Delay: 10 * time.Millisecond, Loss: 0.02})
	net.Start("paris")
	for range 3 {
		net.At("paris").Get("/film").IsFile(16 * C)
	}
	net.Nodes["paris"].Log.Says(t, "adding connections")
	scene.Equal(t, "retries", net.Nodes["paris"].Metric("pull_retries_total", "broken"), 0)
	scene.Equal(t, "a face fell silent", strings.Contains(net.Nodes["paris"].Log.String(), "is silent"), false)
}

func TestRoutesFollowMeasuredDelay(t *testing.T) {
	t.Parallel()
	lengthy(t)
	net := scene.NewNetwork(t, scene.NewOrigin(t).URL, "paris ~ east - egress, paris - west - far - egress", overTLS)
	next := func() transport.NodeName { return net.Nodes["paris"].Mesh.Table().Routes["egress"].Next }
	net.Link("paris", "east").Set(shaper.Shape{Delay: 200 * time.Millisecond})
	net.Nodes["paris"].Close()
	net.Start("paris")
	scene.Eventually(t, "the route avoids the slow link", func() bool {
		return next() == "west" && net.Nodes["paris"].Mesh.Table().Routes["east"].Hops == 1
	})
	net.Link("paris", "east").Set(shaper.Shape{})
	scene.Eventually(t, "the route returns", func() bool { return next() == "east" })
}

func TestNeighboursByNameAndOverIPv6(t *testing.T) {
	t.Parallel()
	origin, network := simple(t)
	origin.File("/", 10)
	hosts := map[string]string{"localhost": "127.0.0.1:0"}
	if probe, err := net.Listen("tcp", "[::1]:0"); err == nil && probe.Close() == nil {
		hosts["::1"] = "[::1]:0"
	}
	for host, listen := range hosts {
		name := fmt.Sprint("r", len(host))
		router := network.Add(name, config.Router, func(c *config.Config) {
			c.Listen, c.Neighbours = units.Address(
				listen,
			), []config.Neighbour{
				{Address: units.Address(network.Nodes["egress"].Addr)},
			}
		})
		_, port, _ := net.SplitHostPort(router.Addr)
		network.Add("at-"+name, config.Ingress, func(c *config.Config) {
			c.Neighbours = []config.Neighbour{{Address: units.Address(net.JoinHostPort(host, port))}}
		})
		network.At("at-" + name).Get("/").IsFile(10)
	}
}

func TestWrongKeysAreRefusedAndBothLogsSayWhy(t *testing.T) {
	t.Parallel()
	for _, protocol := range []config.Transport{"quic", "tls"} {
		_, net := simple(t)
		stranger := net.Add("stranger", config.Router, func(c *config.Config) {
			c.Transport, c.Secrets.NetworkKeys = protocol, []keyfile.Key{keyfile.New()}
			c.Neighbours = []config.Neighbour{{Address: units.Address(net.Nodes["router"].Addr)}}
		})
		for _, log := range []*scene.Log{stranger.Log, net.Nodes["router"].Log, net.Nodes["nrs"].Log} {
			log.Says(t, "different network key")
		}
	}
	origin, net := simple(t)
	net.Reload("ingress", func(c *config.Config) { c.Secrets.ContentKeys = []keyfile.Key{keyfile.New()} })
	net.Get("/").Is(502).Says("Proxy-Status", "content key")
	net.Nodes["egress"].Log.Says(t, "content key")
	origin.WasAsked(0)
}

// peer joins a network by hand, as a node that has the network key but keeps no rules.
func peer(
	t *testing.T,
	net *scene.Network,
	name transport.NodeName,
	to string,
	protocol transport.Protocol,
	links ...routing.Link,
) (transport.Face, transport.Stream) {
	t.Helper()
	keys, err := transport.NewKeyring(transport.Key(net.Nodes[to].Config.Secrets.NetworkKeys[0]))
	scene.Must(t, err)
	face, err := transport.Endpoint{
		Keys:    keys,
		Buffers: new(buffer.Pool),
	}.Dial(
		t.Context(),
		protocol,
		net.Nodes[to].Addr,
	)
	scene.Must(t, err)
	t.Cleanup(face.Close)
	control, err := face.Open()
	scene.Must(t, err)
	scene.Must(
		t,
		control.Send(
			transport.Frame{
				Type:    transport.FrameHello,
				Payload: (&routing.State{Node: name, Role: routing.Ingress}).Encode(),
			},
		),
	)
	_, err = control.Receive()
	scene.Must(t, err)
	state := routing.State{Node: name, Role: routing.Ingress, Seq: 1, Links: links}
	scene.Must(t, control.Send(transport.Frame{Type: transport.FrameLinkState, Payload: state.Encode()}))
	return face, control
}

func TestMalformedInterestEndsOnlyItsStream(t *testing.T) {
	t.Parallel()
	origin, net := simple(t)
	origin.File("/", 10)
	for _, protocol := range []transport.Protocol{transport.QUIC, transport.TLS} {
		face, _ := peer(t, net, "odd", "router", protocol)
		for _, f := range []transport.Frame{
			{Type: transport.FrameInterest}, {Type: transport.FrameInterest, Payload: []byte{1, 0xff, 0xff, 0xff, 0xff, 0x0f}},
			{Type: transport.FrameInterest, Payload: []byte{99, 0}}, {Type: 77, Payload: []byte("?")},
		} {
			s, err := face.Open()
			scene.Must(t, err)
			scene.Must(t, s.Send(f))
			reply, err := s.Receive()
			scene.Must(t, err)
			scene.Equal(t, "answer", transport.Unexpected(reply), error(transport.NackMalformed))
			s.Abort()
		}
	}
	net.Get("/").IsFile(10)
}

func TestSitesHaveTheirOwnOriginsAndRules(t *testing.T) {
	t.Parallel()
	first := scene.NewOrigin(t)
	spare := scene.NewOrigin(t)
	other := scene.NewOrigin(t)
	first.Handle("*", echo("Token", "Server: secret", "Cache-Control: max-age=0"))
	spare.Handle("*", scene.Text(200, "spare"))
	other.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scene.Text(200, r.Host+r.Header.Get("Device")+r.Header.Get("Cookie"))(w, r)
	})
	loaded, err := config.Load(
		config.Source{Role: config.Up, Path: scene.Write(t, t.TempDir(), "sites.yaml", fmt.Sprintf(`
sites:
  - hosts: site.test
    origins: [%s, %s]
    health: {path: /health, interval: 20ms}
    lifetimes: [{path: "*.css", force: 1h}, {path: /, default: 1h}]
    request_headers: {set: {Token: ours}}
    response_headers: {set: {X-Tier: icn}, remove: Server}
  - hosts: "*.other.test"
    origins: %s
    host_header: bucket.test
    lifetimes: [{path: /, default: 1h}]
    cache_key: {headers: Device, cookies: lang}`, first.URL, spare.URL, other.URL))},
	)
	scene.Must(t, err)
	net := scene.Simple(t, first.URL, func(c *config.Config) { c.Sites = loaded.Sites })

	net.Get("/a.css", "Token: theirs").HasText("ours").Has("X-Tier: icn", "Server:")
	net.Get("/a.css").CameFrom("ingress")
	net.Get("/page")
	net.Get("/page").Says("Cache-Status", "fwd=")

	const host = "Host: www.other.test"
	net.Get("/", host, "Device: a", "Cookie: lang=fr").HasText("bucket.testalang=fr")
	net.Get("/", host, "Device: a", "Cookie: id=1; lang=fr").CameFrom("ingress")
	net.Get("/", host, "Device: b", "Cookie: lang=fr").HasText("bucket.testblang=fr")
	net.Get("/", host, "Device: a", "Cookie: lang=de").HasText("bucket.testalang=de")

	first.Handle("/health", scene.Text(500, ""))
	scene.Eventually(t, "the sick origin is left", func() bool { return string(net.Do("POST", "/").Data) == "spare" })
	first.Handle("/health", scene.Text(200, ""))
	scene.Eventually(t, "the healthy origin is back", func() bool { return string(net.Do("POST", "/").Data) == "ours" })
	first.Stop()
	net.Get("/new").HasText("spare")
}

func TestConnectionsToAnOriginAreCapped(t *testing.T) {
	t.Parallel()
	origin, net := simple(
		t,
		scene.Site(func(s *site.Site) { s.MaxConnections, s.ConnectTimeout = 1, 500*time.Millisecond }),
	)
	rest := make(gate)
	origin.Handle("*", inTwoParts([]byte("ab"), 1, rest, "Cache-Control: no-store"))
	first := net.Open("GET", "/1", nil).Take(1)
	net.Get("/2").Is(503).Says("Proxy-Status", "connection_limit_reached")
	rest.open()
	first.Rest().HasText("ab")
	net.Get("/2").HasText("ab")
}

func TestLostHomeIsLeftBeforeItsFaceEnds(t *testing.T) {
	t.Parallel()
	slow(t)
	origin := scene.NewOrigin(t).File("/film", 24*C)
	net := scene.NewNetwork(
		t,
		origin.URL,
		"paris ~ east - egress, paris - west - egress",
		scene.NoCache(config.Ingress),
	)
	net.Link("paris", "east").Set(shaper.Shape{Delay: 5 * time.Millisecond})
	net.Nodes["paris"].Close()
	net.Start("paris")
	scene.Eventually(t, "both homes are known, and the way to the egress is the other one", func() bool {
		table := net.Nodes["paris"].Mesh.Table()
		return len(table.Members("")) == 2 && table.Routes["egress"].Next == "west"
	})
	net.At("paris").Get("/film").IsFile(24 * C)
	net.Link("paris", "east").Set(shaper.Shape{Cut: true})
	net.At("paris").Get("/film").IsFile(24 * C)
	scene.Equal(t, "the face had ended", strings.Contains(net.Nodes["paris"].Log.String(), "is silent"), false)
}
