package service

import (
	"bytes"
	"os"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/iecdn/iecdn/internal/base/units"
)

const (
	// maxHuge bounds the heap that is prepared, since the runtime keeps records for all of it.
	maxHuge = 16 * units.GiB
	// The runtime clears, and so touches, all of a slice that starts in used memory. Pieces keep that small.
	hugePiece = 32 * units.MiB
)

// preferHugePages has the heap's next so many bytes lie in huge pages, where the kernel gives
// those only on request. A filling cache else pays a fault for each 4 KiB. The runtime has
// no way to ask, but it keeps its mappings, and with them the advice, after it has freed a slice.
func preferHugePages(size units.Size) {
	size = min(size, maxHuge)
	setting, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled") // a kernel without them has no such file
	if !bytes.Contains(setting, []byte("[madvise]")) || !mayMap(size+ballastSize) {
		return
	}
	pieces := make([][]byte, size/hugePiece)
	for i := range pieces {
		pieces[i] = make([]byte, hugePiece)
		_ = unix.Madvise(pieces[i], unix.MADV_HUGEPAGE) // it only saves time
	}
	clear(pieces)
	debug.FreeOSMemory()
}

// mayMap reports whether the kernel grants so much address space. A refusal would be fatal to the runtime.
func mayMap(size units.Size) bool {
	trial, err := unix.Mmap(-1, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	return err == nil && unix.Munmap(trial) == nil
}
