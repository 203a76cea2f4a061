package egress

import (
	"testing"
	"time"

	"github.com/iecdn/iecdn/manifest"
)

func TestNoRequestIsEverAcceptedTwice(t *testing.T) {
	start := time.Unix(1000, 0)
	once := newOnceOnly(start, 4)
	sent := func(i int) time.Time { return start.Add(time.Duration(i) * time.Millisecond) }
	if once.admit(manifest.ID{200}, sent(-1), start) || once.admit(manifest.ID{201}, start.Add(time.Hour), start) {
		t.Error("accepted a request from before the start, or from the future")
	}
	for i := 1; i < 50; i++ {
		if !once.admit(manifest.ID{byte(i)}, sent(i), sent(i)) {
			t.Errorf("refused the new request %d", i)
		}
		for old := 1; old <= i; old++ { // most of which the table has had to forget
			if once.admit(manifest.ID{byte(old)}, sent(old), sent(i)) {
				t.Fatalf("accepted request %d again", old)
			}
		}
	}
}
