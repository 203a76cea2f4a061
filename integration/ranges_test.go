package integration

import (
	"bytes"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/scene"
)

func TestSingleRanges(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		for _, size := range []int{1000, 3*C + 10} {
			body := scene.Bytes("any", size)
			origin.Handle("*", scene.Version("any", int64(size)))
			for i, c := range []struct {
				spec        string
				first, last int
			}{
				{"0-0", 0, 0}, {"500-", 500, size - 1}, {"-7", size - 7, size - 1}, {"-99999999", 0, size - 1},
				{"10-99999999999999999999999", 10, size - 1}, {fmt.Sprint(size/3-9, "-", size/3+9), size/3 - 9, size/3 + 9},
			} {
				for range 2 { // cold, then warm
					client.Get(fmt.Sprint("/", size, "/", i), "Range: bytes="+c.spec).
						Is(206).
						HasBody(body[c.first : c.last+1]).
						Has(fmt.Sprintf("Content-Range: bytes %d-%d/%d", c.first, c.last, size))
				}
			}
		}
	})
}

func TestRangePastTheEndLeavesTheObjectAlone(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/file", 2*C)
		for range 2 {
			client.Get("/file", span(2*C, 3*C)).Is(416).Has(fmt.Sprint("Content-Range: bytes */", 2*C))
			client.Get("/file").IsFile(2 * C)
		}
		client.Get("/file").Says("Cache-Status", "hit")
	})
}

func TestMalformedRangeIsIgnored(t *testing.T) {
	t.Parallel()
	everyShape(t, func(t *testing.T, on shape) {
		origin, net := on.simple(t)
		origin.Handle("*", scene.Version("any", 2*C))
		for i, value := range []string{"bytes=9-1", "bytes=a-b", "bytes=", "bytes=-", "pages=1-2", "0-5"} {
			for range 2 {
				net.Get(fmt.Sprint("/", i), "Range: "+value).Is(200).HasBody(scene.Bytes("any", 2*C))
			}
		}
	})
}

func TestSeveralRanges(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/file", 3*C)
		body := scene.Bytes("/file", 3*C)
		for range 2 {
			got := client.Get("/file", fmt.Sprintf("Range: bytes=0-9,%d-%d,-5", C-2, 2*C+2)).Is(206)
			kind, params, err := mime.ParseMediaType(got.Header.Get("Content-Type"))
			scene.Must(t, err)
			scene.Equal(t, "type", kind, "multipart/byteranges")
			parts := multipart.NewReader(bytes.NewReader(got.Data), params["boundary"])
			for _, want := range [][2]int{{0, 9}, {C - 2, 2*C + 2}, {3*C - 5, 3*C - 1}} {
				part, err := parts.NextPart()
				scene.Must(t, err)
				data, err := io.ReadAll(part)
				scene.Must(t, err)
				scene.Equal(
					t,
					"range",
					part.Header.Get("Content-Range"),
					fmt.Sprintf("bytes %d-%d/%d", want[0], want[1], 3*C),
				)
				scene.Equal(t, "right bytes", bytes.Equal(data, body[want[0]:want[1]+1]), true)
			}
			client.Get("/file").IsFile(3 * C)
		}
		client.Get("/file", "Range: bytes=0-,1-,2-").IsFile(3 * C)
		client.Get("/file", "Range: bytes="+strings.Repeat("1-2,", 100)+"5-6").IsFile(3 * C)
	})
}

func TestConditionsAreAnsweredFromTheManifest(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		const modified = "Wed, 01 Jan 2020 00:00:00 GMT"
		origin.File("/file", 100, "Last-Modified: "+modified)
		client.Get("/file", `If-None-Match: "/file"`).Is(304).Has(`ETag: "/file"`)
		client.Get("/file").IsFile(100)
		client.Get("/file", `If-None-Match: "x", W/"/file"`).Is(304)
		client.Get("/file", `If-None-Match: "x"`, "If-Modified-Since: "+modified).IsFile(100)
		client.Get("/file", "If-Modified-Since: "+modified).Is(304)
		client.Get("/file", "If-Modified-Since: Tue, 31 Dec 2019 00:00:00 GMT").IsFile(100)
		client.Get("/file", span(0, 0), `If-Range: "/file"`).Is(206)
		client.Get("/file", span(0, 0), "If-Range: "+modified).Is(206)
		client.Get("/file", span(0, 0), `If-Range: W/"/file"`).IsFile(100)
		client.Get("/file", span(0, 0), `If-Range: "old"`).IsFile(100)
		origin.WasAsked(1)
		client.Get("/file", `If-Match: "old"`).Is(412)
		client.Get("/file").IsFile(100)
	})
}

func TestHeadPullsNoBodyAndSpoilsNoGet(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/file", 3*C)
		headers := []string{
			fmt.Sprint("Content-Length: ", 3*C),
			`ETag: "/file"`,
			"Content-Type: application/octet-stream",
		}
		client.Do("HEAD", "/file").Is(200).Has(headers...)
		origin.SentAtMost(0)
		client.Get("/file").IsFile(3 * C)
		client.Do("HEAD", "/file").Is(200).Has(headers...).Says("Cache-Status", "hit")
		origin.WasAsked(2)
	})
}

func TestNotModifiedRefreshesHeadersAndKeepsChunks(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/file", 3*C, "Age: 700", "Edition: first")
		client.Get("/file").IsFile(3 * C).Has("Edition: first")
		origin.File("/file", 3*C, "Edition: second")
		client.Get("/file").IsFile(3*C).Has("Edition: second").Says("Cache-Status", "fwd=stale", "fwd-status=304")
		client.Get("/file").IsFile(3*C).Has("Edition: second").Says("Cache-Status", "hit")
		origin.WasAsked(2)
		origin.SentAtMost(3 * C)
	})
}

func TestRequestDirectives(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.File("/file", 10, "Age: 100")
		client.Get("/file", "Cache-Control: only-if-cached").Is(504)
		client.Get("/file").IsFile(10)
		client.Get("/file", "Cache-Control: only-if-cached").IsFile(10)
		client.Get("/file", "Cache-Control: max-age=300, min-fresh=300").IsFile(10)
		origin.WasAsked(1)
		for i, demand := range []string{"Cache-Control: no-cache", "Pragma: no-cache", "Cache-Control: max-age=50", "Cache-Control: min-fresh=550"} {
			client.Get("/file", demand).IsFile(10)
			origin.WasAsked(2 + i)
		}
		origin.SentAtMost(10)
	})
}

func TestStaleIsServedWhileItIsRevalidated(t *testing.T) {
	t.Parallel()
	everyFront(t, func(t *testing.T, origin *scene.Origin, client *scene.Client) {
		origin.Handle(
			"/news",
			scene.Text(200, "old", "Cache-Control: max-age=10, stale-while-revalidate=600", "Age: 20"),
		)
		client.Get("/news").HasText("old")
		answer := make(gate)
		origin.Handle("/news", func(w http.ResponseWriter, r *http.Request) {
			answer.wait(r)
			scene.Text(200, "new", "Cache-Control: max-age=600")(w, r)
		})
		client.Get("/news").HasText("old").Says("Cache-Status", "hit", "ttl=-")
		answer.open()
		scene.Eventually(t, "the new edition", func() bool { return string(client.Get("/news").Data) == "new" })
		origin.WasAsked(2)
	})
}
