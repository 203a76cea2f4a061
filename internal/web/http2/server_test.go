package http2

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	wire "golang.org/x/net/http2"

	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/message"
)

func TestBodiesOfAllSizesShareAConnection(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{})
	client := s.client(t)
	var wg sync.WaitGroup
	for seed := range uint64(48) {
		random := rand.New(rand.NewPCG(seed, 0))
		size := 1 + random.IntN(1<<random.IntN(23))
		word := []string{"sized", "stream", "echo", "echo", "broken"}[seed%5]
		var upload io.Reader
		switch seed % 5 {
		case 2:
			upload = bytes.NewReader(madeUp(size))
		case 3:
			upload = io.NopCloser(bytes.NewReader(madeUp(size))) // of unknown length
		}
		wg.Go(func() {
			var got []byte
			resp, err := client.Post(fmt.Sprintf("https://%s/%s/%d", s.Addr(), word, size), "", upload)
			if err == nil {
				defer resp.Body.Close()
				got, err = io.ReadAll(resp.Body)
			}
			if whole := err == nil && resp.ProtoMajor == 2 &&
				bytes.Equal(got, madeUp(size)); whole == (word == "broken") {
				t.Errorf("seed %d: %d of %d bytes of %s came, and then %v", seed, len(got), size, word, err)
			}
		})
	}
	wg.Wait()
}

func TestHeadersReachTheOriginAsHTTP1WouldSendThem(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{})
	req, err := http.NewRequestWithContext(t.Context(), "POST", "https://"+s.Addr()+"/headers/1", nil)
	must(t, err)
	long := strings.Repeat("~", 3*frameSize)
	req.Header = http.Header{"Cookie": {"a=1; b=2"}, "X-Long": {long}, "Te": {"trailers"}} // the client splits cookies
	resp, err := s.client(t).Do(req)
	must(t, err)
	defer resp.Body.Close()
	got := resp.Header["Got"]
	if !slices.Contains(got, "Cookie=a=1; b=2") || !slices.Contains(got, "X-Long="+long) ||
		slices.Contains(got, "Te=trailers") {
		t.Errorf("the origin got %.80q", got)
	}
	r := s.dial(t)
	r.post(1, false, "/headers/1", "expect 100-continue")
	if seen := r.until("1 reset NO_ERROR"); !strings.Contains(seen, "1 status 100\n1 status 103\n1 status 200\n1 end") {
		t.Errorf("an upload that was answered early saw:\n%s", seen)
	}
	must(t, r.WriteData(1, false, []byte("on its way")))
	r.headers(1, true, "a-trailer too")
	if seen := r.settle(); seen != "PING\n" {
		t.Errorf("frames that crossed the reset were answered with:\n%s", seen)
	}
}

func TestMalformedRequestsEndTheirStreamAlone(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{})
	r := s.dial(t)
	const malformed = "reset PROTOCOL_ERROR"
	id := uint32(1)
	expect := func(want string, send func()) {
		t.Helper()
		send()
		r.until(fmt.Sprint(id, " ", want))
		id += 2
	}
	for _, line := range []string{
		"connection close", "transfer-encoding chunked", "te gzip", "upgrade h2c", "Upper case", "a:b c",
		"x a\r\nsmuggled: 1", "content-length 1", "content-length -1", "content-length +0", ":path /twice", ":protocol x",
	} {
		expect(malformed, func() { r.post(id, true, "/sized/1", line) })
	}
	expect(malformed, func() { r.post(id, false, "/echo", "content-length 1", "content-length 2") })
	expect(malformed, func() { r.post(id, true, "https://other.test/") })
	expect(malformed, func() { r.headers(id, true, ":method GET /a HTTP/1.1", ":scheme https", ":path /") })
	expect(malformed, func() { r.headers(id, true, ":method GET", ":path /") })
	for _, pieces := range [][]string{{"abc"}, {"abcde"}, {"abcd", "e"}} {
		expect(malformed, func() {
			r.post(id, false, "/echo", "content-length 4")
			for i, piece := range pieces {
				r.settle()
				must(t, r.WriteData(id, i+1 == len(pieces), []byte(piece)))
			}
		})
	}
	expect("status 400", func() { r.post(id, true, "/a b") })
	expect("status 405", func() { r.headers(id, true, ":method CONNECT", ":authority other.test:443") })
	expect("status 414", func() { r.post(id, true, "/"+strings.Repeat("a", message.MaxTarget)) })
	expect("status 431", func() { r.post(id, true, "/", "x "+strings.Repeat("a", message.MaxHeader)) })
	expect("end", func() {
		r.post(id, false, "/echo", "content-length 2")
		must(t, r.WriteDataPadded(id, false, []byte("ok"), make([]byte, 9)))
		r.headers(id, true, "a-trailer dropped")
	})
	if got := s.uploads.Load(); got != 1 {
		t.Errorf("the origin took %d uploads for whole", got)
	}
}

func TestFaultsOfTheConnectionEndIt(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{})
	t.Cleanup(func() { close(s.release) })
	for want, faults := range map[string][]func(r *raw){
		"0 PROTOCOL_ERROR": {
			func(r *raw) { r.post(2, true, "/") },
			func(r *raw) { _ = r.WriteData(1, true, nil) },
			func(r *raw) { _ = r.WriteRSTStream(1, wire.ErrCodeCancel) },
			func(r *raw) { _ = r.WriteWindowUpdate(1, 1) },
			func(r *raw) { _ = r.WriteSettings(wire.Setting{ID: wire.SettingMaxFrameSize, Val: 1}) },
			func(r *raw) {
				_ = r.WriteRawFrame(wire.FrameHeaders, wire.FlagHeadersPadded|wire.FlagHeadersEndHeaders, 1, []byte{9, 0})
			},
			func(r *raw) {
				r.post(1, true, "/", slices.Repeat([]string{"x " + strings.Repeat("~", frameSize)}, 30)...)
			},
		},
		"3 PROTOCOL_ERROR":     {func(r *raw) { r.post(3, true, "/hold"); r.post(1, true, "/") }},
		"0 FLOW_CONTROL_ERROR": {func(r *raw) { _ = r.WriteWindowUpdate(0, maxWindow) }},
		"0 FRAME_SIZE_ERROR":   {func(r *raw) { _ = r.WriteData(1, false, make([]byte, frameSize+1)) }},
		"0 COMPRESSION_ERROR":  {func(r *raw) { _ = r.WriteRawFrame(wire.FrameHeaders, wire.FlagHeadersEndHeaders, 1, []byte{0xfe}) }},
		"1 FLOW_CONTROL_ERROR": {func(r *raw) {
			r.post(1, false, "/hold")
			for range firstWindow/frameSize + 1 {
				_ = r.WriteData(1, false, make([]byte, frameSize))
			}
		}},
	} {
		for _, fault := range faults {
			r := s.dial(t)
			fault(r)
			r.until("leave after " + want)
			r.until("closed")
		}
	}
}

func TestAStreamWithoutWindowHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	r := serve(t, http1.Options{}).dial(t, wire.Setting{ID: wire.SettingInitialWindowSize, Val: 10})
	r.post(1, true, "/sized/1000")
	r.until("1 data 10")
	r.post(3, true, "/sized/10")
	if seen := r.until("3 end") + r.settle(); strings.Contains(seen, "1 data") {
		t.Errorf("a window was overrun:\n%s", seen)
	}
	must(t, r.WriteSettings(wire.Setting{ID: wire.SettingInitialWindowSize, Val: 5}))
	must(t, r.WriteWindowUpdate(1, 12))
	r.until("1 data 7")
	must(t, r.WriteSettings(wire.Setting{ID: wire.SettingInitialWindowSize, Val: maxWindow / 2}))
	r.until("1 end")

	r.post(5, true, "/sized/100000")
	r.until(fmt.Sprint("5 data ", (firstWindow-1010)%frameSize))
	must(t, r.WriteWindowUpdate(0, 100000))
	r.until("5 end")
}

func TestRequestsAreBoundedAlsoWhenTheyAreReset(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{})
	open, resetting := s.dial(t), s.dial(t)
	for i := range uint32(maxStreams + 1) {
		open.post(2*i+1, true, "/hold/1")
	}
	open.until(fmt.Sprint(2*maxStreams+1, " reset REFUSED_STREAM"))
	for i := range uint32(2 * maxRunning) {
		resetting.post(2*i+1, true, "/hold/1")
		must(t, resetting.WriteRSTStream(2*i+1, wire.ErrCodeCancel))
	}
	if refused := strings.Count(resetting.settle(), "REFUSED_STREAM"); refused != maxRunning {
		t.Errorf("%d requests were refused", refused)
	}
	close(s.release)
	open.until("1 end")
}

func TestClientThatNeverReadsIsCutOff(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{Timeouts: http1.Timeouts{Stall: 200 * time.Millisecond}})
	r := s.dial(t)
	var pings bytes.Buffer
	for writer := wire.NewFramer(&pings, nil); pings.Len() < maxUnread; {
		must(t, writer.WritePing(false, [8]byte{}))
	}
	var err error
	for err == nil {
		_, err = r.conn.Write(pings.Bytes())
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the server went on")
	}
}

func TestEveryWaitForAClientEnds(t *testing.T) {
	t.Parallel()
	brief := 200 * time.Millisecond
	idle := serve(t, http1.Options{Timeouts: http1.Timeouts{Idle: brief}}).dial(t)
	idle.until("leave after 0 NO_ERROR")
	idle.until("closed")

	s := serve(t, http1.Options{Timeouts: http1.Timeouts{Stall: brief, Idle: time.Hour}})
	r := s.dial(t, wire.Setting{ID: wire.SettingInitialWindowSize, Val: 1000})
	r.post(1, true, "/sized/1001")
	r.until("1 reset INTERNAL_ERROR")
	r.post(3, false, "/echo")
	r.until("3 status 400")
	r = s.dial(t, wire.Setting{ID: wire.SettingInitialWindowSize, Val: maxWindow})
	r.post(1, true, "/sized/100000")
	if seen := r.until("closed"); strings.Contains(seen, "1 end") {
		t.Error("a response that was cut off looks whole")
	}
}

func TestDrainFinishesWhatHasBegun(t *testing.T) {
	t.Parallel()
	s := serve(t, http1.Options{MaxConnections: 1})
	r := s.dial(t)
	r.post(1, true, "/hold/1")
	r.settle()
	crowded := s.dial(t)
	crowded.post(1, true, "/sized/1")
	crowded.until("1 status 503")
	crowded.until("closed")

	go s.Drain(t.Context())
	r.until("leave after 1 NO_ERROR")
	r.post(3, true, "/sized/1")
	r.until("3 reset REFUSED_STREAM")
	close(s.release)
	r.until("1 end")
	r.until("closed")
}

// FuzzFrames lets each four bytes choose a frame. Whatever they are, the server answers a ping or says why it leaves.
func FuzzFrames(f *testing.F) {
	for seed := range 40 {
		f.Add(madeUp(4 * (2 + seed)))
	}
	s := serve(f, http1.Options{})
	f.Fuzz(func(t *testing.T, script []byte) {
		r := s.dial(t)
		latest := uint32(1)
		r.post(latest, false, "/echo")
		for step := range slices.Chunk(script[:min(len(script), 400)&^3], 4) {
			id, last, size := latest-2*(uint32(step[1])%(latest/2+1)), step[2]%4 == 0, int(step[3])
			switch step[0] % 8 {
			case 0, 1:
				latest += 2
				r.post(latest, last, []string{"/echo", "/sized/999", "/stream/70000"}[size%3], "x y")
			case 2, 3:
				_ = r.WriteData(id, last, make([]byte, size))
			case 4:
				_ = r.WriteRSTStream(id, wire.ErrCodeCancel)
			case 5:
				_ = r.WriteWindowUpdate(id, uint32(size)<<(step[2]%24))
			case 6:
				_ = r.WriteSettings(wire.Setting{ID: wire.SettingInitialWindowSize, Val: uint32(size)})
			default:
				_ = r.WriteRawFrame(wire.FrameType(step[2]%12), wire.Flags(step[1]), id, make([]byte, size%10))
			}
		}
		_ = r.WritePing(false, [8]byte{1})
		for answered := false; !answered; {
			frame, err := r.ReadFrame()
			must(t, err)
			answered = frame.Header().Type == wire.FramePing || frame.Header().Type == wire.FrameGoAway
		}
	})
}
