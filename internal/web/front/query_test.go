package front

import (
	"testing"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

func TestNextQuery(t *testing.T) {
	first, other := manifest.URLID("first"), manifest.URLID("other")
	query := func(id manifest.ID, reach message.Reach, collapse message.Collapse) message.Query {
		return message.Query{ID: id, Reach: reach, Collapse: collapse}
	}
	plain := query(first, message.AnyCopy, message.MayCollapse)
	refresh := query(first, message.PastRouters, message.MayCollapse)
	own := query(first, message.PastRouters, message.Alone)
	direct := query(first, message.PastRouters, message.Direct)
	newer := message.Query{ID: first, Reach: message.NewerCopy, Outdated: new(manifest.Manifest)}
	for name, c := range map[string]struct {
		last message.Query
		why  rejection
		asks int
		want message.Query
	}{
		"an expired copy":       {plain, rejection{kind: outdated}, 1, refresh},
		"another variant":       {plain, rejection{otherVariant, other}, 1, query(other, message.AnyCopy, message.MayCollapse)},
		"a wrong one by name":   {plain, rejection{otherVariant, first}, 2, refresh},
		"a private fetch":       {plain, rejection{kind: wasPrivate}, 1, query(first, message.AnyCopy, message.Alone)},
		"a fetch for one":       {plain, rejection{kind: goodOnce}, 1, own},
		"no newer copy twice":   {newer, rejection{kind: wasPrivate}, 1, own},
		"the last tries":        {plain, rejection{kind: outdated}, maxAsks - 2, own},
		"direct stays that way": {direct, rejection{kind: wasPrivate}, 1, direct},
	} {
		if got := nextQuery(c.last, c.why, c.asks); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
