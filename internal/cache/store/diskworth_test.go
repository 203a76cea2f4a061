package store

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
)

func awaitWriter(ctx context.Context, disk *Disk) {
	_ = disk.room.Await(ctx, func() bool {
		disk.mu.RLock()
		defer disk.mu.RUnlock()
		return len(disk.queued) == 0
	})
}

func TestDiskCarriesOverWhatIsReadFromMemory(t *testing.T) {
	const favourites, each = 20, 256 << 10
	claim := eviction.Claim{Saving: 100 * time.Millisecond, Standing: eviction.AtHome}
	dir := t.TempDir()
	disk := oneDisk(dir, size)
	disk.KeepByClaims()
	tiers := NewListedTiers(NewMemory(size, eviction.ByWorth), Disks{disk})
	ask := func(i int) {
		if b := tiers.Find(name(i), claim); b != nil {
			b.Release()
			return
		}
		put(tiers, i, blob.Meta{Claim: claim}, bytes.Repeat([]byte{byte(i)}, each))
		awaitWriter(t.Context(), disk)
	}
	for i := range 4 * size / each {
		ask(i % favourites)
		ask((i + 7) % favourites)
		ask(1000 + i)
		if used, _ := disk.Usage(); used > size {
			t.Fatalf("%d bytes are in use", used)
		}
	}
	tiers.Close()
	reopened := oneDisk(dir, size)
	defer reopened.Close()
	for i := range favourites {
		if get(reopened, i) != string(bytes.Repeat([]byte{byte(i)}, each)) {
			t.Errorf("favourite %d is lost", i)
		}
	}
	if reopened.Has(name(1000)) {
		t.Error("no slab was reclaimed")
	}
}

func TestManifestKeepsItsFirstChunkAndExpiryOnDisk(t *testing.T) {
	dir := t.TempDir()
	want := blob.Meta{StaleAt: time.UnixMilli(1 << 41), FirstChunk: name(2)}
	disk := oneDisk(dir, size)
	put(disk, 1, want, []byte("manifest"))
	disk.Close()
	disk = oneDisk(dir, size)
	defer disk.Close()
	b := disk.Get(name(1))
	defer b.Release()
	if got := b.State(); !got.StaleAt.Equal(want.StaleAt) || got.FirstChunk != want.FirstChunk {
		t.Errorf("got %+v", got.Meta)
	}
}

func TestWriteLimitPrefersWhatWasAskedForAgain(t *testing.T) {
	const each, perHour = 1000, 100_000
	limit := wear{perDay: 24 * perHour}
	written := func(first bool) (bytes int64) {
		for limit.allows(each, first) {
			limit.spend(each)
			bytes += each
		}
		return bytes
	}
	for _, first := range []bool{true, false} {
		if got := written(first); got < perHour/2-each || got > perHour/2+each {
			t.Errorf("first requests: %v: %d bytes were written", first, got)
		}
	}
}
