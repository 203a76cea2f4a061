package purgefeed

import (
	"os"
	"slices"
	"testing"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/manifest"
)

func TestJournalKeepsEveryWholeBatchOfATornFile(t *testing.T) {
	dir := t.TempDir()
	replayed := func() (count uint64) {
		openJournal(dir, zerolog.Nop(), func(b purge.Batch) { count = b.End().Seq }).close()
		return count
	}
	j := openJournal(dir, zerolog.Nop(), nil)
	var ends []int
	for seq := range uint64(3) {
		j.add(
			purge.Batch{
				Head:    manifest.Position{Epoch: 7, Seq: seq + 1},
				After:   seq,
				Entries: []purge.Entry{{Mode: purge.Hard, Kind: purge.Tag, Value: "t"}},
			},
		)
		text, _ := os.ReadFile(j.path)
		ends = append(ends, len(text))
	}
	j.close()
	whole, _ := os.ReadFile(j.path)
	for length := len(journalMagic); length <= len(whole); length++ {
		if err := os.WriteFile(j.path, append(whole[:length:length], make([]byte, length%2*16)...), 0o600); err != nil {
			t.Fatal(err)
		}
		want, _ := slices.BinarySearch(ends, length+1)
		if got := replayed(); got != uint64(want) {
			t.Errorf("%d bytes give %d entries, want %d", length, got, want)
		}
	}
}
