package idle

import (
	"fmt"
	"testing"
	"testing/fstest"
	"time"
)

func machine(used, idle, own int) fstest.MapFS {
	return fstest.MapFS{
		"proc/stat":      {Data: fmt.Appendf(nil, "cpu  %d 0 0 %d 0 0 0 0 900 0\ncpu0 1 2 3 4\n", used, idle)},
		"proc/self/stat": {Data: fmt.Appendf(nil, "7 (a) 1 (b) S 1 7 7 0 -1 4 5 6 7 8 %d 0 9 9 20", own)},
	}
}

func TestCoresAreBusyWhenTheMachineOrTheProcessIs(t *testing.T) {
	for name, c := range map[string]struct {
		after fstest.MapFS
		busy  bool
	}{
		"an idle machine":             {machine(100, 700, 100), false},
		"a machine that others fill":  {machine(700, 100, 10), true},
		"a process at its quota":      {machine(190, 610, 190), true},
		"a kernel that tells nothing": {fstest.MapFS{}, false},
	} {
		began := time.Now()
		m := NewMeter(machine(0, 0, 0), 2, began)
		m.root = c.after
		if m.Busy(began.Add(period / 2)) {
			t.Errorf("%s: busy before the first period has ended", name)
		}
		if got := m.Busy(began.Add(time.Second)); got != c.busy {
			t.Errorf("%s: busy is %t", name, got)
		}
	}
}
