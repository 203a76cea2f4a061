//go:build linux

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/lab/shaper"
	"github.com/iecdn/iecdn/internal/ops/status"
)

// fleet is real processes whose links pass through relays.
type fleet struct {
	*lab
	members map[string]*member
	origin  *trialOrigin
}

// member is one node of a fleet, and the links at which it is an end.
type member struct {
	*server
	args  []string
	links []*shaper.Link
	// gate is held while an ingress restarts, and shared by its downloads.
	gate sync.RWMutex
}

// join starts a node that dials the members of some names.
func (f *fleet) join(name string, neighbours []string, lines string) {
	role := strings.TrimRight(name, "123")
	m := &member{server: f.prepare(name)}
	m.admin = f.freeAddr()
	var addresses []string
	for _, other := range neighbours {
		link, err := shaper.Listen(f.members[other].addr, shaper.Shape{})
		if err != nil {
			f.err = err
			return
		}
		m.links = append(m.links, link)
		f.members[other].links = append(f.members[other].links, link)
		addresses = append(addresses, link.Addr())
	}
	lines += fmt.Sprintf("\nname: %s\nlisten: %s\nadmin: %s\nnetwork_key_file: ../network.key\ndata_dir: data\n",
		name, m.addr, m.admin)
	if role != "nrs" {
		lines += fmt.Sprintf("nrs: %s\nneighbours: [%s]\n", f.members["nrs"].addr, strings.Join(addresses, ", "))
	}
	if strings.HasSuffix(role, "gress") {
		lines += fmt.Sprintf(
			"content_key_file: ../content.key\nsites: [{hosts: %s, origins: '%s'}, {hosts: %s, origins: '%s'}]",
			host, f.origin.healthy.URL, sickHost, f.origin.sick.URL)
	}
	m.args = []string{role, "--config", f.write(m.server, "node.yaml", lines)}
	f.members[name] = m
	f.start(m.server, f.binary, m.args...)
}

func (l *lab) startFleet() *fleet {
	f := &fleet{lab: l, members: make(map[string]*member), origin: newTrialOrigin()}
	f.join("nrs", nil, "")
	routers := []string{"router1", "router2", "router3"}
	for _, name := range []string{"egress1", "egress2"} {
		f.join(name, nil, "cache: 8MiB\ndisk: 0")
	}
	for i, name := range routers {
		f.join(name, append([]string{"egress1", "egress2"}, routers[:i]...), "cache: 16MiB\ndisk: 96MiB")
	}
	for _, name := range []string{"ingress1", "ingress2"} {
		f.join(name, routers, "cache: 8MiB\ndisk: 16MiB")
	}
	return f
}

func (f *fleet) close() {
	f.stopAll()
	for _, m := range f.members {
		for _, link := range m.links {
			link.Close()
		}
	}
	f.origin.close()
}

// fault harms a member, and returns how to mend it.
type fault func(f *fleet, m *member) (mend func())

func shaped(shape shaper.Shape) fault {
	return func(_ *fleet, m *member) func() {
		set := func(shape shaper.Shape) {
			for _, link := range m.links {
				link.Set(shape)
			}
		}
		set(shape)
		return func() { set(shaper.Shape{}) }
	}
}

func frozen(_ *fleet, m *member) func() {
	_ = m.cmd.Process.Signal(syscall.SIGSTOP)
	return func() { _ = m.cmd.Process.Signal(syscall.SIGCONT) }
}

func killed(f *fleet, m *member) func() {
	_ = m.cmd.Process.Kill()
	_ = m.cmd.Wait()
	f.servers = slices.DeleteFunc(f.servers, func(s *server) bool { return s == m.server })
	return func() { f.start(m.server, f.binary, m.args...) }
}

func diskFull(f *fleet, m *member) func() {
	limit := func(bytes uint64) {
		err := unix.Prlimit(m.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY},
			nil)
		f.err = errors.Join(f.err, err)
	}
	limit(4096)
	return func() { limit(unix.RLIM_INFINITY) }
}

// restarted takes an ingress's clients away first, since they have no path while it is gone.
func restarted(f *fleet, m *member) func() {
	m.gate.Lock()
	defer m.gate.Unlock()
	killed(f, m)()
	return func() {}
}

// draw harms up to two routers, an egress, the NRS, an ingress and the other site's origin, and returns what it did.
func (f *fleet) draw(random *rand.Rand) (drawn []string, mends []func()) {
	faults := map[string]fault{
		"slow": shaped(shaper.Shape{Rate: 1e6}), "cut one way": shaped(shaper.Shape{Mute: true}),
		"frozen": frozen, "killed": killed, "disk full": diskFull, "restarted": restarted,
	}
	ofLinks := []string{"slow", "cut one way", "frozen", "killed"}
	routers := random.Perm(3)
	for _, victim := range []struct {
		name  string
		kinds []string
	}{
		{fmt.Sprint("router", 1+routers[0]), append(ofLinks, "disk full")},
		{fmt.Sprint("router", 1+routers[1]), append(ofLinks, "disk full")},
		{fmt.Sprint("egress", 1+random.IntN(2)), ofLinks},
		{"nrs", []string{"frozen", "killed", "disk full"}},
		{fmt.Sprint("ingress", 1+random.IntN(2)), []string{"restarted", "disk full"}},
	} {
		if kind := victim.kinds[random.IntN(len(victim.kinds))]; random.IntN(5) < 2 {
			drawn = append(drawn, victim.name+" "+kind)
			mends = append(mends, faults[kind](f, f.members[victim.name]))
		}
	}
	f.origin.sickness.Store(random.Int32N(sicknesses))
	return drawn, mends
}

// whole waits until every node has all of its neighbours, so that the next faults leave a path.
func (f *fleet) whole(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	const links = 2*3 + 3 + 3*2
	for env.Sleep(ctx, 200*time.Millisecond) {
		if f.linksUp("ingress1") == links && f.linksUp("ingress2") == links {
			return nil
		}
	}
	return errors.New("the network did not become whole within a minute")
}

func (f *fleet) linksUp(from string) (count int) {
	_, text, _ := call("GET", "http://"+f.members[from].admin+"/status.json", "", "", 0)
	var view status.Network
	_ = json.Unmarshal([]byte(text), &view) // it then has no links
	for _, link := range view.Links {
		if link.Up {
			count++
		}
	}
	return count
}

// faultTrial draws faults at random against real processes under load.
func faultTrial(l *lab) error {
	f := l.startFleet()
	defer f.close()
	if err := cmp.Or(l.err, f.whole(context.Background())); err != nil {
		return err
	}
	load := f.startLoad(l.seed)
	random, faults := rand.New(rand.NewPCG(l.seed, 0)), 0
	for end := time.Now().Add(l.trial); time.Now().Before(end) && l.err == nil; {
		drawn, mends := f.draw(random)
		load.faults.Store(&drawn)
		faults += len(drawn)
		time.Sleep(time.Duration(3000+random.IntN(7000)) * time.Millisecond)
		for _, mend := range mends {
			mend()
		}
		l.err = errors.Join(l.err, f.whole(context.Background()))
	}
	return errors.Join(l.err, load.finish(fmt.Sprintf("%s of faults, seed %d: %d drawn", l.trial, l.seed, faults)))
}
