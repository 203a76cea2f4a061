package model

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/scene"
)

// promise is one that the docs make.
type promise string

const (
	faithful promise = "each response is the origin's for that client, or a failure that he can see"
	current  promise = "no response is older than a purge or a write"
	bounded  promise = "each request ends in bounded time, after a bounded number of requests to the origin"
	once     promise = "while there is room, a fresh object leaves the origin once"
	standsIn promise = "every node serves a stale copy that may stand in"
	together promise = "no feature turns another off"
	rests    promise = "at rest, memory and goroutines are back, purges work, and the status is quiet"
	serves   promise = "while nothing is wrong, no request fails"
)

// patience bounds a request, and each wait for the network.
const patience = 25 * time.Second

// breach is a broken promise.
type breach struct {
	promise promise
	step    int
	detail  string
}

// world is a story as it is being played.
type world struct {
	*network
	t      *testing.T
	site   site
	origin *origin

	mu       sync.Mutex
	step     int
	breaches []breach
	// oldest is, by page, the first edition that may still be served.
	oldest map[string]int
	// changed pages have had an edition that no purge has followed, so a refill may find other bytes.
	changed map[string]bool
	// held has, by page, the objects that the caches must still have.
	held map[string][]string
	// allowance is how many requests the origin may have had by now.
	allowance int
	// troubled says that the origin or a node is, and had that the origin has been.
	troubled, had bool
}

func (w *world) broke(p promise, format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.breaches = append(w.breaches, breach{p, w.step, fmt.Sprintf(format, args...)})
}

func (w *world) locked(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

// owed is what the origin gives a visitor, at the end of its redirects.
type owed struct {
	status                        int
	representation, location, who string
}

func owedTo(v visit, edition int) owed {
	o := owed{status: 200, representation: fmt.Sprint(v.Page.Name, "-", edition, v.Plan)}
	switch kind := v.Page.Kind; {
	case kind == negotiated:
		o.representation += v.Accept
	case kind == personal:
		o.representation, o.who = o.representation+v.Cookie, v.Cookie
	case kind == members && v.Cookie == "":
		return owed{status: 403}
	case kind == members:
		o.who = v.Cookie
	case kind == moved:
		return owed{status: 301, location: "http://new.test/?" + v.Query}
	case kind == linked:
		o.who = v.Query
	}
	return o
}

func (w *world) has(r rule, v visit) bool { return w.site.has(r, v.Page.Folder) }

// seen returns a visit as the origin sees it.
func (w *world) seen(v visit) visit {
	if w.has(dropsCookies, v) {
		v.Cookie = ""
	}
	if !w.has(tellsOrigin, v) {
		v.Plan = ""
	}
	return v
}

// allowed returns what a visitor may get. A site that ignores his query may answer as if he had none.
func (w *world) allowed(v visit, edition int) []owed {
	v = w.seen(v)
	all := []owed{owedTo(v, edition)}
	if w.has(ignoresQuery, v) {
		v.Query = ""
		all = append(all, owedTo(v, edition))
	}
	return all
}

func (w *world) refuses(v visit) bool { return w.has(refusesOthers, v) && v.Plan != "gold" }

// cached reports whether the caches keep what a visit brings, and answer it without the origin's leave.
func (w *world) cached(v visit) bool {
	passes := w.has(authorizes, v) || w.has(bypasses, v) || w.has(bypassesLogin, v) && v.Cookie != ""
	return !passes && !w.refuses(v) && !w.shape.Tight
}

// object names what a visit shares with others for long, or is empty.
func (w *world) object(v visit) string {
	lasting := strings.Contains(v.Page.Says, "max-age=600") && (v.Page.Kind == common || v.Page.Kind == negotiated)
	if !lasting || !w.cached(v) || v.Header == "Cache-Control: no-cache" || v.Header == "Accept-Encoding: gzip" {
		return ""
	}
	parts := []string{v.Page.Name, v.Plan}
	for part, counts := range map[string]bool{
		"www":                          v.Host == "www.site.test" && !w.has(ignoresHost, v),
		strings.Trim(v.Query, "="):     !w.has(ignoresQuery, v),
		"accept-" + v.Accept:           v.Page.Kind == negotiated,
		"cookie-" + v.Cookie + "-only": w.has(keysCookie, v),
	} {
		if counts && part != "" {
			parts = append(parts, part)
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, "+")
}

// reply is what a client has seen.
type reply struct {
	*http.Response
	body []byte
	err  error
}

// ask sends a visit's request, and reads as much as its client would.
func (w *world) ask(v visit) (r reply) {
	target := v.Page.Folder + v.Page.Name
	query := []string{v.Query}
	if w.has(signed, v) {
		digest := md5.Sum([]byte(target + " secret"))
		query = append(query, "md5="+base64.RawURLEncoding.EncodeToString(digest[:]))
	}
	target = strings.TrimSuffix(target+"?"+strings.Trim(strings.Join(query, "&"), "&"), "?")
	lines := []string{"Host: " + v.Host, "Cookie:" + v.Cookie, "Accept: " + v.Accept, "X-Plan:" + v.Plan}
	if w.has(needsToken, v) {
		lines = append(lines, "X-Token: "+token())
	}
	// An object that may have grown is revalidated for a range past its end.
	if first, _, isRange := rangeOf(v.Header, v.Page.Size); !isRange || first < v.Page.Size {
		lines = append(lines, "X-Object:"+w.object(v))
	}
	if v.Header != "" {
		tag := tagOf(w.allowed(v, w.origin.edition(v.Page, 0))[0].representation)
		lines = append(lines, strings.Replace(v.Header, "current", tag, 1))
	}
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	defer cancel()
	r.Response, r.err = w.front(v.Front).client.Try(ctx, v.Method, target, nil, lines...) //nolint:bodyclose // below
	if r.err != nil {
		r.Response = new(http.Response)
		return r
	}
	defer r.Body.Close()
	var body io.Reader = r.Body
	if r.Header.Get("Content-Encoding") == "gzip" && v.Method == "GET" && r.StatusCode == 200 {
		if body, r.err = gzip.NewReader(body); r.err != nil {
			return r
		}
	}
	if v.Stalls {
		time.Sleep(400 * time.Millisecond)
	}
	if v.LeavesAfter > 0 {
		body = io.LimitReader(body, int64(v.LeavesAfter))
	}
	r.body, r.err = io.ReadAll(body)
	return r
}

func token() string {
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(`{"exp":4102444800}`))
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(signed))
	return signed + "." + encode(mac.Sum(nil))
}

// rangeOf returns the bytes that a header asks for, up to but without end.
func rangeOf(header string, size int) (first, end int, ok bool) {
	spec, ok := strings.CutPrefix(header, "Range: bytes=")
	from, to, _ := strings.Cut(spec, "-")
	first, _ = strconv.Atoi(from)
	last, _ := strconv.Atoi(to)
	switch {
	case from == "":
		return max(0, size-last), size, ok
	case to == "":
		return first, size, ok
	}
	return first, min(size, last+1), ok
}

// visit plays one, and holds its response to the promises. It returns the edition, or -1 after a failure.
func (w *world) visit(v visit) int {
	if w.has(bucket, v) { // it takes no query
		v.Query = ""
	}
	w.origin.add(v.Page)
	var oldest int
	w.locked(func() {
		oldest = w.oldest[v.Page.Name]
		w.allowance += 8 + 3*v.Page.Size/w.chunkSize()
	})
	r := w.ask(v)
	said := fmt.Sprint(
		r.StatusCode,
		" ",
		r.Header.Values("Cache-Status"),
		r.Header.Values("Proxy-Status"),
		" ",
		r.Header.Get("Iecdn-Request-Id"),
		" from ",
		w.front(v.Front).name,
	)
	if errors.Is(r.err, context.DeadlineExceeded) {
		w.broke(bounded, "no end in %s, after %d bytes (%s) for %s", patience, len(r.body), said, v)
		return -1
	}
	failed := r.err != nil || r.StatusCode >= 500 || r.StatusCode == 429
	var excused bool
	w.locked(func() { excused = w.troubled || w.changed[v.Page.Name] })
	if failed && !excused {
		w.broke(serves, "%s, %v after %d bytes for %s", said, r.err, len(r.body), v)
	}
	if r.StatusCode == 0 || r.StatusCode >= 500 || r.StatusCode == 429 {
		return -1
	}
	edition, err := w.judge(v, r)
	if err != nil {
		w.broke(faithful, "%v (%s) for %s", err, said, v)
	} else if edition >= 0 && edition < oldest {
		w.broke(current, "edition %d, though %d is the oldest left (%s) for %s", edition, oldest, said, v)
	}
	if failed {
		return -1
	}
	isWhole := r.StatusCode == 200 && v.Method == "GET" && v.LeavesAfter == 0
	if object := w.object(v); isWhole && object != "" && !excused {
		w.locked(func() { w.held[v.Page.Name] = append(w.held[v.Page.Name], object) })
	}
	return edition
}

// judge returns the edition of a response, or -1 if that has none, and what is wrong with it.
func (w *world) judge(v visit, r reply) (int, error) {
	if told := r.Header.Get("X-Plan"); w.has(tellsClient, v) && told != v.Plan {
		return -1, fmt.Errorf("he was told the plan %q", told)
	}
	first, end, isRange := rangeOf(v.Header, v.Page.Size)
	switch {
	case w.refuses(v) != (r.StatusCode == 402):
		return -1, errors.New("the route's answer is for others")
	case r.StatusCode == 402 || r.StatusCode == 416 && isRange && first >= end:
		return -1, nil
	case r.StatusCode == 304 && v.Header == "If-None-Match: current":
		return -1, nil
	}
	edition, err := strconv.Atoi(r.Header.Get("Edition"))
	if err != nil || edition > w.origin.edition(v.Page, 0) {
		return -1, errors.New("the origin has sent no such response")
	}
	got := owed{status: r.StatusCode, location: r.Header.Get("Location"), who: r.Header.Get("X-Who")}
	if got.status == 206 && isRange {
		got.status = 200
	}
	allowed := w.allowed(v, edition)
	got.representation = allowed[0].representation
	if !slices.Contains(allowed, got) {
		return -1, fmt.Errorf("%+v is not among %+v", got, allowed)
	}
	if got.status != 200 || v.Method == "HEAD" {
		return edition, nil
	}
	want := w.origin.body(v.Page, got.representation)
	if r.StatusCode == 206 {
		if stated := r.Header.Get("Content-Range"); stated != fmt.Sprintf("bytes %d-%d/%d", first, end-1, len(want)) {
			return -1, fmt.Errorf("the range is %q", stated)
		}
		want = want[first:end]
	}
	if v.LeavesAfter > 0 {
		want = want[:min(len(want), v.LeavesAfter)]
	}
	if !bytes.HasPrefix(want, r.body) || r.err == nil && len(r.body) != len(want) {
		return -1, fmt.Errorf("its %d bytes are not the %d of edition %d", len(r.body), len(want), edition)
	}
	return edition, nil
}

// play plays one step, and holds what the origin has been asked meanwhile to the promises.
func (w *world) play(s step) {
	before := len(w.origin.requests())
	var held []string
	for _, objects := range w.held {
		held = append(held, objects...)
	}
	w.allowance = 0
	s.play(w)
	requests := w.origin.requests()[before:]
	if len(requests) > w.allowance+segments {
		w.broke(bounded, "the origin had %d requests, where %d would do", len(requests), w.allowance)
	}
	for _, r := range requests {
		if slices.Contains(held, r.object) && slices.Contains(w.held[r.name], r.object) && !r.guessed {
			w.broke(once, "the origin was asked for %s again: %s", r.object, r.header)
		}
	}
}

// forget lifts the promise that the caches hold anything, after they may have lost it.
func (w *world) forget() { w.locked(func() { clear(w.held) }) }

// rest checks what must hold when the clients have gone.
func (w *world) rest() {
	if !w.purge(0, `{"tags": ["all"]}`) {
		w.broke(rests, "a purge fails")
	}
	for _, n := range w.nodes {
		n.client.Transport.(*http.Transport).CloseIdleConnections() //nolint:forcetypeassert // as scene makes it
	}
	var unrest string
	if !within(patience, func() bool { unrest = w.unrest(); return unrest == "" }) {
		w.broke(rests, "%s", unrest)
	}
}

func (w *world) unrest() string {
	for _, n := range w.nodes {
		m := n.metrics()
		// What was fetched ahead in vain may wait for a minute.
		if held := m["iecdn_response_memory_bytes"]; held < 0 || held > 0 && !w.fetchedAhead(n) {
			return fmt.Sprintf("%s holds %.0f bytes for responses", n.name, held)
		}
		if m["iecdn_interests_in_progress"]+m["iecdn_prefetch_guesses"] > 0 {
			return n.name + " still has interests or guesses in progress"
		}
		slack := 20 + 60*float64(w.joined()) // for the pools of added routes, and the links to a new node
		if m["go_goroutines"] > n.goroutines+slack {
			return fmt.Sprintf("%s has %.0f goroutines, and had %.0f", n.name, m["go_goroutines"], n.goroutines)
		}
	}
	problems := slices.DeleteFunc(w.problems(), func(problem string) bool {
		// The status remembers errors for a while, and a failed origin until that is asked again.
		return strings.Contains(problem, "now answers") || w.had && strings.Contains(problem, "the origin")
	})
	return strings.Join(problems, " ")
}

func (w *world) joined() int { return len(w.withRole("node")) - w.shape.Nodes }

func (w *world) fetchedAhead(n *node) bool { return n.metrics()["iecdn_prefetch_bytes_total"] > 0 }

func (w *world) chunkSize() int {
	return map[string]int{"128KiB": 128 * scene.KiB, "512KiB": 512 * scene.KiB, "": 256 * scene.KiB}[w.shape.ChunkSize]
}

// within waits for a state that no event announces, and reports whether it came.
func within(limit time.Duration, reached func() bool) bool {
	for began := time.Now(); !reached(); time.Sleep(50 * time.Millisecond) {
		if time.Since(began) > limit {
			return false
		}
	}
	return true
}
