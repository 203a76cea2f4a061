package http2

import (
	"cmp"
	"net/textproto"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	wire "golang.org/x/net/http2"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// head is a request's first frame, once that has been found well-formed.
type head struct {
	method, authority, path string
	header                  manifest.Header
	// length is what the client has declared, or manifest.UnknownLength.
	length              int64
	bodiless, truncated bool
}

// headOf reports false for a request that is malformed (RFC 9113 §8.1.1).
func headOf(f *wire.MetaHeadersFrame) (h head, ok bool) {
	h = head{
		method: f.PseudoValue("method"), authority: f.PseudoValue("authority"), path: f.PseudoValue("path"),
		length: manifest.UnknownLength, bodiless: f.StreamEnded(), truncated: f.Truncated,
	}
	if h.truncated { // it is refused for its size
		return h, true
	}
	fields := f.RegularFields()
	h.header = make(manifest.Header, 0, len(fields))
	var cookies []string
	for _, field := range fields {
		value := strings.Trim(field.Value, " \t")
		if !h.takeFraming(field.Name, value) {
			return h, false
		}
		if field.Name == "cookie" {
			cookies = append(cookies, value)
			continue
		}
		// Some origins know names only as HTTP/1 clients write them.
		h.header = append(h.header, manifest.Field{Name: textproto.CanonicalMIMEHeaderKey(field.Name), Value: value})
	}
	if len(cookies) > 0 {
		h.header = append(h.header, manifest.Field{Name: "Cookie", Value: strings.Join(cookies, "; ")})
	}
	addressed := f.PseudoValue("scheme") != "" && (strings.HasPrefix(h.path, "/") || h.path == "*")
	cutShort := h.bodiless && h.length > 0
	dependsOnItself := f.HasPriority() && f.Priority.StreamDep == f.StreamID
	wellFormed := httpguts.ValidHeaderFieldName(h.method) && f.PseudoValue("protocol") == ""
	return h, wellFormed && (addressed || h.method == "CONNECT") && !cutShort && !dependsOnItself
}

// takeFraming notes a declared length, and reports false for a header that HTTP/2 forbids.
func (h *head) takeFraming(name, value string) bool {
	switch name {
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
		return false
	case "te":
		return strings.EqualFold(value, "trailers")
	case "content-length":
		length, err := strconv.ParseUint(value, 10, 62)
		agrees := h.length == manifest.UnknownLength || h.length == int64(length)
		h.length = int64(length)
		return err == nil && agrees
	}
	return true
}

// request returns what the stream asks for, and why that is refused, if it is.
func (s *stream) request(h head) (*message.Request, error) {
	req := &message.Request{
		Method: cmp.Or(h.method, "GET"), Scheme: "https", Version: "2", ID: transport.NewRequestID(),
		Peer: s.conn.Peer, Interim: s.interim,
	}
	if s.conn.Crowded {
		return req, message.TooManyConnections()
	}
	if h.truncated || message.Oversized(h.header) {
		return req, message.TooLarge(len(h.path) > message.MaxTarget)
	}
	if err := req.SetTarget(s.authority, h.path); err != nil {
		return req, err
	}
	if h.header.Has("Expect") {
		if !h.bodiless && message.HasToken(h.header, "Expect", "100-continue") {
			s.interim(100, nil)
		}
		h.header = h.header.Without("Expect")
	}
	req.Header = message.EndToEnd(h.header)
	if h.bodiless || h.length == 0 {
		req.DeclaresEmpty = req.Method != "GET" && req.Method != "HEAD"
	} else {
		req.Body, req.BodyLength = body{s}, h.length
	}
	return req, nil
}
