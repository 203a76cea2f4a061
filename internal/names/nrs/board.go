package nrs

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/manifest"
)

// Notices are soft state: whoever has posted one does so again.
const (
	maxKeep    = time.Hour
	maxNotices = 8192
)

// board keeps notices in this process's memory.
type board struct {
	boardMu sync.Mutex
	notices map[manifest.ID]posted
}

type posted struct {
	content []byte
	expires time.Time
}

// Post implements Names.
func (b *board) Post(_ context.Context, notice nrswire.Notice) ([]byte, error) {
	b.boardMu.Lock()
	defer b.boardMu.Unlock()
	now := time.Now()
	if len(b.notices) == maxNotices {
		maps.DeleteFunc(b.notices, func(_ manifest.ID, p posted) bool { return now.After(p.expires) })
	}
	earlier, known := b.notices[notice.Topic]
	if now.After(earlier.expires) {
		earlier.content = nil
	}
	switch {
	case len(notice.Content) == 0 || earlier.content != nil && !notice.Replaces:
		return earlier.content, nil
	case !known && len(b.notices) == maxNotices:
		return nil, fmt.Errorf("the board holds %d notices already", maxNotices)
	}
	b.notices[notice.Topic] = posted{notice.Content, now.Add(notice.Keep)}
	return notice.Content, nil
}

// Post implements Names.
func (r *Redis) Post(ctx context.Context, notice nrswire.Notice) ([]byte, error) {
	key := noticePrefix + string(notice.Topic[:])
	commands := 2
	if len(notice.Content) == 0 {
		commands = 1
	}
	results, err := r.do(ctx, commands, func(b valkey.Builder, i int) valkey.Completed {
		switch {
		case i == commands-1:
			return b.Get().Key(key).Build()
		case notice.Replaces:
			return b.Set().Key(key).Value(string(notice.Content)).Px(notice.Keep).Build()
		}
		return b.Set().Key(key).Value(string(notice.Content)).Nx().Px(notice.Keep).Build()
	})
	if err != nil {
		return nil, err
	}
	content, _ := results[commands-1].AsBytes() // there may be none
	return content, nil
}
