package integration

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"

	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/scene"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

// model is every version that one object has had.
type model struct {
	mu       sync.Mutex
	versions [][]byte
	// purged versions, those below this number, must not be served any more.
	purged int
}

// The origin names each version in a header, so a response says which bytes it must have.
func (m *model) change(origin *scene.Origin, path string, rng *rand.Rand, quirk int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	number, size := len(m.versions), []int{100, 3 * C, 3 * C, 3 * C, 5*C + 17}[rng.IntN(5)]
	seed := fmt.Sprint(path, number)
	body := scene.Bytes(seed, size)
	m.versions = append(m.versions, body)
	edition := fmt.Sprint("Edition: ", number)
	origin.Handle(path, []http.HandlerFunc{
		scene.Version(seed, int64(size), edition),
		scene.Version(seed, int64(size), edition, "ETag:"),
		scene.Version(seed, int64(size), edition, `ETag: W/"`+seed+`"`),
		func(w http.ResponseWriter, _ *http.Request) { // no ranges, no length
			scene.Set(w, "Cache-Control: max-age=600", edition)
			scene.Send(w, body)
		},
	}[quirk])
}

// read checks one random request, and reports whether its response was complete.
func (m *model) read(t *testing.T, client *scene.Client, path string, rng *rand.Rand) bool {
	m.mu.Lock()
	oldest := m.purged
	m.mu.Unlock()
	first := rng.IntN(4 * C)
	header := []string{"Accept: */*", span(first, first+rng.IntN(2*C)), fmt.Sprintf("Range: bytes=%d-", first), fmt.Sprint("Range: bytes=-", first+1)}[rng.IntN(4)]
	got := client.Get(path, header)
	var number int
	if _, err := fmt.Sscan(got.Header.Get("Edition"), &number); err != nil || got.StatusCode == 416 {
		return got.StatusCode == 416
	}
	m.mu.Lock()
	want := m.versions[number]
	m.mu.Unlock()
	if part, total, ok := httpcache.ParseContentRange(got.Header.Get("Content-Range")); ok {
		scene.Equal(t, "total", total, int64(len(want)))
		scene.Equal(t, "range", part, httpcache.Resolve(httpcache.ParseRange(header[len("Range: "):]), total)[0])
		want = want[part.Start:part.End]
	}
	if number < oldest || !bytes.HasPrefix(want, got.Data) || got.Err == nil && len(got.Data) != len(want) {
		t.Errorf(
			"%s, %s: %d bytes are not those of edition %d, or that was purged (%d)",
			path,
			header,
			len(got.Data),
			number,
			oldest,
		)
	}
	return got.Err == nil
}

func TestEveryCompleteResponseIsOneVersion(t *testing.T) {
	t.Parallel()
	lengthy(t)
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			origin := scene.NewOrigin(t)
			net := scene.NewNetwork(t, origin.URL, "paris - west - egress, lyon - east - west", overTLS)
			clients := []*scene.Client{net.Client, net.At("lyon"), net.Edge("edge", []string{"paris", "lyon"})}
			const path, readers, steps = "/object", 3, 120
			m := new(model)
			rng := rand.New(rand.NewPCG(seed, 0))
			quirk := int(seed % 4)
			m.change(origin, path, rng, quirk)

			complete := make([]int, readers)
			for range steps {
				scene.Together(readers+1, func(i int) {
					if i == readers {
						m.disturb(net, origin, path, rng, quirk)
					} else if own := rand.New(rand.NewPCG(seed, uint64(complete[i]*readers+i))); m.read(t, clients[own.IntN(3)], path, own) {
						complete[i]++
					}
				})
			}
			if total := complete[0] + complete[1] + complete[2]; total < readers*steps*85/100 {
				t.Errorf("only %d of %d responses were complete", total, readers*steps)
			}
		})
	}
}

// disturb evicts a chunk, changes the object, or changes and purges it.
func (m *model) disturb(net *scene.Network, origin *scene.Origin, path string, rng *rand.Rand, quirk int) {
	switch n := rng.IntN(20); {
	case n < 2:
		m.change(origin, path, rng, quirk)
		if n == 0 {
			net.Purge(purge.Hard, purge.URL, scene.Host+path)
			m.mu.Lock()
			m.purged = len(m.versions) - 1
			m.mu.Unlock()
		}
	default:
		for _, holder := range []string{"egress", "edge"} {
			if o := net.Nodes[holder].Catalog.Get(manifest.URLID("http://" + scene.Host + path)); o != nil {
				net.Evict(o.ChunkID(rng.Int64N(6)))
			}
		}
	}
}
