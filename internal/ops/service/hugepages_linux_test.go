package service

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"unsafe"

	"github.com/iecdn/iecdn/internal/base/units"
)

// The advice rests on how the runtime treats its mappings, which a new Go might change.
func TestLaterAllocationsLieInAdvisedMemory(t *testing.T) {
	setting, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	if !strings.Contains(string(setting), "[madvise]") {
		t.Skip("this kernel takes no advice on huge pages")
	}
	preferHugePages(256 * units.MiB)
	later := make([][]byte, 2048)
	for i := range later {
		later[i] = make([]byte, 64*units.KiB)
	}
	mappings, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Fatal(err)
	}
	advised := 0
	var from, to uintptr
	for line := range strings.Lines(string(mappings)) {
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x ", &start, &end); err == nil {
			from, to = start, end
		}
		if !strings.HasPrefix(line, "VmFlags:") || !strings.Contains(line, " hg") {
			continue
		}
		for _, buffer := range later {
			if address := uintptr(unsafe.Pointer(&buffer[0])); from <= address && address < to {
				advised++
			}
		}
	}
	if advised < len(later)/2 {
		t.Errorf("%d of %d buffers lie in advised memory", advised, len(later))
	}
}
