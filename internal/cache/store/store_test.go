package store

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/manifest"
)

const size = MinDisk

func testNode() env.Node { return env.New("test", zerolog.Nop(), nil) }

func name(i int) manifest.ID { return manifest.URLID(strconv.Itoa(i)) }

func put(s Store, i int, meta blob.Meta, data []byte) {
	b := blob.Of(meta, data)
	s.Put(name(i), b)
	b.Release()
}

func get(s Store, i int) string {
	b := s.Get(name(i))
	if b == nil {
		return ""
	}
	defer b.Release()
	return string(b.State().Segments[0].Data)
}

// everyStore runs one part of the contract on each kind of store.
func everyStore(t *testing.T, contract func(t *testing.T, s Store)) {
	memory := func() *Memory { return NewMemory(size, eviction.LRU) }
	disk := func() *Disk { return oneDisk(t.TempDir(), size) }
	stores := map[string]Store{
		"memory": memory(),
		"hot":    NewHot[struct{}](size),
		"disk":   disk(),
		"tiers":  NewListedTiers(memory(), Disks{disk()}),
	}
	for kind, s := range stores {
		t.Run(kind, func(t *testing.T) { contract(t, s) })
		s.Close()
	}
}

func TestStoreKeepsReplacesAndDeletes(t *testing.T) {
	everyStore(t, func(t *testing.T, s Store) {
		put(s, 1, blob.Meta{}, []byte("one"))
		put(s, 2, blob.Meta{Stamp: 1}, []byte("old"))
		put(s, 2, blob.Meta{Stamp: 2}, []byte("new"))
		put(s, 3, blob.Meta{Transient: true}, []byte("transient"))
		put(s, 4, blob.Meta{Expires: time.Now().Add(-time.Second)}, []byte("expired"))
		put(s, 5, blob.Meta{}, []byte("deleted"))
		s.Delete(name(5))
		if got := fmt.Sprintf(
			"%q",
			[]string{get(s, 1), get(s, 2), get(s, 3), get(s, 4), get(s, 5)},
		); got != `["one" "new" "" "" ""]` {
			t.Error(got)
		}
		if listed, ok := s.(Listed); ok {
			put(s, 2, blob.Meta{Stamp: 1}, []byte("old"))
			if get(s, 2) != "new" || len(listed.IDs()) != 2 || !listed.Has(name(1)) || listed.Has(name(5)) {
				t.Errorf("holds %d IDs, and %q", len(listed.IDs()), get(s, 2))
			}
		}
	})
}

func TestStoreStaysWithinItsSizeAndNeverMixesEntries(t *testing.T) {
	everyStore(t, func(t *testing.T, s Store) {
		content := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 1+i*2000) }
		var hits atomic.Int64
		var wg sync.WaitGroup
		for seed := range uint64(4) {
			wg.Go(func() {
				for rng, step := rand.New(rand.NewPCG(seed, 0)), 0; step < 300; step++ {
					switch i := rng.IntN(200); get(s, i) {
					case "":
						put(s, i, blob.Meta{}, content(i))
					case string(content(i)):
						hits.Add(1)
					default:
						t.Errorf("entry %d is wrong", i)
					}
					if used, bound := s.Usage(); used > bound {
						t.Errorf("%d bytes in use", used)
					}
				}
			})
		}
		wg.Wait()
		if hits.Load() < 100 {
			t.Errorf("%d hits", hits.Load())
		}
	})
}

func TestDiskReopensWithinItsRealSize(t *testing.T) {
	dir := t.TempDir()
	d := oneDisk(dir, size)
	for i := range 300 {
		put(d, i, blob.Meta{}, bytes.Repeat([]byte{byte(i)}, 100_000))
	}
	d.Delete(name(298))
	d.Close()
	if used := diskUse(t, dir); used > size || used < size/2 {
		t.Errorf("%d bytes on disk", used)
	}
	indexes, _ := filepath.Glob(dir + "/*.index")
	if err := os.Remove(indexes[len(indexes)-1]); err != nil { // as after a crash
		t.Fatal(err)
	}
	d = oneDisk(dir, size)
	defer d.Close()
	d.IDs()
	if get(d, 0) != "" || get(d, 298) != "" || len(get(d, 297)) != 100_000 || len(get(d, 299)) != 100_000 {
		t.Error("the newest entries, and only those, must be there")
	}
}

func diskUse(t testing.TB, dir string) (used int64) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		var stat syscall.Stat_t
		err = errors.Join(err, syscall.Stat(filepath.Join(dir, e.Name()), &stat))
		used += stat.Blocks * 512
	}
	if err != nil {
		t.Fatal(err)
	}
	return used
}

// Stored slabs must open in every later release, so these bytes never change.
const recordV1 = "49457231356a192b7913b04c54574d18c28d46e6395428ab0000003f000000000000000000000000000000059246e79d00000003000000036f6e65fd25ae82"

func TestVersionOneSlabOpens(t *testing.T) {
	dir := t.TempDir()
	record, _ := hex.DecodeString(recordV1)
	if err := os.WriteFile(filepath.Join(dir, "iecdn-00000007.slab"), record, 0o600); err != nil {
		t.Fatal(err)
	}
	d := oneDisk(dir, size)
	defer d.Close()
	d.IDs()
	if get(d, 1) != "one" {
		t.Errorf("it is written as %x", appendRecord(nil, name(1), blob.Of(blob.Meta{Stamp: 5}, []byte("one")).State()))
	}
}

func FuzzRecord(f *testing.F) {
	record, _ := hex.DecodeString(recordV1)
	f.Add(record, false)
	buffers := new(buffer.Pool)
	f.Fuzz(func(t *testing.T, b []byte, mend bool) {
		if mend && len(b) >= tombstoneSize { // get past the checksums
			b = slices.Clone(b)
			binary.BigEndian.PutUint32(b[44:], checksum(0, b[:44]))
			binary.BigEndian.PutUint32(b[len(b)-4:], checksum(0, b[:len(b)-4]))
		}
		if got, err := readRecord(
			io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b))),
			name(1),
			eviction.Claim{},
			buffers,
		); err == nil &&
			!bytes.HasPrefix(b, appendRecord(nil, name(1), got.State())) {
			t.Errorf("read %+v from %x", got.State(), b)
		}
	})
}

func oneDisk(dir string, size int64) *Disk {
	return OpenDisks(testNode(), Volume{Dir: dir, Size: size})[0]
}
