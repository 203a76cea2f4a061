package scene

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// Host is the host name that clients ask for, unless they set another.
const Host = "site.test"

// Client talks to one ingress or edge, or to the nodes of a tier in turn.
type Client struct {
	// Addr is where it connects, and Scheme what it speaks there.
	Addr, Scheme string
	Transport    http.RoundTripper
	t            testing.TB
	// nodes is empty before separate roles.
	nodes []string
	turn  atomic.Int64
}

// NewClient returns a client that decodes nothing and follows nothing.
func NewClient(t testing.TB, address string) *Client {
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 256}
	t.Cleanup(transport.CloseIdleConnections)
	return &Client{Addr: address, Scheme: "http", Transport: transport, t: t}
}

// NextAddr returns the address whose turn it is.
func (c *Client) NextAddr() string {
	if len(c.nodes) == 0 {
		return c.Addr
	}
	return c.nodes[int(c.turn.Add(1)-1)%len(c.nodes)]
}

// Try sends a request, and returns when the head of its response has come.
func (c *Client) Try(
	ctx context.Context, method, target string, body io.Reader, headers ...string,
) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.Scheme+"://"+c.NextAddr()+target, body)
	if err != nil {
		return nil, err
	}
	setLines(req.Header, headers)
	req.Host = cmp.Or(req.Header.Get("Host"), Host)
	return c.Transport.RoundTrip(req)
}

// Open is Try for a test that goes on with the body.
func (c *Client) Open(method, target string, body io.Reader, headers ...string) *Response {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), 3*Patience)
	c.t.Cleanup(cancel)
	resp, err := c.Try(ctx, method, target, body, headers...) //nolint:bodyclose // by Rest, or with the test
	if err != nil {
		resp = &http.Response{Body: http.NoBody}
	}
	return &Response{Response: resp, Err: err, t: c.t, target: target, atNode: len(c.nodes) > 0}
}

// Do sends a request without a body, and reads all of the response.
func (c *Client) Do(method, target string, headers ...string) *Response {
	c.t.Helper()
	return c.Open(method, target, nil, headers...).Rest()
}

// Get is Do for GET.
func (c *Client) Get(target string, headers ...string) *Response {
	c.t.Helper()
	return c.Do("GET", target, headers...)
}

// Dial opens a connection, and sends text on it.
func (c *Client) Dial(text string) net.Conn {
	c.t.Helper()
	conn, err := net.Dial("tcp", c.NextAddr())
	Must(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(Patience))
	_, _ = io.WriteString(conn, text) // a refusal may come before all is sent
	return conn
}

// Raw sends text, and returns all that comes back until the connection closes.
func (c *Client) Raw(text string) string {
	c.t.Helper()
	reply, err := io.ReadAll(c.Dial(text))
	Must(c.t, err)
	return string(reply)
}

// Response is what a client has seen so far. Its checks can be chained.
type Response struct {
	*http.Response
	Data   []byte
	Err    error
	t      testing.TB
	target string
	atNode bool
}

// Take reads n more bytes of the body.
func (r *Response) Take(n int) *Response {
	r.t.Helper()
	piece := make([]byte, n)
	if n, err := io.ReadFull(r.Body, piece); err != nil {
		r.t.Errorf("%s: got %d of %d bytes: %v (%v)", r.target, n, len(piece), err, r.Err)
	}
	r.Data = append(r.Data, piece...)
	return r
}

// Rest reads the body to its end or failure.
func (r *Response) Rest() *Response {
	defer r.Body.Close()
	if r.Err == nil {
		all := bytes.NewBuffer(r.Data)
		all.Grow(int(min(max(r.ContentLength, 0), GiB)) + bytes.MinRead)
		_, r.Err = all.ReadFrom(r.Body)
		r.Data = all.Bytes()
	}
	return r
}

// Is checks the status.
func (r *Response) Is(status int) *Response {
	r.t.Helper()
	if r.StatusCode != status {
		r.t.Errorf("%.80s: status %d, want %d (%v; %s)",
			r.target, r.StatusCode, status, r.Err, r.Header.Get("Proxy-Status"))
	}
	return r
}

// HasBody checks that the body is whole and exact.
func (r *Response) HasBody(want []byte) *Response {
	r.t.Helper()
	if r.Err != nil || !bytes.Equal(r.Data, want) {
		r.t.Errorf("%.80s: status %d, error %v, %d bytes %.40q; want %d bytes %.40q",
			r.target, r.StatusCode, r.Err, len(r.Data), r.Data, len(want), want)
	}
	return r
}

// HasText is HasBody for text.
func (r *Response) HasText(want string) *Response {
	r.t.Helper()
	return r.HasBody([]byte(want))
}

// IsFile checks the body against what Origin.File serves at the same path.
func (r *Response) IsFile(size int) *Response {
	r.t.Helper()
	path, _, _ := strings.Cut(r.target, "?")
	return r.Is(200).HasBody(Bytes(path, size))
}

// Broke checks that the client saw a failure, and before it only a start of want.
func (r *Response) Broke(want []byte) *Response {
	r.t.Helper()
	if r.StatusCode < 500 && (r.Err == nil || !bytes.HasPrefix(want, r.Data)) {
		r.t.Errorf("%s: want a visible failure after right bytes; got status %d, %d bytes, error %v",
			r.target, r.StatusCode, len(r.Data), r.Err)
	}
	return r
}

// Has checks headers, given as "Name: value". "Name:" checks for absence.
func (r *Response) Has(lines ...string) *Response {
	r.t.Helper()
	for _, line := range lines {
		name, want, _ := strings.Cut(line, ":")
		Equal(r.t, name, strings.Join(r.Header.Values(name), ", "), strings.TrimSpace(want))
	}
	return r
}

// Says checks that a header holds some parts.
func (r *Response) Says(name string, parts ...string) *Response {
	r.t.Helper()
	Contains(r.t, strings.Join(r.Header.Values(name), ", "), parts...)
	return r
}

// CameFrom checks that the response was a hit, and where.
func (r *Response) CameFrom(tier string) *Response {
	r.t.Helper()
	return r.Says("Cache-Status", "; hit", "detail="+tier)
}

// IsHit checks that the response came from the nearest cache: an ingress's own, or the store that nodes share.
func (r *Response) IsHit() *Response {
	r.t.Helper()
	if r.atNode && strings.Contains(r.Header.Get("Cache-Status"), "detail=router") {
		return r.CameFrom("router")
	}
	return r.CameFrom("ingress")
}
