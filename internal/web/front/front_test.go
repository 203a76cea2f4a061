package front

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/internal/web/message"
)

func TestObjectIsFreshThenServedWhileRevalidatedThenStale(t *testing.T) {
	play(t, 100, fields("Cache-Control: max-age=60, stale-while-revalidate=30", `ETag: "a"`), func(s *stage) {
		equal(s, "at first", s.get().Forward, URIMiss)
		time.Sleep(59 * time.Second)
		equal(s, "its age", s.get().header.Get("Age"), "59")
		time.Sleep(2 * time.Second)
		equal(s, "just expired", s.get().Forward, Hit)
		synctest.Wait()
		equal(s, "queries, with that in the background", len(s.queries), 2)
		time.Sleep(91 * time.Second)
		equal(s, "long expired", s.get().Forward, Stale)
		equal(
			s,
			"the query carries the stale copy",
			s.queries[2].Stale != nil && s.queries[2].Reach != message.AnyCopy,
			true,
		)
		equal(s, "on demand", s.get("Cache-Control: no-cache").Forward, ByRequest)
	})
}

func TestStaleCopyStandsInForAnHour(t *testing.T) {
	play(t, 100, fields("Cache-Control: max-age=1"), func(s *stage) {
		s.get()
		s.manifestErr = message.Fail(502, message.DestinationDown, "down")
		time.Sleep(59 * time.Minute)
		equal(s, "within the hour", s.get().Reason, httpcache.ByOriginFailed)
		time.Sleep(2 * time.Minute)
		failed := s.get()
		equal(s, "after it", failed.Status, 502)
		equal(s, "the cause", failed.header.Get("Proxy-Status"), `iecdn; error=destination_unavailable; details="down"`)
	})
}

func TestConcurrentMissesShareOneQueryAndOnePullOfEachChunk(t *testing.T) {
	play(t, 5*testChunk, fields("Cache-Control: max-age=60", `ETag: "a"`), func(s *stage) {
		s.delay = time.Second
		var clients sync.WaitGroup
		for range 20 {
			clients.Go(func() { equal(s, "body", s.get().String(), string(s.body)) })
		}
		clients.Wait()
		equal(s, "queries and pulls", [2]int{len(s.queries), s.pulls}, [2]int{1, 5})
	})
}

func TestAnyRangesGetTheirBytes(t *testing.T) {
	for _, size := range []int{1000, 3*testChunk + 17} {
		play(t, size, fields("Cache-Control: max-age=60", `ETag: "a"`), func(s *stage) {
			random := rand.New(rand.NewPCG(1, uint64(size)))
			for range 100 {
				first := random.IntN(size - 20)
				last := first + random.IntN(size)
				got := s.get(fmt.Sprintf("Range: bytes=%d-%d", first, last))
				equal(s, "one range", got.String(), string(s.body[first:min(last+1, size)]))
				got = s.get(fmt.Sprintf("Range: bytes=-10,%d-%d", first, first+9))
				both := strings.Contains(got.String(), string(s.body[size-10:])) &&
					strings.Contains(got.String(), string(s.body[first:first+10]))
				equal(s, "two ranges", both, true)
			}
			equal(s, "past the end", s.get(fmt.Sprintf("Range: bytes=%d-", size)).Status, 416)
			equal(s, "unchanged", s.get(`If-None-Match: "a"`).Status, 304)
			equal(s, "a failed precondition", s.get(`If-Match: "b"`).Reason, httpcache.ByCondition)
		})
	}
}

func TestLostChunksAreRescuedOrTheResponseBreaks(t *testing.T) {
	for cause, aborted := range map[error]bool{message.Fail(502, message.ResponseIncomplete, "lost"): false, message.ErrChanged: true} {
		play(t, 3*testChunk, fields("Cache-Control: max-age=60", `ETag: "a"`), func(s *stage) {
			s.pullErr = cause
			got := s.get()
			equal(s, "aborted", got.Aborted, aborted)
			equal(s, "whole", got.String() == string(s.body), !aborted)
		})
	}
}

func TestSlowClientGivesUpItsReadAheadWhenMemoryIsShort(t *testing.T) {
	play(t, 20*testChunk, fields("Cache-Control: max-age=60", `ETag: "a"`), func(s *stage) {
		s.gateway.Budget = 4 * testChunk
		slow := &reply{pause: time.Second}
		done := make(chan *reply)
		go func() { done <- s.serve(slow, "GET") }()
		time.Sleep(2 * slowAfter)
		equal(s, "bytes held", s.gateway.held.Total() <= testChunk, true)
		equal(s, "body", (<-done).String(), string(s.body))
		equal(s, "bytes held afterwards", s.gateway.held.Total(), 0)
	})
}

func TestUnsafeRequestInvalidates(t *testing.T) {
	play(t, 100, fields("Cache-Control: max-age=60"), func(s *stage) {
		s.get()
		time.Sleep(time.Second)
		equal(s, "the POST", s.serve(new(reply), "POST").Forward, ByMethod)
		time.Sleep(time.Second)
		equal(s, "the next GET", s.get().Forward, URIMiss)
	})
}

func TestOnlyTrustedEdgesNameTheHostAndScheme(t *testing.T) {
	play(t, 100, fields("Cache-Control: max-age=60"), func(s *stage) {
		claim := []string{"Forwarded: proto=https;host=b.test", "X-Forwarded-For: 198.51.100.1"}
		s.get(claim...)
		s.gateway.Configure(Settings{Trusted: []units.Network{{Prefix: netip.MustParsePrefix("192.0.2.0/24")}}})
		s.get(claim...)
		equal(s, "URLs", s.queries[0].URL+" "+s.queries[1].URL, "http://a.test/f https://b.test/f")
		equal(s, "clients", s.queries[1].Request.Header.Get("X-Forwarded-For"), "198.51.100.1, 192.0.2.1")
		equal(s, "a loop", s.get("CDN-Loop: other, iecdn").Status, 508)
	})
}

func TestLoginTakesItsConnectionPastTheCache(t *testing.T) {
	play(t, 100, fields("Cache-Control: max-age=60"), func(s *stage) {
		s.get("Authorization: NTLM abc")
		equal(s, "a later request", s.get().Reason, httpcache.ByLogin)
		s.gateway.Logout(&s.connection)
		synctest.Wait()
		equal(s, "queries, exchanges and logouts", [3]int{len(s.queries), s.exchanges, s.logouts}, [3]int{0, 2, 1})
	})
}
