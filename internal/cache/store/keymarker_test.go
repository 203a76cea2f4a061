package store

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/manifest"
)

func TestDirectoryRemembersWhetherItMayHoldFormerKeys(t *testing.T) {
	open := func(dir string) Disks {
		return OpenDisks(env.New("test", zerolog.Nop(), nil), Volume{Dir: dir, Size: MinDisk})
	}
	run := func(dir string) (mayHold bool) {
		disks := open(dir)
		defer disks.Close()
		b := blob.New()
		defer b.Release()
		b.Start(blob.Meta{})
		b.Append(blob.Segment{Span: chunker.Span{Size: 1, Last: true}, Data: []byte{1}})
		b.Finish()
		disks.Put(manifest.ID{1}, b)
		return disks.MayHoldFormerKeys()
	}
	for event, happen := range map[string]func(dir string) error{
		"slabs without a marker": func(dir string) error { return os.Remove(filepath.Join(dir, keyMarkerName)) },
		"a slab from a rollback": func(dir string) error {
			return os.WriteFile(slab{dir: dir, number: 3}.path(), nil, 0o600)
		},
		"a marker of a later format": func(dir string) error {
			return os.WriteFile(filepath.Join(dir, keyMarkerName), []byte("iecdn-keys 2 000000ff\n"), 0o600)
		},
		"an earlier release in the network": func(dir string) error {
			disks := open(dir)
			defer disks.Close()
			return disks.NoteFormerKeys()
		},
	} {
		dir := filepath.Join(t.TempDir(), "cache")
		for start := range 3 {
			if run(dir) {
				t.Fatalf("a fresh directory is not clean at start %d", start)
			}
		}
		if err := happen(dir); err != nil {
			t.Fatal(err)
		}
		for start := range 2 {
			if !run(dir) {
				t.Errorf("after %s, the directory is clean at start %d", event, start)
			}
		}
	}
}
