package store

import (
	"os"
	"sync"
)

// maxOpenSlabs bounds the descriptors that one disk keeps for reading.
const maxOpenSlabs = 256

// slabFiles keeps slabs open between reads.
type slabFiles struct {
	mu   sync.RWMutex
	open map[uint32]*os.File
}

// get returns a file that may be closed at any moment, which fails a later read with os.ErrClosed.
func (f *slabFiles) get(s slab) (*os.File, error) {
	f.mu.RLock()
	file := f.open[s.number]
	f.mu.RUnlock()
	if file != nil {
		return file, nil
	}
	file, err := os.Open(s.path())
	if err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if raced := f.open[s.number]; raced != nil {
		return raced, file.Close()
	}
	for number, other := range f.open {
		if len(f.open) < maxOpenSlabs {
			break
		}
		_ = other.Close()
		delete(f.open, number)
	}
	f.open[s.number] = file
	return file, nil
}

// closeBelow closes the slabs before a number, so that the space of those that are removed comes free.
func (f *slabFiles) closeBelow(number uint32) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for old, file := range f.open {
		if old < number {
			_ = file.Close()
			delete(f.open, old)
		}
	}
}
