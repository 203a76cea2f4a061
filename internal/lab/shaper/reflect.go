package shaper

import (
	"context"
	"io"
	"slices"

	"github.com/iecdn/iecdn/internal/env"
)

// Reflect sends each IPv4 packet from a TUN device back, as if its destination
// had sent it. Both directions share one wire, and TCP feels the loss too.
func Reflect(device io.ReadWriteCloser, shape Shape) *Link {
	l := &Link{sources: []io.Closer{device}, tasks: env.NewTasks()}
	l.Set(shape)
	queue := make(chan packet, maxInFlight)
	l.tasks.Go(func(ctx context.Context) { deliver(ctx, queue, func(b []byte) { _, _ = device.Write(b) }) })
	l.tasks.Go(func(context.Context) {
		defer close(queue)
		for b := make([]byte, 64<<10); ; {
			n, err := device.Read(b)
			if err != nil {
				return
			}
			if n >= 20 && b[0]>>4 == 4 { // swapping the addresses changes no checksum
				copy(b[12:20], slices.Concat(b[16:20], b[12:16]))
				l.offer(queue, &l.down, b[:n])
			}
		}
	})
	return l
}
