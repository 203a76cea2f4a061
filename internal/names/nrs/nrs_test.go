package nrs_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
	"github.com/valkey-io/valkey-go"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/mesh"
	"github.com/iecdn/iecdn/internal/icn/routing"
	"github.com/iecdn/iecdn/internal/names/group"
	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

const retained = 5

// cluster returns an emptied Redis, whose addresses are in IECDN_TEST_REDIS.
func cluster(t testing.TB) (*nrs.Redis, valkey.Client) {
	addresses := strings.Split(os.Getenv("IECDN_TEST_REDIS"), ",")
	if addresses[0] == "" {
		scene.Lacks(t, "IECDN_TEST_REDIS, the addresses of a Redis or Redis Cluster that the test may empty")
	}
	client, err := valkey.NewClient(valkey.ClientOption{InitAddress: addresses, DisableCache: true})
	scene.Must(t, err)
	t.Cleanup(client.Close)
	for _, server := range client.Nodes() {
		scene.Must(t, server.Do(t.Context(), server.B().Flushall().Build()).Error())
	}
	r := nrs.NewRedis(nrs.RedisOptions{Addresses: addresses}, retained)
	t.Cleanup(r.Close)
	return r, client
}

// everyBackEnd runs one part of the contract on each back end. Reopen returns
// the log as a restarted server finds it.
func everyBackEnd(t *testing.T, contract func(t *testing.T, names nrs.Names, reopen func() nrs.Log)) {
	t.Run("embedded", func(t *testing.T) {
		dir, closeLast := t.TempDir(), func() {}
		defer func() { closeLast() }()
		contract(t, nrs.NewEmbedded(), func() nrs.Log {
			closeLast()
			log, err := nrs.OpenLocalLog(dir, retained)
			scene.Must(t, err)
			closeLast = log.Close
			return log
		})
	})
	t.Run("raft", func(t *testing.T) {
		dir, closeLast := t.TempDir(), func() {}
		defer func() { closeLast() }()
		node := env.New("alone", zerolog.Nop(), nil)
		links, err := mesh.New(node, mesh.Options{Role: routing.Router, Combined: true})
		scene.Must(t, err)
		contract(t, nrs.NewEmbedded(), func() nrs.Log {
			closeLast()
			log, err := group.Open(node, group.Options{Links: links.Peers, Dir: dir, Retained: retained})
			scene.Must(t, err)
			log.Start()
			closeLast = log.Close
			return log
		})
	})
	t.Run("redis", func(t *testing.T) {
		r, _ := cluster(t)
		contract(t, r, func() nrs.Log { return r })
	})
}

func ids(from, to int) (list []manifest.ID) {
	for i := from; i < to; i++ {
		list = append(list, manifest.URLID(strconv.Itoa(i)))
	}
	return list
}

func holders(t *testing.T, names nrs.Names, of []manifest.ID) string {
	t.Helper()
	found, err := names.Resolve(t.Context(), of)
	scene.Must(t, err)
	for _, nodes := range found {
		slices.Sort(nodes)
	}
	return fmt.Sprint(found)
}

func join(
	t testing.TB,
	names nrs.Names,
	session nrswire.Session,
	node transport.NodeName,
	held []manifest.ID,
) (known bool) {
	t.Helper()
	known, err := names.Renew(t.Context(), session, node)
	scene.Must(t, errors.Join(err, names.Register(t.Context(), session, held)))
	return known
}

func TestRecordsFollowRegistrationsAndLeases(t *testing.T) {
	everyBackEnd(t, func(t *testing.T, names nrs.Names, _ func() nrs.Log) {
		scene.Equal(t, "refused without a lease", names.Register(t.Context(), 1, ids(0, 1)) != nil, true)
		scene.Equal(t, "known at first", join(t, names, 1, "a", ids(0, 3)), false)
		scene.Equal(t, "known later", join(t, names, 1, "a", ids(0, 3)), true)
		join(t, names, 2, "b", ids(1, 4))
		scene.Must(t, names.Withdraw(t.Context(), 1, ids(2, 5)))
		scene.Equal(t, "holders", holders(t, names, ids(0, 5)), "[[a] [a b] [b] [b] []]")
		scene.Must(t, errors.Join(names.Release(t.Context(), 2), names.Sweep(t.Context())))
		join(t, names, 3, "b", ids(4, 5))
		scene.Equal(t, "after b has restarted", holders(t, names, ids(0, 5)), "[[a] [a] [] [] [b]]")
	})
}

func TestAnswersAreBounded(t *testing.T) {
	everyBackEnd(t, func(t *testing.T, names nrs.Names, _ func() nrs.Log) {
		for i := range 40 {
			join(t, names, nrswire.Session(i+1), transport.NodeName(fmt.Sprint("n", i)), ids(0, 1))
		}
		scene.Equal(t, "holders", strings.Count(holders(t, names, ids(0, 1)), "n"), nrswire.MaxHolders)
	})
}

func TestLeaseRunsOut(t *testing.T) {
	everyBackEnd(t, func(t *testing.T, names nrs.Names, _ func() nrs.Log) {
		story := func(t *testing.T) {
			join(t, names, 1, "a", ids(0, 1))
			began := time.Now()
			scene.Eventually(t, "the record is gone", func() bool { return holders(t, names, ids(0, 1)) == "[[]]" })
			scene.Equal(t, "it lasted", time.Since(began) > nrswire.Lease/2, true)
			scene.Equal(t, "known", join(t, names, 1, "a", nil), false)
		}
		if _, remote := names.(*nrs.Redis); remote {
			story(t)
		} else {
			synctest.Test(t, story)
		}
	})
}

func TestLogIsOrderedDurableAndBounded(t *testing.T) {
	everyBackEnd(t, func(t *testing.T, _ nrs.Names, reopen func() nrs.Log) {
		var entries []purge.Entry
		for i, mode := range []purge.Mode("shssshss") {
			entries = append(entries, purge.Entry{Mode: mode, Kind: purge.Tag, Value: fmt.Sprint("é\x00", i)})
		}
		first, err := reopen().Append(t.Context(), purge.Place{}, entries[:4])
		scene.Must(t, err)
		head, err := reopen().Append(t.Context(), purge.Place{}, entries[4:])
		scene.Must(t, err)
		scene.Equal(t, "head", head.Position, manifest.Position{Epoch: first.Epoch, Seq: 8})
		log := reopen()
		for from, after := range map[manifest.Position]uint64{first.Position: 4, head.Position: 8, {}: 3, {Epoch: first.Epoch, Seq: 1}: 3, {Epoch: 2, Seq: 6}: 3} {
			batch, err := log.Read(t.Context(), purge.Place{Position: from})
			scene.Must(t, err)
			scene.Equal(
				t,
				"batch",
				fmt.Sprint(batch),
				fmt.Sprint(
					purge.Batch{
						Head:    head.Position,
						Mark:    head.Mark,
						Floor:   purge.Floor{Dropped: 3, Hard: 2},
						After:   after,
						Entries: entries[after:],
					},
				),
			)
		}
		scene.Must(t, errors.Join(log.Report(t.Context(), nrs.Follower{Node: "a", Place: first, Seen: time.Now()}),
			log.Report(t.Context(), nrs.Follower{Node: "gone", Seen: time.Now().Add(-time.Hour)})))
		followers, err := log.Followers(t.Context())
		if err != nil || len(followers) != 1 || followers[0].Place.Position != first.Position {
			t.Errorf("followers: %v, %v", followers, err)
		}
	})
}

func TestLogThatLacksAPlaceBeginsANewEpoch(t *testing.T) {
	everyBackEnd(t, func(t *testing.T, _ nrs.Names, reopen func() nrs.Log) {
		entries := []purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: "red"}}
		head, err := reopen().Append(t.Context(), purge.Place{}, entries)
		scene.Must(t, err)
		for name, change := range map[string]func(*purge.Place){
			"past its end":  func(p *purge.Place) { p.Seq++ },
			"another entry": func(p *purge.Place) { p.Mark++ },
		} {
			same, err := reopen().Read(t.Context(), head)
			scene.Must(t, err)
			scene.Equal(t, "a place that it holds", same.End(), head)
			change(&head)
			batch, err := reopen().Read(t.Context(), head)
			scene.Must(t, err)
			scene.Equal(t, name+": a new epoch", batch.Head.Epoch != head.Epoch, true)
			scene.Equal(t, name+": the entries", fmt.Sprint(batch.Entries), fmt.Sprint(entries))
			head = batch.End()
		}
	})
}

// BenchmarkResolve resolves batches of 64 IDs, as a gateway does, at the back end itself.
func BenchmarkResolve(b *testing.B) {
	for _, backEnd := range []string{"embedded", "redis"} {
		for _, records := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprint(backEnd, "/", records), func(b *testing.B) {
				all := ids(0, records)
				names, memory := open(b, backEnd)
				before := memory()
				for batch := range slices.Chunk(all, nrswire.MaxIDs) {
					join(b, names, 1<<62, "router", batch)
				}
				perRecord := float64(memory()-before) / float64(records)
				for i := 0; b.Loop(); i++ {
					if i%256 == 0 {
						join(b, names, 1<<62, "router", nil)
					}
					if found, err := names.Resolve(
						b.Context(),
						all[rand.IntN(records-64):][:64],
					); err != nil ||
						len(found[0]) != 1 {
						b.Fatal(found, err)
					}
				}
				b.ReportMetric(perRecord, "B/record")
				b.ReportMetric(64*float64(b.N)/b.Elapsed().Seconds(), "IDs/s")
			})
		}
	}
}

func open(b *testing.B, backEnd string) (_ nrs.Names, memory func() int64) {
	if backEnd == "embedded" {
		return nrs.NewEmbedded(), func() int64 {
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			return int64(stats.HeapAlloc)
		}
	}
	r, client := cluster(b)
	return r, func() (total int64) {
		for _, server := range client.Nodes() {
			info, err := server.Do(b.Context(), server.B().Info().Section("memory").Build()).ToString()
			_, rest, _ := strings.Cut(info, "used_memory:")
			var used int64
			_, other := fmt.Sscan(rest, &used)
			scene.Must(b, errors.Join(err, other))
			total += used
		}
		return total
	}
}

func TestNoticeStaysUnlessItIsReplaced(t *testing.T) {
	everyBackEnd(t, func(t *testing.T, names nrs.Names, _ func() nrs.Log) {
		post := func(content string, replaces bool) string {
			notice := nrswire.Notice{
				Topic:    manifest.URLID("a"),
				Content:  []byte(content),
				Keep:     time.Minute,
				Replaces: replaces,
			}
			got, err := names.Post(t.Context(), notice)
			scene.Must(t, err)
			return string(got) + ";"
		}
		scene.Equal(
			t,
			"the board",
			post("", false)+post("a", false)+post("b", false)+post("c", true)+post("", true),
			";a;a;c;c;",
		)
	})
}
