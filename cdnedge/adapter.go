package cdnedge

import (
	"bufio"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/http1"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// adapter lets a gateway answer HTTP/3.
type adapter struct {
	gateway *front.Gateway
	options http1.Options
}

func (a adapter) ServeHTTP(rw http.ResponseWriter, r *http.Request) {
	w := &responder{ResponseWriter: rw, control: http.NewResponseController(rw), options: a.options, host: r.Host}
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	req := &message.Request{
		Method: r.Method, Scheme: "https", Version: strconv.Itoa(r.ProtoMajor), ID: transport.NewRequestID(),
		Peer: peer.Addr().Unmap().WithZone(""), Interim: w.interim,
	}
	if err := w.read(r, req); err != nil {
		a.gateway.Refuse(req, w, message.AsFailure(err))
	} else {
		a.gateway.Serve(r.Context(), req, w)
	}
	if w.aborted {
		panic(http.ErrAbortHandler) // how a handler resets its stream
	}
}

type responder struct {
	http.ResponseWriter
	control *http.ResponseController
	options http1.Options
	// host is the request's, as the client has sent it.
	host    string
	aborted bool
	// left is what is still to come of a body with a length.
	left int64
}

func (w *responder) read(r *http.Request, req *message.Request) error {
	if err := req.SetTarget(r.Host, r.RequestURI); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		for _, value := range r.Header[name] {
			req.Header = append(req.Header, manifest.Field{Name: name, Value: value})
		}
	}
	if message.Oversized(req.Header) {
		return message.TooLarge(false)
	}
	req.Header = message.EndToEnd(req.Header.Without("Expect"))
	req.DeclaresEmpty = r.ContentLength == 0 && req.Method != "GET" && req.Method != "HEAD"
	body := stallReader{r, w}
	if r.ContentLength < 0 && (req.Method == "GET" || req.Method == "HEAD") {
		// HTTP/3 tells that there is no body only by ending the stream.
		ahead := bufio.NewReaderSize(body, 16)
		if _, err := ahead.Peek(1); err == nil {
			req.Body, req.BodyLength = ahead, manifest.UnknownLength
		}
	} else if r.ContentLength != 0 {
		req.Body, req.BodyLength = body, r.ContentLength
	}
	return nil
}

// stallReader ends an upload that makes no progress.
type stallReader struct {
	request   *http.Request
	responder *responder
}

func (s stallReader) Read(p []byte) (int, error) {
	defer time.AfterFunc(s.responder.options.Timeouts.Stall, func() { _ = s.request.Body.Close() }).Stop()
	return s.request.Body.Read(p)
}

func (w *responder) interim(status int, header manifest.Header) {
	for _, f := range header {
		w.Header().Add(f.Name, f.Value)
	}
	w.WriteHeader(status)
	clear(w.Header())
}

func (w *responder) Head(status int, length int64, headers ...manifest.Header) {
	h := w.Header()
	h["Content-Type"] = nil // or net/http would guess one
	for _, f := range slices.Concat(headers...) {
		h.Add(f.Name, f.Value)
	}
	h.Add("Alt-Svc", message.AltSvc(w.host))
	if length >= 0 && status != 204 {
		h.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	w.left = length
	w.WriteHeader(status)
}

func (w *responder) Offer([][]byte) (int, error) { return 0, nil }

func (w *responder) Write(p []byte) (int, error) {
	_ = w.control.SetWriteDeadline(time.Now().Add(w.options.Timeouts.Stall))
	defer func() { _ = w.control.SetWriteDeadline(time.Time{}) }()
	n, err := w.ResponseWriter.Write(p)
	w.left -= int64(n)
	if err == nil && w.left != 0 { // the last bytes go out with the stream's end
		err = w.Flush()
	}
	return n, err
}

func (w *responder) Flush() error { return w.control.Flush() }
func (w *responder) Abort()       { w.aborted = true }

func (w *responder) Switch(*message.Response, manifest.Header) (int64, error) {
	return 0, message.ErrNoSwitch
}
