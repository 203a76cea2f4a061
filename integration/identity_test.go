package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/transport"
)

func newAuthority(t *testing.T) identity.AuthorityDir {
	issuer := identity.AuthorityDir(t.TempDir())
	scene.Must(t, issuer.Found())
	return issuer
}

func issue(
	t *testing.T,
	issuer identity.AuthorityDir,
	name string,
	role identity.Role,
	valid time.Duration,
) identity.Settings {
	path, err := issuer.Issue(
		identity.Identity{
			Name:    transport.NodeName(name),
			Role:    role,
			Storage: 64 * MiB,
			Expires: time.Now().Add(valid),
		},
	)
	scene.Must(t, err)
	authority, err := identity.ReadAuthority(issuer.Path(identity.PublicFile))
	scene.Must(t, err)
	own, err := identity.ReadCredential(path, authority)
	scene.Must(t, err)
	return identity.Settings{Own: own, Authority: authority}
}

func identified(t *testing.T, issuer identity.AuthorityDir) scene.Adjust {
	return func(c *config.Config) {
		c.Secrets.Identities = issue(t, issuer, c.Name, identity.Role(c.Role), time.Hour)
	}
}

func TestNodeThatIsNotWhatItClaimsIsRefusedAndNamed(t *testing.T) {
	t.Parallel()
	slow(t)
	issuer := newAuthority(t)
	origin, net := simple(t, identified(t, issuer))
	origin.File("/film", 3*C)
	with := func(s identity.Settings) scene.Adjust { return func(c *config.Config) { c.Secrets.Identities = s } }
	foreign := issue(t, newAuthority(t), "foreign", identity.Router, time.Hour)
	foreign.Authority = net.Nodes["router"].Config.Secrets.Identities.Authority
	for _, c := range []struct {
		name   string
		role   config.Role
		adjust scene.Adjust
		logged string
	}{
		{"poser", config.Egress, with(issue(t, issuer, "poser", identity.Router, time.Hour)), `\"poser\" poses as \"egress\"`},
		{"greedy", config.Router, func(c *config.Config) { c.Cache = 128 * MiB }, `\"greedy\" announces 128MiB of storage`},
		{"nobody", config.Router, with(identity.Settings{}), `\"nobody\": it shows no identity`},
		{"late", config.Router, with(issue(t, issuer, "late", identity.Router, -time.Hour)), `\"late\" expired`},
		{"foreign", config.Router, with(foreign), `\"foreign\" is from another authority`},
	} {
		net.Add(c.name, c.role, c.adjust)
		net.Connect(c.name, "router")
		net.Nodes["router"].Log.Says(t, c.logged)
	}
	scene.Equal(t, "nodes with a route", len(net.Nodes["ingress"].Mesh.Table().Routes), 3)
	net.Get("/film").IsFile(3 * C)

	_, err := net.Nodes["router"].Purge(
		t.Context(),
		[]purge.Entry{{Mode: purge.Hard, Kind: purge.Prefix, Value: scene.Host + "/"}},
	)
	scene.Contains(t, fmt.Sprint(err), "may not purge")
	net.Nodes["nrs"].Log.Says(t, `\"router\" has the role router, which may not purge`)
	_, err = net.Nodes["router"].NRS.Call(
		t.Context(),
		scene.Patience,
		&nrswire.Message{Op: nrswire.OpRenew, Node: "other", Session: 7},
	)
	scene.Contains(t, fmt.Sprint(err), `"router" speaks for "other"`)
	net.Nodes["nrs"].Log.Says(t, `\"nobody\": it shows no identity`)
	net.Get("/film").CameFrom("ingress")
	net.Purge(purge.Hard, purge.Prefix, scene.Host+"/")
}

func TestNobodySpeaksForAnother(t *testing.T) {
	t.Parallel()
	for _, protocol := range []transport.Protocol{transport.QUIC, transport.TLS} {
		issuer := newAuthority(t)
		_, net := simple(t, identified(t, issuer))
		router := net.Nodes["router"]
		keys, err := transport.NewKeyring(transport.Key(router.Config.Secrets.NetworkKeys[0]))
		scene.Must(t, err)
		dial := func() transport.Face {
			face, err := transport.Endpoint{
				Keys:    keys,
				Buffers: new(buffer.Pool),
			}.Dial(
				t.Context(),
				protocol,
				router.Addr,
			)
			scene.Must(t, err)
			t.Cleanup(face.Close)
			return face
		}
		var rogue identity.Guard
		rogue.Configure(issue(t, issuer, "rogue", identity.Router, time.Hour))
		signed := func(kind transport.FrameType, s routing.State, statement identity.Statement) transport.Frame {
			proof := rogue.Prove(statement)
			s.Certificate, s.Signature = proof.Certificate, proof.Signature
			return transport.Frame{Type: kind, Payload: s.Encode()}
		}
		say := func(face transport.Face, frames ...transport.Frame) {
			control, err := face.Open()
			scene.Must(t, err)
			scene.Must(t, control.Send(frames...))
		}
		face := dial()
		hello := signed(
			transport.FrameHello,
			routing.State{Node: "rogue", Role: routing.Router},
			identity.OfFace(face, true),
		)
		forged := routing.State{Node: "egress", Role: routing.Egress, Seq: 1 << 62}
		changed := forged
		changed.Certificate, changed.Signature = net.Nodes["egress"].Mesh.Own().Certificate, net.Nodes["egress"].Mesh.Own().Signature
		say(face, hello, signed(transport.FrameLinkState, forged, identity.OfState(forged.Body())),
			transport.Frame{Type: transport.FrameLinkState, Payload: changed.Encode()},
			transport.Frame{Type: transport.FrameLinkState, Payload: forged.Encode()})
		for _, text := range []string{`\"rogue\" speaks for \"egress\"`, `the signature is not that of ` +
			`\"egress\"`, `\"egress\": it shows no identity`} {
			router.Log.Says(t, text)
		}
		say(dial(), hello) // which was for another face
		router.Log.Says(t, `the signature is not that of \"rogue\"`)
		scene.Equal(t, "egresses", len(router.Mesh.Table().Egresses()), 1)
	}
}

func TestRevocationSpreadsWithoutAnNRSAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	issuer := newAuthority(t)
	net := scene.NewNetwork(t, "http://unused.test", "paris - a - egress, paris - b - egress", identified(t, issuer),
		func(c *config.Config) { c.DataDir, c.Disk = units.Path(t.TempDir()), 0 })
	net.Nodes["nrs"].Close()
	scene.Must(t, issuer.Revoke("b"))
	net.Reload("paris", identified(t, issuer))
	net.Nodes["egress"].Log.Says(t, `\"b\" is revoked`)
	for _, name := range []string{"paris", "a", "egress"} {
		net.Nodes[name].Close()
	}
	refusals := func() int { return strings.Count(net.Nodes["egress"].Log.String(), "is revoked") }
	net.Nodes["b"].Close()
	net.Nodes["b"].Config.DataDir = ""
	net.Start("egress")
	before := refusals()
	net.Start("b")
	scene.Eventually(t, "it is refused again", func() bool { return refusals() > before })
	scene.Equal(t, "neighbours", net.Nodes["egress"].Metric("neighbours"), 0)
}

func TestRunningNetworkMovesToIdentitiesAndRevokesARouter(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	defer f.download()()
	scene.Run(t, f.dir, "iecdn", "keygen", "--authority")
	for _, anonymous := range []bool{true, false} {
		for _, name := range f.names() {
			text, err := os.ReadFile(filepath.Join(f.dir, name+".yaml"))
			scene.Must(t, err)
			old, _, _ := strings.Cut(string(text), "identity_file")
			if anonymous {
				scene.Run(t, f.dir, "iecdn", "keygen", "--issue", name, "--role", roleOf(name), "--storage", "24MiB")
			}
			scene.Write(
				t,
				f.dir,
				name+".yaml",
				fmt.Sprint(
					old,
					"identity_file: '{name}.identity'\nauthority_file: authority.pem\nallow_anonymous: ",
					anonymous,
				),
			)
			f.processes[name].Reload()
			f.carryOn()
		}
		scene.Eventually(t, "all have shown their identities", func() bool {
			return strings.Contains(
				scene.Run(t, "", "iecdn", "status", "--admin", f.admin["nrs"]),
				"All 7 nodes are well",
			)
		})
	}
	for name, p := range f.processes {
		scene.Equal(
			t,
			name+" has refused something",
			strings.Contains(p.Log.String(), "refused") && strings.Contains(p.Log.String(), "identity"),
			false,
		)
	}
	scene.Run(t, f.dir, "iecdn", "keygen", "--revoke", "router1")
	began := time.Now()
	f.processes["nrs"].Reload()
	for _, name := range []string{"ingress", "router3", "egress1", "egress2", "nrs"} {
		f.processes[name].Log.Says(t, `\"router1\" is revoked`)
	}
	t.Log("out after", time.Since(began))
	f.carryOn()
	scene.Contains(
		t,
		scene.Run(t, "", "iecdn", "status", "--admin", f.admin["ingress"]),
		"The router router1 has stopped, or is cut off",
	)

	scene.Write(
		t,
		f.dir,
		"big.yaml",
		"role: router\nname: router2\nnetwork_key_file: network.key\nidentity_file: router2.identity\n"+
			"authority_file: authority.pem",
	)
	scene.Contains(
		t,
		scene.Fails(t, f.dir, "iecdn", "check", "big.yaml"),
		"big.yaml:4",
		"announces 512MiB of storage, but its identity allows 24MiB",
	)
	scene.Contains(t, scene.Fails(t, f.dir, "iecdn", "keygen", "--revoke", "unknown"), "has issued no identity")
}
