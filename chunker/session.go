package chunker

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"sync/atomic"

	"github.com/iecdn/iecdn/manifest"
)

// Setting up a key costs more than sealing a small message. So messages that
// nobody stores may share the key of a session. Their segments have version 2,
// and the salt's place holds the session's ID and the sealing's number in it.
const (
	sessionVersion = 2
	numberAt       = headerSize - 4

	// A session takes no new sealing after so many, or after so many bytes.
	sealingsPerSession = 1 << 20
	bytesPerSession    = 1 << 32
	// knownSessions bounds the peers' keys that are remembered.
	knownSessions = 1024
)

type sessionID [numberAt - saltAt]byte

type session struct {
	id       sessionID
	aead     cipher.AEAD
	sealings atomic.Uint64
	bytes    atomic.Int64
}

// passing reports whether data of a purpose belongs to one request.
func (p Purpose) passing() bool { return p == ForQuery || p == ForUpload || p == ForDownload }

// SessionSealer is Sealer for a query, an upload or a download, which the first release can't open.
func (c *Codec) SessionSealer(purpose Purpose, id manifest.ID) *Sealer {
	key := (*c.keys.Load())[0]
	s := &Sealer{codec: c, key: key.id, binding: bindingOf(purpose, id)}
	var number uint32
	s.session, number = key.nextSealing()
	s.aead = s.session.aead
	copy(s.salt[:], s.session.id[:])
	binary.BigEndian.PutUint32(s.salt[len(sessionID{}):], number)
	return s
}

// InSession reports whether a segment claims to come from a SessionSealer.
func InSession(sealed []byte) bool { return len(sealed) > 0 && sealed[0] == sessionVersion }

// nextSealing returns a session, and a number that no other sealing has in it.
func (k *namedKey) nextSealing() (*session, uint32) {
	for {
		current := k.session.Load()
		if current != nil && current.bytes.Load() < bytesPerSession {
			if number := current.sealings.Add(1); number <= sealingsPerSession {
				return current, uint32(number)
			}
		}
		next := new(session)
		_, _ = rand.Read(next.id[:]) // never fails
		next.aead = k.sessionKey(next.id)
		k.session.CompareAndSwap(current, next)
	}
}

// sessionKey derives from a label whose length no other label has.
func (k *namedKey) sessionKey(id sessionID) cipher.AEAD {
	return k.cipherOf(append([]byte{0}, id[:]...))
}

// binding ties a session's segment to its header, purpose and ID, as a key of its own otherwise does.
type binding struct {
	nonce [nonceSize]byte
	data  [headerSize + 1 + len(manifest.ID{})]byte
}

func bindingOf(purpose Purpose, id manifest.ID) (b binding) {
	b.data[headerSize] = byte(purpose)
	copy(b.data[headerSize+1:], id[:])
	return b
}

// of returns the nonce and the associated data of a segment of either version.
func (b *binding) of(header []byte) (nonce, data []byte) {
	if !InSession(header) {
		return header[:nonceSize], header
	}
	copy(b.nonce[:], header[offsetAt:sizeAt])
	copy(b.nonce[sizeAt-offsetAt:], header[numberAt:])
	copy(b.data[:], header)
	return b.nonce[:], b.data[:]
}
