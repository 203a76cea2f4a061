package service

import (
	"fmt"
	"os"
	"runtime"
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
	later := make([]byte, 64*units.MiB)
	defer runtime.KeepAlive(later)
	address := uintptr(unsafe.Pointer(&later[len(later)/2]))
	mappings, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Fatal(err)
	}
	inside := false
	for line := range strings.Lines(string(mappings)) {
		var from, to uintptr
		if _, err := fmt.Sscanf(line, "%x-%x ", &from, &to); err == nil {
			inside = from <= address && address < to
		}
		if inside && strings.HasPrefix(line, "VmFlags:") && strings.Contains(line, " hg") {
			return
		}
	}
	t.Error("the memory has no advice")
}
