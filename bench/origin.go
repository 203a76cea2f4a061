//go:build linux

package main

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/ops/demo"
)

const (
	host      = "bench.test"
	slowDelay = 100 * time.Millisecond
	slowRate  = 20e6 // bytes a second, for each connection
)

// object is named by its size and a seed. A slow one comes from the slow origin.
type object struct {
	size  units.Size
	seed  int
	slow  bool
	query string
	kind  content
}

func (o object) path() string {
	return fmt.Sprintf("/%d/%d/%t%s", o.size, o.seed, o.slow, string(o.kind))
}
func (o object) content() *io.SectionReader {
	if o.kind == html {
		return io.NewSectionReader(bytes.NewReader(page(o.size, o.seed)), 0, int64(o.size))
	}
	return demo.Generated(o.path(), int64(o.size))
}

type origin struct {
	addr  string
	sent  atomic.Int64
	video video
}

func startOrigin() (*origin, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	o := &origin{addr: listener.Addr().String()}
	// Ends with the process.
	go func() { _ = (&http.Server{Handler: o, ReadHeaderTimeout: time.Minute}).Serve(listener) }()
	return o, nil
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, videoPath) {
		o.serveVideo(w, r)
		return
	}
	var wanted object
	if _, err := fmt.Sscanf(r.URL.Path, "/%d/%d/%t", &wanted.size, &wanted.seed, &wanted.slow); err != nil {
		http.NotFound(w, r)
		return
	}
	if wanted.slow {
		time.Sleep(slowDelay)
	}
	w.Header().Set("Cache-Control", "max-age=86400")
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", `"1"`)
	http.ServeContent(&paced{ResponseWriter: w, origin: o, slow: wanted.slow}, r, "", time.Time{}, wanted.content())
}

// paced counts a response's bytes, and holds a slow one to its rate.
type paced struct {
	http.ResponseWriter
	origin *origin
	slow   bool
	due    time.Time
}

func (p *paced) Write(b []byte) (int, error) {
	if p.slow {
		time.Sleep(time.Until(p.due))
		if earliest := time.Now().Add(-5 * time.Millisecond); p.due.Before(earliest) { // a pause earns no burst
			p.due = earliest
		}
		p.due = p.due.Add(time.Duration(float64(len(b)) / slowRate * float64(time.Second)))
	}
	p.origin.sent.Add(int64(len(b)))
	return p.ResponseWriter.Write(b)
}

// timing is one download.
type timing struct{ firstByte, whole time.Duration }

// fetch downloads at most limit bytes of an object, and checks each of them.
func fetch(s *server, o object, limit units.Size) (took timing, err error) {
	began := time.Now()
	address, err := url.Parse(s.url() + o.path())
	if err != nil {
		return took, err
	}
	address.RawQuery = o.query
	client := &http.Client{Timeout: 10 * time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true, DisableCompression: true,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, // the certificates were just made up
	}}
	resp, err := client.Do(&http.Request{URL: address, Host: host})
	if err != nil {
		return took, err
	}
	defer resp.Body.Close()
	got := make([]byte, min(o.size, 256<<10))
	want := make([]byte, min(o.size, 256<<10))
	content := o.content()
	for left := int(limit); left > 0; {
		n, err := resp.Body.Read(got[:min(left, len(got))])
		_, _ = content.Read(want[:n])
		if resp.StatusCode != 200 || !bytes.Equal(got[:n], want[:n]) || err != nil && n < left {
			return took, errors.Join(fmt.Errorf("%s gave status %d or wrong bytes for %s: %s",
				s.name, resp.StatusCode, o.path(), resp.Header.Get("Proxy-Status")), err)
		}
		left -= n
		took.firstByte = cmp.Or(took.firstByte, time.Since(began))
	}
	took.whole = time.Since(began)
	return took, nil
}

// speed downloads all of an object, and returns MB/s.
func speed(s *server, o object) (float64, error) {
	took, err := fetch(s, o, o.size)
	return float64(o.size) / 1e6 / took.whole.Seconds(), err
}
