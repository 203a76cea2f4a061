package purgefeed

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
)

// The file starts with journalMagic. Each record is a length, a CRC-32, and a batch as the NRS sends it.
const (
	journalFile  = "purges.applied"
	journalMagic = "iecdn-applied 1\n"
	recordHead   = 8
	// When the file holds twice as many entries as the log, its older part is dropped.
	journalEntries = 2 * purge.Retained
)

// journal keeps the purges that a gateway has applied across its restarts. A nil journal keeps nothing.
type journal struct {
	path string
	log  zerolog.Logger
	// file is nil after a failure. What has been written is then still a true beginning of the log.
	file    *os.File
	entries int
}

// openJournal replays the batches that are whole.
func openJournal(dir string, log zerolog.Logger, replay func(purge.Batch)) *journal {
	if dir == "" {
		return nil
	}
	j := &journal{path: filepath.Join(dir, journalFile), log: log}
	batches, err := j.read()
	for _, batch := range batches {
		replay(batch)
	}
	if err == nil {
		err = j.rewrite(batches)
	}
	j.note(err)
	return j
}

func (j *journal) note(err error) {
	if err != nil {
		j.log.Warn().Err(err).Msg("can't keep applied purges; after a restart, only the NRS will know the later ones")
		j.close()
	}
}

func (j *journal) read() (batches []purge.Batch, err error) {
	text, err := os.ReadFile(j.path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(text) == 0 {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	rest, known := bytes.CutPrefix(text, []byte(journalMagic))
	if !known {
		return nil, fmt.Errorf("%s is not of format 1, and is left untouched", j.path)
	}
	for len(rest) >= recordHead {
		end := recordHead + int64(binary.BigEndian.Uint32(rest))
		if end == recordHead || end > int64(len(rest)) ||
			crc32.ChecksumIEEE(rest[recordHead:end]) != binary.BigEndian.Uint32(rest[4:]) {
			break // torn by a power cut
		}
		record, err := nrswire.Decode(rest[recordHead:end])
		if err != nil {
			return batches, fmt.Errorf("%s: %w", j.path, err)
		}
		batches, rest = append(batches, record.Batch), rest[end:]
	}
	return batches, nil
}

func appendRecord(b []byte, batch purge.Batch) []byte {
	record := (&nrswire.Message{Batch: batch}).Encode()
	b = binary.BigEndian.AppendUint32(b, uint32(len(record)))
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(record))
	return append(b, record...)
}

// rewrite replaces the file with the latest batches, which cover all that the log retains.
func (j *journal) rewrite(batches []purge.Batch) error {
	j.close()
	from := len(batches)
	for j.entries = 0; from > 0 && j.entries < purge.Retained+purge.MaxBatch; from-- {
		j.entries += max(1, len(batches[from-1].Entries))
	}
	text := []byte(journalMagic)
	for _, batch := range batches[from:] {
		text = appendRecord(text, batch)
	}
	file, err := os.OpenFile(j.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	j.file = file
	if err := j.write(text); err != nil {
		return err
	}
	return os.Rename(file.Name(), j.path)
}

func (j *journal) write(b []byte) error {
	if _, err := j.file.Write(b); err != nil {
		return err
	}
	return j.file.Sync()
}

func (j *journal) add(batch purge.Batch) {
	if j == nil || j.file == nil {
		return
	}
	err := j.write(appendRecord(nil, batch))
	j.entries += max(1, len(batch.Entries))
	if err == nil && j.entries > journalEntries {
		err = j.compact()
	}
	j.note(err)
}

func (j *journal) compact() error {
	batches, err := j.read()
	if err != nil {
		return err
	}
	return j.rewrite(batches)
}

func (j *journal) close() {
	if j != nil && j.file != nil {
		_ = j.file.Close() // each write is synced already
		j.file = nil
	}
}
