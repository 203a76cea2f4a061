package store

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"

	"github.com/iecdn/iecdn/manifest"
)

// A slab is a file of records, written once from start to end. Its index file
// lists them, so that a start need not read the slab:
//
//	magic(4), then ID(20) offset(4) length(4) for each record, then a CRC-32C
const (
	slabPattern    = "iecdn-%08x.slab"
	indexMagic     = "IEx1"
	indexEntrySize = 28
	blockSize      = 4096
)

// place is where a record lies.
type place struct{ slab, offset, length uint32 }

type slab struct {
	dir     string
	number  uint32
	bytes   int64
	records int
}

func (s slab) path() string      { return filepath.Join(s.dir, fmt.Sprintf(slabPattern, s.number)) }
func (s slab) indexPath() string { return s.path() + ".index" }

// footprint is the real disk use of the slab and its index, in whole blocks.
func (s slab) footprint() int64 {
	blocks := func(n int64) int64 { return (n/blockSize + 1) * blockSize }
	return blocks(s.bytes) + blocks(int64(s.records*indexEntrySize+len(indexMagic)+crc32.Size))
}

// listSlabs returns our own files in dir, oldest first. No other file is ever touched.
func listSlabs(dir string) ([]slab, error) {
	entries, err := os.ReadDir(dir)
	var slabs []slab
	for _, e := range entries {
		s := slab{dir: dir}
		if _, err := fmt.Sscanf(e.Name(), slabPattern, &s.number); err != nil || filepath.Base(s.path()) != e.Name() {
			continue
		}
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
			s.bytes = info.Size()
			slabs = append(slabs, s)
		}
	}
	return slabs, err
}

func appendIndexEntry(index []byte, id manifest.ID, at place) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(index, id[:]...), at.offset), at.length)
}

func (s slab) writeIndex(entries []byte) error {
	b := slices.Concat([]byte(indexMagic), entries)
	return os.WriteFile(s.indexPath(), binary.BigEndian.AppendUint32(b, checksum(0, b)), 0o600)
}

// index returns the slab's index entries, and whether they came from a whole index file.
func (s slab) index() (entries []byte, fromFile bool) {
	b, _ := os.ReadFile(s.indexPath())
	if end := len(b) - crc32.Size; end >= len(indexMagic) && string(b[:len(indexMagic)]) == indexMagic &&
		(end-len(indexMagic))%indexEntrySize == 0 && binary.BigEndian.Uint32(b[end:]) == checksum(0, b[:end]) {
		return b[len(indexMagic):end], true
	}
	return s.scan(), false
}

// scan finds the records of a slab that was being written when its process died.
func (s slab) scan() (entries []byte) {
	file, err := os.Open(s.path())
	if err != nil {
		return nil
	}
	defer file.Close()
	r := bufio.NewReaderSize(file, 64<<10)
	for offset := int64(0); ; {
		header, err := r.Peek(recordHeaderSize)
		if err != nil {
			return entries
		}
		id, length, _, err := parseHeader(header)
		if err != nil || offset+int64(length) > s.bytes {
			return entries
		}
		entries = appendIndexEntry(entries, id, place{s.number, uint32(offset), uint32(length)})
		offset += int64(length)
		if length <= r.Buffered() {
			_, _ = r.Discard(length)
		} else if _, err := file.Seek(offset, 0); err == nil {
			r.Reset(file)
		} else {
			return entries
		}
	}
}

func (s slab) each(entries []byte, visit func(manifest.ID, place)) {
	for e := range slices.Chunk(entries, indexEntrySize) {
		visit(manifest.ID(e), place{s.number, binary.BigEndian.Uint32(e[20:]), binary.BigEndian.Uint32(e[24:])})
	}
}
