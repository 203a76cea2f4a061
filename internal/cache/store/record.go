package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/base/buffer"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/manifest"
)

// A record in a slab is a header, its segments, and a CRC-32C of all before it:
//
//	header:  magic(4) ID(20) length(4) expires(8) stamp(8) CRC of these(4)
//	segment: content size(4) stored size(4) bytes
//
// A record without segments deletes its ID. In version 2, which only routers'
// manifests need, the header is followed by: stale at(8) first chunk's ID(20).
const (
	recordMagic      = "IEr1"
	extendedMagic    = "IEr2"
	extensionSize    = 28
	recordHeaderSize = 48
	segmentPrefix    = 8
	tombstoneSize    = recordHeaderSize + crc32.Size
	maxRecord        = 4 * manifest.MaxChunkSize
)

var errCorrupt = errors.New("a torn or corrupt entry")

func checksum(sum uint32, b []byte) uint32 {
	return crc32.Update(sum, crc32.MakeTable(crc32.Castagnoli), b) // the table is made once
}

func extended(meta blob.Meta) bool { return !meta.StaleAt.IsZero() || meta.FirstChunk != manifest.ID{} }

func recordLength(state blob.State) int {
	length := tombstoneSize
	if extended(state.Meta) {
		length += extensionSize
	}
	for _, s := range state.Segments {
		length += segmentPrefix + len(s.Data)
	}
	return length
}

func appendTime(b []byte, at time.Time) []byte {
	if at.IsZero() {
		return binary.BigEndian.AppendUint64(b, 0)
	}
	return binary.BigEndian.AppendUint64(b, uint64(at.UnixMilli()))
}

func parseTime(b []byte) time.Time {
	if ms := int64(binary.BigEndian.Uint64(b)); ms != 0 {
		return time.UnixMilli(ms)
	}
	return time.Time{}
}

func appendRecord(b []byte, id manifest.ID, state blob.State) []byte {
	start, be := len(b), binary.BigEndian
	magic := recordMagic
	if extended(state.Meta) {
		magic = extendedMagic
	}
	b = append(b, magic...)
	b = append(b, id[:]...)
	b = be.AppendUint32(b, uint32(recordLength(state)))
	b = appendTime(b, state.Expires)
	b = be.AppendUint64(b, state.Stamp)
	b = be.AppendUint32(b, checksum(0, b[start:]))
	if extended(state.Meta) {
		b = appendTime(b, state.StaleAt)
		b = append(b, state.FirstChunk[:]...)
	}
	for _, s := range state.Segments {
		b = append(be.AppendUint32(be.AppendUint32(b, uint32(s.Size)), uint32(len(s.Data))), s.Data...)
	}
	return be.AppendUint32(b, checksum(0, b[start:]))
}

func parseHeader(h []byte) (id manifest.ID, length int, meta blob.Meta, err error) {
	be := binary.BigEndian
	length = int(be.Uint32(h[24:]))
	known := string(h[:4]) == recordMagic || string(h[:4]) == extendedMagic
	if !known || be.Uint32(h[44:]) != checksum(0, h[:44]) || length < tombstoneSize || length > maxRecord {
		return id, 0, meta, errCorrupt
	}
	meta.Expires = parseTime(h[28:])
	meta.Stamp = be.Uint64(h[36:])
	return manifest.ID(h[4:]), length, meta, nil
}

// sizedReader is a record in its slab.

// recordBlocks reads a record in few system calls, into buffers that its segments then share.
type recordBlocks struct {
	source  *io.SectionReader
	buffers *buffer.Pool
	block   *buffer.Buffer
	// rest is what is unused of the block, and lies at offset in the record.
	rest   []byte
	offset int64
	sum    uint32
	err    error
}

// take returns the next n bytes. After an error they are zero.
func (r *recordBlocks) take(n int) []byte {
	if len(r.rest) < n && r.err == nil {
		r.refill(n)
	}
	if r.err != nil {
		return make([]byte, n)
	}
	b := r.rest[:n:n]
	r.rest, r.offset = r.rest[n:], r.offset+int64(n)
	r.sum = checksum(r.sum, b)
	return b
}

// refill reads a small record whole. Of a large one it reads what is needed, and the next prefix.
func (r *recordBlocks) refill(n int) {
	size := r.source.Size() - r.offset
	if r.source.Size() > buffer.Largest {
		size = min(size, int64(n+segmentPrefix))
	}
	if size < int64(n) {
		r.err = io.ErrUnexpectedEOF
		return
	}
	r.block.Release()
	r.block = r.buffers.Get(int(size))
	r.rest = r.block.B
	if read, err := r.source.ReadAt(r.rest, r.offset); read < len(r.rest) {
		r.err = err
	}
}

// readRecord returns the blob that a record holds for want, if it is whole.
func readRecord(from *io.SectionReader, want manifest.ID, claim eviction.Claim, pool *buffer.Pool) (*blob.Blob, error) {
	r := recordBlocks{source: from, buffers: pool}
	defer func() { r.block.Release() }()
	header := r.take(recordHeaderSize)
	id, length, meta, bad := parseHeader(header)
	if bad != nil || id != want || length == tombstoneSize {
		return nil, errors.Join(errCorrupt, r.err)
	}
	if string(header[:4]) == extendedMagic {
		extension := r.take(extensionSize)
		meta.StaleAt = parseTime(extension)
		meta.FirstChunk = manifest.ID(extension[8:])
		length -= extensionSize
	}
	meta.Claim = claim
	meta.Claim.Index = meta.FirstChunk != manifest.ID{}
	b := blob.New()
	b.Start(meta)
	var offset int64
	for left := length - tombstoneSize; left > 0 && r.err == nil; {
		prefix := r.take(segmentPrefix)
		size := int(binary.BigEndian.Uint32(prefix))
		stored := int(binary.BigEndian.Uint32(prefix[4:]))
		left -= segmentPrefix + stored
		if left < 0 || stored > manifest.MaxEncoded {
			r.err = errCorrupt
			break
		}
		data := r.take(stored)
		r.block.Retain()
		span := chunker.Span{Offset: offset, Size: size, Last: left == 0}
		b.Append(blob.Segment{Span: span, Data: data, Buffer: r.block})
		offset += int64(size)
	}
	expected := r.sum
	if binary.BigEndian.Uint32(r.take(crc32.Size)) != expected || r.err != nil {
		b.Release()
		return nil, errors.Join(errCorrupt, r.err)
	}
	b.Finish()
	return b, nil
}
