package integration

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
)

func onRedis(addresses ...string) scene.Adjust {
	return func(c *config.Config) {
		c.Redis.Addresses = nil
		for _, address := range addresses {
			c.Redis.Addresses = append(c.Redis.Addresses, units.Address(address))
		}
	}
}

func relayTo(t *testing.T, address string) *shaper.Link {
	link, err := shaper.Listen(address, shaper.Shape{})
	scene.Must(t, err)
	t.Cleanup(link.Close)
	return link
}

// editions serves a number under one ETag, so that only a purge brings the next.
type editions struct {
	t       *testing.T
	net     *scene.Network
	current atomic.Int64
}

func newEditions(t *testing.T, adjust ...scene.Adjust) *editions {
	slow(t)
	e := &editions{t: t}
	origin := scene.NewOrigin(t).Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scene.Text(200, fmt.Sprint(e.current.Load()), "Cache-Control: max-age=600", `ETag: "same"`)(w, r)
	})
	e.net = scene.NewNetwork(t, origin.URL, "paris - core - egress, lyon - core", adjust...)
	return e
}

func (e *editions) purge(node, path string) bool {
	entries := []purge.Entry{{Mode: purge.Hard, Kind: purge.URL, Value: scene.Host + path}}
	result, err := e.net.Nodes[node].Purge(e.t.Context(), entries)
	return err == nil && len(result.Pending) == 0
}

// works caches an edition, purges until that succeeds, and checks that it took effect.
func (e *editions) works() {
	e.t.Helper()
	fronts := []*scene.Client{e.net.At("paris"), e.net.At("lyon")}
	for _, front := range fronts {
		front.Get("/a")
	}
	next := e.current.Add(1)
	scene.Eventually(e.t, "a purge succeeds", func() bool { return e.purge("paris", "/a") })
	for _, front := range fronts {
		front.Get("/a").HasText(fmt.Sprint(next))
	}
}

// laggingPair returns a primary, its replica, and the link between them.
func laggingPair(t *testing.T) (primary, replica *scene.Redis, link *shaper.Link) {
	slow(t)
	primary, replica = scene.StartRedis(t), scene.StartRedis(t)
	link = relayTo(t, primary.Addr)
	replica.Follow(link.Addr())
	return primary, replica, link
}

func TestPurgesWorkAfterAFailoverToAReplicaThatLagged(t *testing.T) {
	t.Parallel()
	for name, grown := range map[string]int{"shorter": 0, "grown past the followers": 5} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, replica, link := laggingPair(t)
			e := newEditions(t, onRedis(replica.Addr, primary.Addr))
			e.works()
			link.Set(shaper.Shape{Cut: true})
			for _, path := range []string{"/x", "/y", "/z"} {
				scene.Equal(t, "purged", e.purge("paris", path), true)
			}
			e.net.Get("/a")
			e.net.Nodes["nrs"].Close() // so that only the followers can notice
			primary.Kill()
			replica.Do("replicaof", "no", "one")
			other := nrs.NewRedis(nrs.RedisOptions{Addresses: []string{replica.Addr}}, purge.Retained)
			defer other.Close()
			for range grown {
				_, err := other.Append(
					t.Context(),
					purge.Place{},
					[]purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: "t"}},
				)
				scene.Must(t, err)
			}
			e.net.Start("nrs")
			e.works()
			e.works()
		})
	}
}

func TestNRSWithoutItsRedisLosesItsClients(t *testing.T) {
	t.Parallel()
	slow(t)
	redis := scene.StartRedis(t)
	link := relayTo(t, redis.Addr)
	e := newEditions(t, onRedis(link.Addr()))
	a, b := e.net.Nodes["nrs"], e.net.Add("nrs2", config.NRS, onRedis(redis.Addr))
	for _, name := range []string{"lyon", "egress"} {
		e.net.Reload(
			name,
			func(c *config.Config) { c.NRS = []units.Address{units.Address(b.Addr), units.Address(a.Addr)} },
		)
	}
	e.net.Reload("paris", func(c *config.Config) { c.NRS = []units.Address{units.Address(b.Addr)} })
	e.works()
	link.Set(shaper.Shape{Cut: true})
	scene.Eventually(t, "it is not ready", func() bool { return a.Ready() != nil && a.Metric("nrs_store_up") == 0 })
	scene.Eventually(
		t,
		"its last client says so",
		func() bool { return e.net.Nodes["core"].Metric("nrs_connected") == 0 },
	)
	e.works()
	link.Set(shaper.Shape{})
	scene.Eventually(t, "it is ready again", func() bool { return a.Ready() == nil })
}

func TestPurgeWaitsForAnIngressThatTheNRSDoesNotKnow(t *testing.T) {
	t.Parallel()
	e := newEditions(t)
	e.net.Add("nice", config.Ingress, func(c *config.Config) {
		c.NRS = []units.Address{units.Address(scene.FreeAddr(t))}
		c.Neighbours = []config.Neighbour{{Address: units.Address(e.net.Nodes["core"].Addr)}}
	})
	scene.Eventually(
		t,
		"it has joined",
		func() bool { return e.net.Nodes["paris"].Mesh.Table().Routes["nice"].Node != "" },
	)
	scene.Equal(t, "success", e.purge("paris", "/a"), false)
}

// alias is an address whose new connections go to the current target, as a name does.
func alias(t *testing.T, target *atomic.Pointer[string], edit func([]byte) []byte) string {
	return scene.RawServer(t, func(near net.Conn) {
		far, err := net.Dial("tcp", *target.Load())
		if err != nil {
			return
		}
		var wg sync.WaitGroup
		defer wg.Wait()
		defer near.Close()
		wg.Go(func() {
			_, _ = io.Copy(far, near)
			_ = far.Close()
		})
		for b := make([]byte, 64*KiB); err == nil; {
			var n int
			n, err = far.Read(b)
			_, _ = near.Write(edit(b[:n]))
		}
	})
}

func TestDemotedPrimaryIsLeft(t *testing.T) {
	t.Parallel()
	slow(t)
	primary, replica := scene.StartRedis(t), scene.StartRedis(t)
	replica.Follow(primary.Addr)
	var target atomic.Pointer[string]
	target.Store(&primary.Addr)
	e := newEditions(t, onRedis(alias(t, &target, slices.Clip)))
	e.works()
	scene.Contains(t, primary.Do("failover"), "OK")
	target.Store(&replica.Addr)
	scene.Eventually(t, "the failover", func() bool { return strings.HasPrefix(replica.Do("role"), "master") })
	e.works()
}

func TestSentinelNamesThePrimary(t *testing.T) {
	t.Parallel()
	slow(t)
	primary := scene.StartRedis(t)
	replica := scene.StartRedis(t)
	dir := t.TempDir()
	address := scene.FreeAddr(t)
	replica.Follow(primary.Addr)
	scene.Write(t, dir, "sentinel.conf", fmt.Sprintf(
		"bind 127.0.0.1\nport %s\nrequirepass secret\nsentinel monitor cdn 127.0.0.1 %s 1\nsentinel "+
			"down-after-milliseconds cdn 1000\n",
		strings.TrimPrefix(address, "127.0.0.1:"),
		primary.Port(),
	))
	scene.Spawn(t, dir, "redis-server", "sentinel.conf", "--sentinel").Log.Says(t, "+slave")
	e := newEditions(
		t,
		onRedis(address),
		func(c *config.Config) { c.Redis.Sentinel, c.Secrets.SentinelPassword = "cdn", "secret" },
	)
	e.works()
	primary.Kill()
	e.works()
}

func TestRedisWithClientCertificatesUnderAPrivateCA(t *testing.T) {
	t.Parallel()
	slow(t)
	dir, address := t.TempDir(), scene.FreeAddr(t)
	public, private, err := ed25519.GenerateKey(rand.Reader)
	scene.Must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{
			CommonName: "test",
		},
		NotAfter:              time.Now().Add(time.Hour),
		IPAddresses:           []net.IP{{127, 0, 0, 1}},
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, other := x509.MarshalPKCS8PrivateKey(private)
	scene.Must(t, errors.Join(err, other))
	cert := scene.Write(
		t,
		dir,
		"cert.pem",
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})),
	)
	keyFile := scene.Write(t, dir, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	scene.StartRedis(t, "--tls-port", strings.TrimPrefix(address, "127.0.0.1:"),
		"--tls-cert-file", cert, "--tls-key-file", keyFile, "--tls-ca-cert-file", cert)
	scene.Run(t, dir, "iecdn", "keygen")
	for keys, ready := range map[string]int{"ca_file: cert.pem": 503, "ca_file: cert.pem, cert_file: cert.pem, " +
		"key_file: key.pem": 200} {
		admin := scene.FreeAddr(t)
		scene.Write(t, dir, "nrs.yaml", fmt.Sprintf(
			"listen: 127.0.0.1:0\nadmin: %s\nnetwork_key_file: network.key\nredis: {addresses: %s, tls: true, %s}\n",
			admin,
			address,
			keys,
		))
		scene.Spawn(t, dir, "iecdn", "nrs", "--config", "nrs.yaml").Log.Says(t, "started")
		scene.NewClient(t, admin).Get("/readyz", "Host: localhost").Is(ready)
	}
}

func TestOldRedisIsRefusedAtStart(t *testing.T) {
	t.Parallel()
	slow(t)
	var target atomic.Pointer[string]
	target.Store(&scene.StartRedis(t).Addr)
	version := regexp.MustCompile(`redis_version:\d\.\d`)
	address := alias(t, &target, func(b []byte) []byte { return version.ReplaceAll(b, []byte("redis_version:6.0")) })
	dir := t.TempDir()
	scene.Run(t, dir, "iecdn", "keygen")
	scene.Write(
		t,
		dir,
		"nrs.yaml",
		fmt.Sprintf("admin: %s\nnetwork_key_file: network.key\nredis: {addresses: %s}\n", scene.FreeAddr(t), address),
	)
	scene.Contains(t, scene.Fails(t, dir, "iecdn", "nrs", "--config", "nrs.yaml"), "version 6.0", "6.2 or later")
}

func TestNoPurgeSucceedsInVainThroughAnyFault(t *testing.T) {
	t.Parallel()
	scene.Long(t)
	primary, replica, replication := laggingPair(t)
	way := relayTo(t, replica.Addr)
	e := newEditions(t, onRedis(primary.Addr, way.Addr()))
	e.net.Add("nrs2", config.NRS, onRedis(primary.Addr, replica.Addr))
	e.net.Edge("edge", []string{"lyon"})
	both := []units.Address{units.Address(e.net.Nodes["nrs"].Addr), units.Address(e.net.Nodes["nrs2"].Addr)}
	for _, name := range []string{"paris", "lyon", "egress", "edge"} {
		both = []units.Address{both[1], both[0]}
		e.net.Reload(name, func(c *config.Config) { c.NRS = both })
	}
	var confirmed atomic.Int64
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	wg.Go(func() {
		for env.Sleep(ctx, time.Millisecond) {
			next := e.current.Add(1)
			if e.purge("paris", "/a") {
				confirmed.Store(next)
			}
		}
	})
	for _, name := range []string{"paris", "lyon", "edge"} {
		client := e.net.At(name)
		wg.Go(func() {
			for env.Sleep(ctx, 2*time.Millisecond) {
				least := confirmed.Load()
				got, _ := strconv.ParseInt(string(client.Get("/a").Is(200).Data), 10, 64)
				if got < least {
					t.Errorf("%s served edition %d after the purge for %d had succeeded", name, got, least)
					return
				}
			}
		})
	}
	recovers := func(after string) {
		began, next := time.Now(), e.current.Load()+1
		scene.Eventually(t, "purges succeed after "+after, func() bool { return confirmed.Load() >= next })
		t.Logf("purges succeed %s after %s", time.Since(began).Round(100*time.Millisecond), after)
		scene.Eventually(t, "more purges", func() bool { return confirmed.Load() >= next+20 })
	}
	recovers("the start")
	replication.Set(shaper.Shape{Cut: true})
	recovers("the replica fell behind")
	primary.Kill()
	replica.Do("replicaof", "no", "one")
	recovers("the failover")
	way.Set(shaper.Shape{Cut: true})
	scene.Eventually(t, "one NRS has lost its Redis", func() bool { return e.net.Nodes["nrs"].Ready() != nil })
	recovers("an NRS lost its Redis")
	way.Set(shaper.Shape{})
	scene.Eventually(t, "it has it back", func() bool { return e.net.Nodes["nrs"].Ready() == nil })
	e.net.Nodes["nrs2"].Close()
	recovers("an NRS ended")
	replica.Kill()
	replica.Start()
	recovers("Redis came back empty")
}
