// Package shaper gives a link on loopback the delay, capacity and loss of a
// real one. It relays TCP and UDP, and knows nothing of what they carry.
package shaper

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/transport"
)

const (
	// A link queues for its round trip, and at least minQueue. Past that it
	// drops datagrams, and makes streams wait.
	minQueue    = 20 * time.Millisecond
	maxInFlight = 8192
	maxFlows    = 1024
	socketBytes = 8 << 20
)

// Shape describes each direction of a link. The zero value changes nothing.
type Shape struct {
	// Delay is one way.
	Delay time.Duration
	// Rate is in bytes a second, for all flows together. Zero means no limit.
	Rate int64
	// Loss is the share of datagrams dropped. A relay can't apply it to TCP.
	Loss float64
	// MaxDatagram, if not zero, drops larger datagrams without a word, as a tunnel may.
	MaxDatagram int
	// NoTCP closes every new TCP connection.
	NoTCP bool
	// Cut holds back everything, as a pulled cable does.
	Cut bool
	// Mute holds back only what comes from the target.
	Mute bool
}

// Link relays to one target.
type Link struct {
	target   string
	tcp      net.Listener
	udp      net.PacketConn
	sources  []io.Closer
	shape    atomic.Pointer[Shape]
	reshaped env.Event
	up, down wire
	tasks    *env.Tasks
}

// wire is one direction.
type wire struct {
	carried atomic.Int64
	largest atomic.Int64
	mu      sync.Mutex
	free    time.Time // when all that is queued has left
}

type packet struct {
	data []byte
	due  time.Time
}

// Listen relays from a free port on loopback to target.
func Listen(target string, shape Shape) (*Link, error) {
	tcp, udp, err := transport.ListenBoth("127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	l := &Link{target: target, tcp: tcp, udp: udp, sources: []io.Closer{tcp, udp}, tasks: env.NewTasks()}
	l.Set(shape)
	enlarge(udp)
	l.tasks.Go(l.relayStreams)
	l.tasks.Go(l.relayDatagrams)
	return l, nil
}

func enlarge(socket net.PacketConn) {
	if udp, ok := socket.(*net.UDPConn); ok {
		_ = udp.SetReadBuffer(socketBytes) // a smaller one only loses more
	}
}

// Addr returns the address to dial.
func (l *Link) Addr() string { return l.tcp.Addr().String() }

// Set changes the shape.
func (l *Link) Set(shape Shape) {
	l.shape.Store(&shape)
	l.reshaped.Fire()
}

// Returned counts the bytes that came back from the target.
func (l *Link) Returned() int64 { return l.down.carried.Load() }

// Largest returns the size of the largest datagram that came back from the target.
func (l *Link) Largest() int64 { return l.down.largest.Load() }

// Close ends all flows.
func (l *Link) Close() {
	for _, source := range l.sources {
		_ = source.Close()
	}
	l.tasks.Close()
}

// book reserves the wire. It returns when the bytes arrive, and by how much
// they overfill the queue. With drop, bytes that overfill it reserve nothing.
func (w *wire) book(shape *Shape, bytes int, drop bool) (due time.Time, excess time.Duration) {
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.free.Before(now) {
		w.free = now
	}
	excess = w.free.Sub(now) - max(minQueue, 2*shape.Delay)
	if excess > 0 && drop {
		return due, excess
	}
	w.carried.Add(int64(bytes))
	if shape.Rate > 0 {
		w.free = w.free.Add(time.Duration(int64(bytes) * int64(time.Second) / shape.Rate))
	}
	return w.free.Add(shape.Delay), excess
}

// deliver writes each packet when it is due, until the queue is closed.
func deliver(ctx context.Context, queue <-chan packet, write func([]byte)) {
	for p := range queue {
		if wait := time.Until(p.due); wait <= 0 || env.Sleep(ctx, wait) {
			write(p.data)
		}
	}
}

func (l *Link) relayStreams(ctx context.Context) {
	for {
		near, err := l.tcp.Accept()
		if err != nil {
			return
		}
		if l.shape.Load().NoTCP {
			_ = near.Close()
			continue
		}
		far, err := new(net.Dialer).DialContext(ctx, "tcp", l.target)
		if err != nil {
			_ = near.Close()
			continue
		}
		l.tasks.Go(func(ctx context.Context) { l.pour(ctx, far, near, &l.up) })
		l.tasks.Go(func(ctx context.Context) { l.pour(ctx, near, far, &l.down) })
	}
}

func (l *Link) pour(ctx context.Context, to, from net.Conn, w *wire) {
	if tcp, ok := from.(*net.TCPConn); ok {
		_ = tcp.SetReadBuffer(128 << 10) // or the kernel would add a queue of megabytes
	}
	stop := context.AfterFunc(ctx, func() { _ = from.Close() })
	queue := make(chan packet, maxInFlight/16)
	defer close(queue)
	l.tasks.Go(func(ctx context.Context) {
		deliver(ctx, queue, func(b []byte) { _, _ = to.Write(b) }) // the other direction sees a failure
		stop()
		_ = to.Close()
		_ = from.Close()
	})
	for b := make([]byte, 32<<10); ; {
		n, err := from.Read(b)
		if l.reshaped.Await(ctx, func() bool { return !l.holdsBack(w) }) != nil || err != nil {
			return
		}
		due, excess := w.book(l.shape.Load(), n, false)
		queue <- (packet{slices.Clone(b[:n]), due})
		if excess > 0 {
			env.Sleep(ctx, excess)
		}
	}
}

func (l *Link) relayDatagrams(ctx context.Context) {
	flows := make(map[string]chan packet)
	defer func() {
		for _, queue := range flows {
			close(queue)
		}
	}()
	for b := make([]byte, 64<<10); ; {
		n, from, err := l.udp.ReadFrom(b)
		if err != nil {
			return
		}
		key := from.String()
		if flows[key] == nil && len(flows) < maxFlows {
			if queue := l.openFlow(ctx, from); queue != nil {
				flows[key] = queue
			}
		}
		l.offer(flows[key], &l.up, b[:n])
	}
}

// openFlow returns the queue toward the target for one sender, or nil.
func (l *Link) openFlow(ctx context.Context, sender net.Addr) chan packet {
	target, err := net.ResolveUDPAddr("udp", l.target)
	if err != nil {
		return nil
	}
	far, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil
	}
	enlarge(far)
	context.AfterFunc(ctx, func() { _ = far.Close() })
	up := make(chan packet, maxInFlight)
	down := make(chan packet, maxInFlight)
	l.tasks.Go(func(ctx context.Context) { deliver(ctx, up, func(b []byte) { _, _ = far.WriteTo(b, target) }) })
	l.tasks.Go(func(ctx context.Context) { deliver(ctx, down, func(b []byte) { _, _ = l.udp.WriteTo(b, sender) }) })
	l.tasks.Go(func(context.Context) {
		defer close(down)
		for b := make([]byte, 64<<10); ; {
			n, err := far.Read(b)
			if err != nil {
				return
			}
			l.offer(down, &l.down, b[:n])
		}
	})
	return up
}

func (l *Link) offer(queue chan<- packet, w *wire, datagram []byte) {
	shape := l.shape.Load()
	w.largest.Store(max(w.largest.Load(), int64(len(datagram))))
	tooLarge := shape.MaxDatagram > 0 && len(datagram) > shape.MaxDatagram
	if l.holdsBack(w) || tooLarge || rand.Float64() < shape.Loss {
		return
	}
	if due, excess := w.book(shape, len(datagram), true); excess <= 0 {
		select {
		case queue <- packet{slices.Clone(datagram), due}:
		default:
		}
	}
}

// Shape returns what was last set.
func (l *Link) Shape() Shape { return *l.shape.Load() }

func (l *Link) holdsBack(w *wire) bool {
	shape := l.shape.Load()
	return shape.Cut || shape.Mute && w == &l.down
}
