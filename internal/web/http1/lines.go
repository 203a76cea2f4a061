package http1

import "bytes"

// headLines follows the line ends of one request head. fasthttp takes only
// CRLF, while RFC 9112 §2.2 lets a server take a bare LF too.
type headLines struct {
	// length is that of the current line so far.
	length  int
	afterCR bool
	// sawLine is true after the request line, and ended after the empty line.
	sawLine, ended bool
}

// take follows b up to its first bare LF within the head, and returns how far that is.
func (l *headLines) take(b []byte) int {
	for at := 0; !l.ended; {
		line, _, whole := bytes.Cut(b[at:], []byte{'\n'})
		at += len(line)
		l.length += len(line)
		if len(line) > 0 {
			l.afterCR = line[len(line)-1] == '\r'
		}
		if !whole || !l.afterCR {
			return at
		}
		empty := l.length == 1
		*l = headLines{sawLine: l.sawLine || !empty, ended: l.sawLine && empty}
		at++
	}
	return len(b)
}

// mended returns b with a CR before each bare LF within the head.
func (l *headLines) mended(b []byte) []byte {
	ahead := *l
	var out []byte
	for {
		n := ahead.take(b)
		out = append(out, b[:n]...)
		b = b[n:]
		if len(b) == 0 {
			return out
		}
		out = append(out, '\r')
		ahead.take([]byte{'\r'})
	}
}
