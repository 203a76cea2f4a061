package model

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/iecdn/iecdn/internal/scene"
)

// trouble is what is wrong with the origin, if anything.
type trouble string

const (
	stops      trouble = "stops"
	hangs      trouble = "hangs"
	fails      trouble = "answers 503"
	overloaded trouble = "answers every other request with 429 or 500"
)

// asked is a request that the origin has had.
type asked struct {
	name, object, header string
	guessed              bool
}

// origin serves the pages on three addresses, one of them with TLS.
type origin struct {
	addresses map[string]string
	secure    *httptest.Server

	mu       sync.Mutex
	servers  []*http.Server
	pages    map[string]*page
	editions map[string]int
	bodies   map[string][]byte
	trouble  trouble
	mended   chan struct{}
	log      []asked
	sent     map[string]int
}

func newOrigin(t *testing.T, dir string) *origin {
	o := &origin{
		addresses: map[string]string{
			"PLAIN":  scene.FreeAddr(t),
			"SECOND": scene.FreeAddr(t),
			"SECURE": scene.FreeAddr(t),
		},
		secure:   httptest.NewTLSServer(nil),
		mended:   make(chan struct{}),
		pages:    map[string]*page{},
		editions: map[string]int{},
		bodies:   map[string][]byte{},
		sent:     map[string]int{},
	}
	o.secure.Close() // only its certificate is needed
	private, err := x509.MarshalPKCS8PrivateKey(o.secure.TLS.Certificates[0].PrivateKey)
	scene.Must(t, err)
	scene.Write(
		t,
		dir,
		"origin.crt",
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: o.secure.Certificate().Raw})),
	)
	scene.Write(t, dir, "origin.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
	scene.Write(t, dir, "secret", secret)
	scene.Write(t, dir, "aws", "[default]\naws_access_key_id = a\naws_secret_access_key = b\n")
	o.listen(t)
	return o
}

const secret = "a secret of thirty-two bytes or more"

func (o *origin) expand(text string) string {
	return strings.NewReplacer(
		"$PLAIN", "http://"+o.addresses["PLAIN"], "$SECOND", "http://"+o.addresses["SECOND"],
		"$SECURE", "https://"+o.addresses["SECURE"],
		"$CERT", "origin.crt", "$KEY", "origin.key", "$SECRET", "secret", "$AWS", "aws",
	).Replace(text)
}

func (o *origin) listen(t *testing.T) {
	for name, address := range o.addresses {
		var listener net.Listener
		scene.Eventually(t, "the origin's port is free", func() bool {
			listener, _ = net.Listen("tcp", address)
			return listener != nil
		})
		server := &http.Server{Handler: o, TLSConfig: o.secure.TLS.Clone(), ErrorLog: log.New(io.Discard, "", 0)}
		o.servers = append(o.servers, server)
		go func() {
			if name == "SECURE" {
				_ = server.ServeTLS(listener, "", "")
			} else {
				_ = server.Serve(listener)
			}
		}()
	}
}

func (o *origin) close() {
	for _, server := range o.servers {
		_ = server.Close()
	}
	o.servers = nil
}

// suffer starts some trouble, and returns how to end it.
func (o *origin) suffer(t *testing.T, what trouble) (mend func()) {
	o.mu.Lock()
	o.trouble, o.mended = what, make(chan struct{})
	o.mu.Unlock()
	if what == stops {
		o.close()
	}
	return func() {
		o.mu.Lock()
		o.trouble = ""
		close(o.mended)
		o.mu.Unlock()
		if what == stops {
			o.listen(t)
		}
	}
}

func (o *origin) add(p *page) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.pages[p.Name] = p
}

// edition returns that of a page, after so many changes.
func (o *origin) edition(p *page, changes int) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.editions[p.Name] += changes
	return o.editions[p.Name]
}

func (o *origin) requests() []asked {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.log
}

func (o *origin) bytesSent(p *page) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.sent[p.Name]
}

// body returns the bytes of a representation.
func (o *origin) body(p *page, representation string) []byte {
	if p.Kind == film {
		text := "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-PLAYLIST-TYPE:VOD\n"
		for i := range segments {
			text += fmt.Sprintf("#EXTINF:2,\n%s\n", p.segment(i).Name)
		}
		return []byte(text + "#EXT-X-ENDLIST\n")
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.bodies[representation] == nil {
		b := scene.Bytes(representation, p.Size)
		for i := 0; p.Text && i < len(b); i++ {
			b[i] = "a b\n"[b[i]&3]
		}
		o.bodies[representation] = b
	}
	return o.bodies[representation]
}

const segments = 8

func (p *page) segment(i int) *page {
	s := *p
	s.Name, s.Kind, s.Size = fmt.Sprintf("%s-%d.ts", p.Name, i), common, 1+min(p.Size, 600*scene.KiB)
	return &s
}

func tagOf(representation string) string {
	return fmt.Sprintf(`"%.8x"`, sha256.Sum256([]byte(representation)))
}

// admit logs a request, and returns its page unless some trouble has answered it.
func (o *origin) admit(w http.ResponseWriter, r *http.Request) *page {
	name := path.Base(r.URL.Path)
	o.mu.Lock()
	p, what, mended := o.pages[name], o.trouble, o.mended
	if p != nil && (r.Method == "GET" || r.Method == "HEAD") {
		o.log = append(
			o.log,
			asked{
				name,
				r.Header.Get("X-Object"),
				fmt.Sprint(r.Method, " ", r.Header["Range"], r.Header["If-None-Match"]),
				r.Header.Get("Sec-Purpose") != "",
			},
		)
	}
	turn := len(o.log)
	o.mu.Unlock()
	switch {
	case what == hangs:
		select {
		case <-mended:
		case <-r.Context().Done():
		}
	case what == fails:
		w.WriteHeader(http.StatusServiceUnavailable)
		return nil
	case what == overloaded && turn%2 == 0:
		w.WriteHeader([]int{429, 500}[turn/2%2])
		return nil
	}
	return p
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == "CONNECT" {
		o.tunnel(w, r)
		return
	}
	p := o.admit(w, r)
	if p == nil {
		return
	}
	if r.Method != "GET" && r.Method != "HEAD" {
		o.edition(p, 1)
		w.WriteHeader(http.StatusNoContent)
		return
	}
	if stored, ok := strings.CutPrefix(r.URL.Path, "/storage/"); ok {
		edition, _, _ := strings.Cut(stored, "/")
		scene.Set(w, "Cache-Control: max-age=600", "Edition: "+edition)
		o.send(w, r, p, r.URL.Query().Get("of"))
		return
	}
	v := visit{
		Page:   p,
		Cookie: r.Header.Get("Cookie"),
		Accept: r.Header.Get("Accept"),
		Query:  withoutSignature(r.URL.RawQuery),
	}
	if strings.HasPrefix(r.URL.Path, "/plangold/") || strings.HasPrefix(r.URL.Path, "/gold/set/") ||
		r.Header.Get("X-Edition") != "" {
		v.Plan = "gold"
	}
	edition := o.edition(p, 0)
	owed := owedTo(v, edition)
	scene.Set(
		w,
		"Surrogate-Key: all tag-"+p.Name,
		"X-Who:"+owed.who,
		"Location:"+owed.location,
		fmt.Sprint("Edition: ", edition),
	)
	if p.Says != "" {
		scene.Set(w, strings.Split(p.Says, "|")...)
	}
	switch {
	case owed.status != 200:
		w.WriteHeader(owed.status)
	case p.Kind == members:
		storage := o.expand(map[bool]string{false: "$SECOND", true: "$SECURE"}[r.TLS != nil])
		w.Header().Set("Location", fmt.Sprintf("%s/storage/%d/%s?of=%s", storage, edition, p.Name, owed.representation))
		w.WriteHeader(http.StatusFound)
	default:
		o.send(w, r, p, owed.representation)
	}
}

func withoutSignature(query string) string {
	query, _, _ = strings.Cut(query, "md5=")
	return strings.TrimSuffix(query, "&")
}

func (o *origin) send(w http.ResponseWriter, r *http.Request, p *page, representation string) {
	body, tag := o.body(
		p,
		representation,
	), map[validator]string{strong: "", weak: "W/"}[p.Validator]+tagOf(
		representation,
	)
	scene.Set(w, "Content-Type: "+map[bool]string{true: "text/plain", false: "application/octet-stream"}[p.Text])
	if p.Kind == film {
		scene.Set(w, "Content-Type: application/vnd.apple.mpegurl")
	}
	if p.Validator != none {
		w.Header().Set("ETag", tag)
	}
	paced := &pacedWriter{ResponseWriter: w, origin: o, page: p}
	switch {
	case p.Validator != none && r.Header.Get("If-None-Match") == tag:
		scene.Text(304, "", "Vary: Accept-Encoding")(w, r) // as careless origins do
	case p.NoLength || p.NoRanges:
		if !p.NoLength {
			w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		}
		scene.Send(w, nil)
		if r.Method == "GET" {
			_, _ = paced.Write(body)
		}
	default:
		http.ServeContent(paced, r, "", time.Time{}, bytes.NewReader(body))
	}
}

// pacedWriter sends a body at its page's pace, and counts it.
type pacedWriter struct {
	http.ResponseWriter
	origin  *origin
	page    *page
	written int
}

func (w *pacedWriter) Write(p []byte) (n int, err error) {
	const piece = 32 * scene.KiB
	for ; n < len(p) && err == nil; w.written++ {
		if w.page.Pace == lagging && w.written == 0 || w.page.Pace == slow && w.written%8 == 0 {
			scene.Send(w.ResponseWriter, nil)
			time.Sleep(20 * time.Millisecond)
		}
		next := p[n:min(len(p), n+piece)]
		w.origin.mu.Lock()
		w.origin.sent[w.page.Name] += len(next)
		w.origin.mu.Unlock()
		_, err = w.ResponseWriter.Write(next)
		n += len(next)
	}
	return n, err
}

// tunnel makes the origin a proxy, for its own addresses alone.
func (o *origin) tunnel(w http.ResponseWriter, r *http.Request) {
	if r.Host != o.addresses["PLAIN"] && r.Host != o.addresses["SECOND"] {
		w.WriteHeader(http.StatusForbidden)
		return
	}
	up, err := net.Dial("tcp", r.Host)
	if err != nil {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	defer up.Close()
	down, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer down.Close()
	_, _ = io.WriteString(down, "HTTP/1.1 200 OK\r\n\r\n")
	go func() {
		_, _ = io.Copy(up, down)
		_ = up.Close()
	}()
	_, _ = io.Copy(down, up)
}
