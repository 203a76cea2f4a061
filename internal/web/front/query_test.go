package front

import (
	"testing"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
)

func TestNextQuery(t *testing.T) {
	first, other := manifest.URLID("first"), manifest.URLID("other")
	query := func(id manifest.ID, reach message.Reach, company message.Company) message.Query {
		return message.Query{ID: id, Reach: reach, Company: company}
	}
	plain := query(first, message.AnyCopy, message.Collapsing)
	refresh := query(first, message.PastRouters, message.Collapsing)
	own := query(first, message.PastRouters, message.Alone)
	direct := query(first, message.PastRouters, message.Direct)
	newer := message.Query{ID: first, Reach: message.NewerCopy, Outdated: new(manifest.Manifest)}
	for name, c := range map[string]struct {
		last message.Query
		why  setback
		asks int
		want message.Query
	}{
		"an expired copy":       {plain, setback{kind: outdated}, 1, refresh},
		"another variant":       {plain, setback{otherVariant, other}, 1, query(other, message.AnyCopy, message.Collapsing)},
		"a wrong one by name":   {plain, setback{otherVariant, first}, 2, refresh},
		"a private fetch":       {plain, setback{kind: wasPrivate}, 1, query(first, message.AnyCopy, message.Alone)},
		"a fetch for one":       {plain, setback{kind: goodOnce}, 1, own},
		"no newer copy twice":   {newer, setback{kind: wasPrivate}, 1, own},
		"the last tries":        {plain, setback{kind: outdated}, maxAsks - 2, own},
		"direct stays that way": {direct, setback{kind: wasPrivate}, 1, direct},
	} {
		if got := nextQuery(c.last, c.why, c.asks); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
