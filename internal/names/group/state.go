package group

import (
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

// state is the purge log as Raft's state machine. A command is a batch in the form of the NRS: its entries are appended
// and, if its After is the log's epoch, its Head names the next one. A snapshot is the log's batches,
// each after its length.
type state struct {
	retained int
	changed  *env.Event

	mu      sync.Mutex
	log     purge.Log
	applied uint64
}

func encode(batch purge.Batch) []byte { return (&nrswire.Message{Batch: batch}).Encode() }

// snapshot shares its entries, which never change.
func (s *state) snapshot() *purge.Log {
	s.mu.Lock()
	defer s.mu.Unlock()
	return new(s.log)
}

// progress counts the commands that have been applied.
func (s *state) progress() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.applied
}

// outcome is how far the log had come after a command, or when the leader was asked.
type outcome struct {
	Place   purge.Place `json:"place"`
	Applied uint64      `json:"applied"`
}

// Apply implements raft.FSM.
func (s *state) Apply(entry *raft.Log) any {
	defer s.changed.Fire()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.applied++
	if command, err := nrswire.Decode(entry.Data); err == nil { // the leader has checked it
		if command.Batch.Head.Epoch != 0 && command.Batch.After == s.log.Epoch {
			s.log.Epoch = command.Batch.Head.Epoch
		}
		s.log = s.log.With(command.Batch.Entries, s.retained)
	}
	return outcome{s.log.Head(), s.applied}
}

// Snapshot implements raft.FSM.
func (s *state) Snapshot() (raft.FSMSnapshot, error) { return image{s.snapshot(), s.progress()}, nil }

// Restore implements raft.FSM.
func (s *state) Restore(from io.ReadCloser) error {
	defer s.changed.Fire()
	var applied uint64
	var log purge.Log
	err := binary.Read(from, binary.BigEndian, &applied)
	for more := true; more && err == nil; {
		var batch purge.Batch
		batch, err = readBatch(from)
		log = purge.Log{Epoch: batch.Head.Epoch, Floor: batch.Floor, Entries: append(log.Entries, batch.Entries...)}
		more = batch.End().Seq < batch.Head.Seq
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log, s.applied = log, applied
	return nil
}

func readBatch(from io.Reader) (purge.Batch, error) {
	var length uint32
	if err := binary.Read(from, binary.BigEndian, &length); err != nil {
		return purge.Batch{}, err
	}
	b := make([]byte, min(length, transport.MaxFrame))
	if _, err := io.ReadFull(from, b); err != nil {
		return purge.Batch{}, err
	}
	m, err := nrswire.Decode(b)
	return m.Batch, err
}

// image is a snapshot that has not been written yet.
type image struct {
	log     *purge.Log
	applied uint64
}

func (i image) Persist(sink raft.SnapshotSink) error {
	b := binary.BigEndian.AppendUint64(nil, i.applied)
	for at, more := (purge.Place{}), true; more; b = b[:0] {
		batch := i.log.After(at)
		record := encode(batch)
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(record))), record...)
		if _, err := sink.Write(b); err != nil {
			return errors.Join(err, sink.Cancel())
		}
		at = batch.End()
		more = at.Seq < batch.Head.Seq
	}
	return sink.Close()
}

func (image) Release() {}
