package transport

import "github.com/iecdn/iecdn/internal/base/buffer"

// outbox is frames on their way into records.
type outbox struct {
	// heads is all that the records encrypt.
	heads  []byte
	bodies []body
	// bodyBytes is the length of all bodies.
	bodyBytes int
}

// body is the end of a sealed frame, which goes to the socket straight from its buffer.
type body struct {
	// headEnd is where its record's head ends in heads.
	headEnd int
	content []byte
	buffer  *buffer.Buffer
	cover   cover
}

func (o *outbox) add(id uint64, announce bool, frames []Frame, s *seals) {
	if announce {
		o.heads = appendMuxHeader(o.heads, id, muxOpen, 0)
	}
	for _, f := range frames {
		o.heads = appendMuxHeader(o.heads, id, f.Type, len(f.Payload))
		how := s.coverOf(f)
		if how == encrypted {
			o.heads = append(o.heads, f.Payload...)
			continue
		}
		f.Buffer.Retain()
		o.heads = append(o.heads, f.Payload[:hiddenBytes]...)
		o.bodies = append(o.bodies, body{len(o.heads), f.Payload[hiddenBytes:], f.Buffer, how})
		o.bodyBytes += len(f.Payload)
	}
}

func (o *outbox) empty() {
	for _, b := range o.bodies {
		b.buffer.Release()
	}
	clear(o.bodies)
	*o = outbox{heads: o.heads[:0], bodies: o.bodies[:0]}
}
