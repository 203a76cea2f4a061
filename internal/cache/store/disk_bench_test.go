package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/cache/blob"
)

// BenchmarkStart opens a tier full of small objects, and reads one.
func BenchmarkStart(b *testing.B) {
	for _, objects := range []int{100_000, 1_000_000} {
		b.Run(strconv.Itoa(objects), func(b *testing.B) {
			dir := b.TempDir()
			d := oneDisk(dir, 10<<30)
			for i := range objects {
				put(d, i, blob.Meta{}, make([]byte, 1024))
			}
			d.Close()
			for b.Loop() {
				b.StopTimer()
				d = nil
				before := heap()
				b.StartTimer()
				d = oneDisk(dir, 10<<30)
				if get(d, objects-1) == "" {
					b.Fatal("the newest object is missing")
				}
				b.StopTimer()
				b.ReportMetric(float64(heap()-before)/float64(objects), "B/object")
				d.Close()
				b.StartTimer()
			}
		})
	}
}

func heap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapInuse)
}

// BenchmarkLayout writes 256 MiB or 50,000 entries and reads them back, as
// slabs and in the two layouts that were the alternatives. None syncs.
func BenchmarkLayout(b *testing.B) {
	layouts := map[string]func(dir string, n int, data []byte) error{
		"slabs": func(dir string, n int, data []byte) error {
			d := oneDisk(dir, 10<<30)
			entry := blob.New()
			for segment := range slices.Chunk(data, chunker.MaxSegment) {
				entry.Append(blob.Segment{Span: chunker.Span{Size: len(segment)}, Data: segment})
			}
			for i := range n {
				d.Put(name(i), entry)
			}
			d.Close()
			for i := range n {
				b := d.Get(name(i))
				if b == nil {
					return fmt.Errorf("entry %d is missing", i)
				}
				b.Release()
			}
			return nil
		},
		"files": func(dir string, n int, data []byte) (err error) {
			for i := range n {
				err = errors.Join(
					err,
					os.WriteFile(dir+"/new", data, 0o600),
					os.Rename(dir+"/new", filepath.Join(dir, name(i).String())),
				)
			}
			for i := 0; i < n && err == nil; i++ {
				_, err = os.ReadFile(filepath.Join(dir, name(i).String()))
			}
			return err
		},
		"bbolt": throughBolt,
	}
	for _, entry := range []int{1 << 10, 2 << 20} {
		for _, layout := range slices.Sorted(maps.Keys(layouts)) {
			b.Run(fmt.Sprint(layout, "/", units.Size(entry)), func(b *testing.B) {
				n := min(50_000, 256<<20/entry)
				b.SetBytes(int64(n * entry))
				for b.Loop() {
					b.StopTimer()
					syscall.Sync() // or one layout would wait for another's writes
					dir := b.TempDir()
					b.StartTimer()
					if err := layouts[layout](dir, n, make([]byte, entry)); err != nil {
						b.Fatal(err)
					}
					b.ReportMetric(float64(diskUse(b, dir))/float64(n*entry), "disk/content")
				}
			})
		}
	}
}

func throughBolt(dir string, n int, data []byte) error {
	db, err := bbolt.Open(dir+"/db", 0o600, &bbolt.Options{NoSync: true})
	if err != nil {
		return err
	}
	for i := 0; i < n && err == nil; i++ {
		err = db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists([]byte("b"))
			return errors.Join(err, bucket.Put([]byte(name(i).String()), data))
		})
	}
	return errors.Join(err, db.View(func(tx *bbolt.Tx) error {
		for i := range n {
			copy(data, tx.Bucket([]byte("b")).Get([]byte(name(i).String())))
		}
		return nil
	}), db.Close())
}
