package logs

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/web/front"
	"github.com/iecdn/iecdn/internal/web/message"
)

// Access returns what logs each request of one gateway. No cookie or
// credential is logged, and a query only as a digest, since it may be signed.
func (l *Log) Access(node string, edge bool) func(*message.Request, *front.Outcome) {
	return func(req *message.Request, o *front.Outcome) {
		if l.noAccess.Load() || l.level.Load() > int32(zerolog.InfoLevel) {
			return
		}
		path, query, hasQuery := strings.Cut(req.Target, "?")
		if hasQuery {
			digest := fnv.New64a()
			_, _ = io.WriteString(digest, query)
			query = strconv.FormatUint(digest.Sum64(), 16)
		}
		if l.combined.Load() {
			_, _ = l.queue.Write(combined(req, strings.TrimSuffix(path+"?"+query, "?"), o))
			return
		}
		var client [48]byte
		e := l.Info().Str("node", node).Hex("request", req.ID[:]).
			Bytes("client", cmp.Or(o.Client, req.Peer).AppendTo(client[:0])).
			Str("method", req.Method).Str("host", req.Host).Str("path", path)
		if hasQuery {
			e.Str("query", query)
		}
		e.Int("status", o.Status).Int64("bytes", o.Bytes).Int64("us", time.Since(o.Began).Microseconds()).
			Str("cache", string(o.Forward))
		if detail := o.Detail(edge); detail != "" {
			e.Str("detail", detail)
		}
		if o.Status == 206 {
			e.Str("range", req.Header.Get("Range"))
		}
		if o.Aborted {
			e.Bool("aborted", true)
		}
		e.Err(o.Err).Msg("request")
	}
}

func combined(req *message.Request, target string, o *front.Outcome) []byte {
	referer, _, _ := strings.Cut(req.Header.Get("Referer"), "?")
	if strings.Contains(referer, "@") { // it may hold a password
		referer = ""
	}
	b := cmp.Or(o.Client, req.Peer).AppendTo(make([]byte, 0, 256))
	b = o.Began.UTC().AppendFormat(append(b, " - - ["...), "02/Jan/2006:15:04:05 -0700] ")
	b = fmt.Appendf(appendQuoted(b, req.Method+" "+target+" HTTP/"+req.Version), " %d %d ", o.Status, o.Bytes)
	return append(appendQuoted(append(appendQuoted(b, referer), ' '), req.Header.Get("User-Agent")), '\n')
}

// appendQuoted escapes as nginx does.
func appendQuoted(b []byte, text string) []byte {
	b = append(b, '"')
	for _, c := range []byte(cmp.Or(text, "-")) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			b = fmt.Appendf(b, `\x%02X`, c)
		} else {
			b = append(b, c)
		}
	}
	return append(b, '"')
}
