package manifest

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/iecdn/iecdn/internal/base/tlv"
)

// FormatVersion is the first byte of an encoded manifest.
const FormatVersion = 1

// MaxEncoded is the size of the largest manifest that Decode accepts.
const MaxEncoded = 768 << 10

const (
	maxFields = 4096
	maxLength = 1 << 60
)

const (
	typeURL          tlv.Type = 1
	typeStatus       tlv.Type = 3
	typeHeader       tlv.Type = 5
	typeSelecting    tlv.Type = 7
	typeRequestTime  tlv.Type = 9
	typeResponseTime tlv.Type = 11
	typeMaker        tlv.Type = 13
	typeLifetime     tlv.Type = 15 // plus one, so that zero can be told from absent
	typePurgeEpoch   tlv.Type = 17
	typePurgeSeq     tlv.Type = 19
	typeVersion      tlv.Type = 21
	typeLength       tlv.Type = 23 // plus one
	typeChunkSize    tlv.Type = 25
	typeFinished     tlv.Type = 27
	typeInline       tlv.Type = 29
	typeChunkIDs     tlv.Type = 31
	typeDigests      tlv.Type = 33
	typeKeyed        tlv.Type = 14
	typeKeyedDigests tlv.Type = 16
)

// Encode returns the manifest in its stored and wire format.
func (m *Manifest) Encode() []byte { return m.Append(make([]byte, 0, 1024+len(m.Inline))) }

// Append is Encode onto the end of b.
func (m *Manifest) Append(b []byte) []byte {
	w := tlv.Writer{B: append(b, FormatVersion)}
	w.String(typeURL, m.URL)
	w.Int(typeStatus, int64(m.Status))
	for _, f := range m.Header {
		w.Pair(typeHeader, f.Name, f.Value)
	}
	for _, f := range m.Selecting {
		w.Pair(typeSelecting, f.Name, f.Value)
	}
	w.Time(typeRequestTime, m.RequestTime)
	w.Time(typeResponseTime, m.ResponseTime)
	w.String(typeMaker, m.Maker)
	if m.HasLifetime {
		w.Int(typeLifetime, int64(m.Lifetime)+1)
	}
	m.Rules.encode(&w)
	w.Uint(typePurgeEpoch, m.Purge.Epoch)
	w.Uint(typePurgeSeq, m.Purge.Seq)
	w.Bytes(typeVersion, m.Version[:])
	w.Int(typeLength, m.Length+1)
	w.Int(typeChunkSize, m.ChunkSize)
	w.Bool(typeFinished, m.Finished)
	w.Bytes(typeInline, m.Inline)
	var ids, digests []byte
	for _, id := range m.ChunkIDs {
		ids = append(ids, id[:]...)
	}
	for _, d := range m.Digests {
		digests = append(digests, d[:]...)
	}
	w.Bytes(typeChunkIDs, ids)
	w.Bool(typeKeyed, m.KeyedDigests)
	if m.KeyedDigests {
		w.Bytes(typeKeyedDigests, digests)
	} else {
		w.Bytes(typeDigests, digests)
	}
	return w.B
}

// Decode reads a manifest. The result does not alias b.
func Decode(b []byte) (*Manifest, error) {
	m, err := View(b)
	if err == nil {
		m.Inline = bytes.Clone(m.Inline)
	}
	return m, err
}

// View is Decode, except that the result's Inline lies in b.
func View(b []byte) (*Manifest, error) {
	switch {
	case len(b) == 0 || len(b) > MaxEncoded:
		return nil, fmt.Errorf("manifest: %d bytes is not a possible size", len(b))
	case b[0] != FormatVersion:
		return nil, fmt.Errorf("manifest: format version %d, but this release reads %d", b[0], FormatVersion)
	}
	m := &Manifest{Length: UnknownLength}
	r := tlv.NewReader(b[1:])
	for r.Next() {
		m.decodeField(&r)
	}
	if err := errors.Join(r.Err(), m.check()); err != nil {
		return nil, fmt.Errorf("manifest: %w", err)
	}
	return m, nil
}

func (m *Manifest) decodeField(r *tlv.Reader) {
	switch r.Type {
	case typeURL:
		m.URL = r.Text()
	case typeStatus:
		m.Status = int(r.Int(999))
	case typeHeader:
		m.Header = appendField(m.Header, r)
	case typeSelecting:
		m.Selecting = appendField(m.Selecting, r)
	case typeRequestTime:
		m.RequestTime = r.Time()
	case typeResponseTime:
		m.ResponseTime = r.Time()
	case typeMaker:
		m.Maker = r.String(255)
	case typeLifetime:
		m.Lifetime = max(r.Duration()-1, 0)
		m.HasLifetime = true
	case typePurgeEpoch:
		m.Purge.Epoch = r.Uint()
	case typePurgeSeq:
		m.Purge.Seq = r.Uint()
	case typeVersion:
		r.Fixed(m.Version[:])
	case typeLength:
		m.Length = r.Int(maxLength) - 1
	case typeChunkSize:
		m.ChunkSize = r.Int(MaxChunkSize)
	case typeFinished:
		m.Finished = true
	case typeInline:
		m.Inline = r.Value[:r.Count(1, MaxInline)]
	case typeChunkIDs:
		m.ChunkIDs = make([]ID, r.Count(len(ID{}), MaxListedChunks))
		for i := range m.ChunkIDs {
			m.ChunkIDs[i] = ID(r.Value[i*len(ID{}):])
		}
	case typeKeyed:
		m.KeyedDigests = true
	case typeDigests, typeKeyedDigests:
		m.Digests = make([]Digest, r.Count(len(Digest{}), MaxDigests))
		for i := range m.Digests {
			m.Digests[i] = Digest(r.Value[i*len(Digest{}):])
		}
	default:
		m.Rules.decodeField(r)
	}
}

func appendField(h Header, r *tlv.Reader) Header {
	if !r.Room(len(h), maxFields) {
		return h
	}
	if h == nil {
		h = make(Header, 0, 8)
	}
	name, value := r.Pair()
	return append(h, Field{name, value})
}

func (m *Manifest) check() error {
	switch {
	case m.URL == "":
		return errors.New("no URL")
	case m.Status < 200:
		return errors.New("no final status")
	case m.ChunkSize < MinChunkSize:
		return errors.New("chunk size is too small")
	case len(m.Inline) > 0 && !m.IsInline():
		return errors.New("inline body does not match the length")
	case m.Finished && m.Length == UnknownLength:
		return errors.New("finished without a length")
	case int64(max(len(m.ChunkIDs), len(m.Digests))) > m.Chunks():
		return errors.New("lists more chunks than the length allows")
	}
	return nil
}
