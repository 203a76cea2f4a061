package message

import (
	"bufio"
	"errors"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

// ErrTooManyFields says that a message has more than MaxFields header lines.
var ErrTooManyFields = errors.New("too many header lines")

// ParseFields reads HTTP/1 header lines, in order. Folded lines are joined.
// Errors quote nothing, since a header may hold a credential.
func ParseFields(block string) (manifest.Header, error) {
	h := make(manifest.Header, 0, min(strings.Count(block, "\n"), MaxFields))
	for line := range strings.Lines(block) {
		line = strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")
		if line == "" {
			break
		}
		if !httpguts.ValidHeaderFieldValue(line) {
			return nil, errors.New("a header holds a control character")
		}
		if len(h) > 0 && (line[0] == ' ' || line[0] == '\t') {
			h[len(h)-1].Value = strings.Trim(h[len(h)-1].Value+" "+strings.Trim(line, " \t"), " ")
			continue
		}
		name, value, found := strings.Cut(line, ":")
		name = strings.TrimRight(name, " \t")
		if !found || !httpguts.ValidHeaderFieldName(name) {
			return nil, errors.New("a header has an invalid name")
		}
		if len(h) == MaxFields {
			return nil, ErrTooManyFields
		}
		h = append(h, manifest.Field{Name: name, Value: strings.Trim(value, " \t")})
	}
	return h, nil
}

// AppendFields writes header lines in HTTP/1 form.
func AppendFields(b []byte, h manifest.Header) []byte {
	for _, f := range h {
		b = append(append(append(append(b, f.Name...), ": "...), f.Value...), "\r\n"...)
	}
	return b
}

// HasToken reports whether a list header holds the given member.
func HasToken(h manifest.Header, name, token string) bool {
	list, _ := h.Joined(name)
	for member := range httpcache.Members(list) {
		if strings.EqualFold(member, token) {
			return true
		}
	}
	return false
}

// OfConnection reports whether a header belongs to one connection, or frames
// the message on it.
func OfConnection(f manifest.Field) bool {
	return slices.ContainsFunc([]string{
		"Connection",
		"Keep-Alive",
		"Proxy-Connection",
		"TE",
		"Trailer",
		"Transfer-Encoding",
		"Upgrade",
		"Content-Length",
		"Host",
		"Proxy-Authenticate",
		"Proxy-Authorization",
		"Proxy-Authentication-Info",
	}, f.Is)
}

// EndToEnd removes, in place, the headers of one connection and those that
// Connection names.
func EndToEnd(h manifest.Header) manifest.Header {
	var scratch [4]string
	named := scratch[:0]
	list, _ := h.Joined("Connection")
	for name := range httpcache.Members(list) {
		named = append(named, name)
	}
	return slices.DeleteFunc(
		h,
		func(f manifest.Field) bool { return OfConnection(f) || slices.ContainsFunc(named, f.Is) },
	)
}

// ErrBlockTooLarge says that a header block is larger than MaxHeader.
var ErrBlockTooLarge = errors.New("header block is too large")

// ReadBlock reads lines up to and with the first empty one. On an error it
// returns what it has read.
func ReadBlock(r *bufio.Reader) (string, error) {
	var block strings.Builder
	block.Grow(512) // a usual head
	for lineStart := 0; ; {
		part, err := r.ReadSlice('\n')
		if block.Len()+len(part) > MaxHeader {
			return block.String(), ErrBlockTooLarge
		}
		block.Write(part)
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		if line := block.String()[lineStart:]; err != nil || line == "\r\n" || line == "\n" {
			return block.String(), err
		}
		lineStart = block.Len()
	}
}

// Oversized reports whether headers would be over the limits in HTTP/1 form.
func Oversized(h manifest.Header) bool {
	size := 0
	for _, f := range h {
		size += len(f.Name) + len(f.Value) + len(": \r\n")
	}
	return size > MaxHeader || len(h) > MaxFields
}

// AltSvc offers HTTP/3 on the port that a client has used, which a port mapping makes another than ours.
func AltSvc(host string) string {
	colon := strings.LastIndexByte(host, ':')
	if _, err := strconv.ParseUint(host[colon+1:], 10, 16); colon < 0 || err != nil {
		return `h3=":443"; ma=86400`
	}
	return `h3="` + host[colon:] + `"; ma=86400`
}
