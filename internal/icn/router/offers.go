package router

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"
	"time"

	"github.com/iecdn/iecdn/internal/base/halt"
	"github.com/iecdn/iecdn/internal/cache/blob"
	"github.com/iecdn/iecdn/internal/cache/eviction"
	"github.com/iecdn/iecdn/internal/icn/strategy"
	"github.com/iecdn/iecdn/manifest"
	"github.com/iecdn/iecdn/transport"
)

// A router offers copies on an exchange whose destination is another router.
const (
	// frameOffers lists IDs with their keys and kinds, and frameWants has the stamp that the taker holds of each.
	frameOffers transport.FrameType = 8
	frameWants  transport.FrameType = 9

	// frameRepack is how an ingress of an earlier release offers to compress a copy. It is declined.
	frameRepack transport.FrameType = 10

	maxOffers = 32
	offerSize = len(manifest.ID{}) + 8 + 1
	// lacking stands for the stamp of what is not there.
	lacking = math.MaxUint64
	// offerTimeout bounds the wait for each copy.
	offerTimeout = 20 * time.Second
)

type offer struct {
	id manifest.ID
	placement
}

// give sends those of the offers that a router lacks, and returns their cost.
func (s *spares) give(ctx context.Context, to transport.NodeName, offers []offer) (cost int64, err error) {
	r := s.router
	up, err := r.mesh.Send(&transport.Interest{Kind: transport.KindExchange, Dest: to, HopLimit: transport.MaxHops})
	if err != nil {
		return 0, err
	}
	defer up.Abort()
	defer halt.After(ctx, up.Abort)()
	timeout := time.AfterFunc(offerTimeout, up.Abort)
	defer timeout.Stop()
	stamps, err := askForStamps(up, offers)
	if err != nil {
		return 0, err
	}
	for i, o := range offers {
		timeout.Reset(offerTimeout)
		if sent := s.sendIfNewer(up, o.id, stamps[i]); sent > 0 {
			s.copied.Add(float64(sent))
			cost += max(sent, leastSpare)
		}
	}
	if _, err := up.Receive(); !errors.Is(err, io.EOF) { // an abort would overtake the copies
		return cost, cmp.Or(err, error(transport.NackBusy))
	}
	return cost, nil
}

func askForStamps(up transport.Stream, offers []offer) ([]uint64, error) {
	var list []byte
	for _, o := range offers {
		list = binary.BigEndian.AppendUint64(append(list, o.id[:]...), uint64(o.key))
		list = append(list, byte(o.kind))
	}
	if err := up.Send(transport.Frame{Type: frameOffers, Payload: list}); err != nil {
		return nil, err
	}
	f, err := up.Receive()
	if err != nil {
		return nil, err
	}
	if f.Type != frameWants {
		return nil, transport.Unexpected(f)
	}
	stamps := make([]uint64, len(offers))
	_, err = binary.Decode(f.Payload, binary.BigEndian, stamps)
	return stamps, err
}

// sendIfNewer sends a copy, or else a NACK in its place. Only manifests have stamps.
func (s *spares) sendIfNewer(up transport.Stream, id manifest.ID, theirs uint64) int64 {
	var b *blob.Blob
	if theirs != 0 {
		b = s.router.store.Get(id)
	}
	if b != nil {
		defer b.Release()
	}
	if b == nil || theirs != lacking && b.State().Stamp <= theirs {
		_ = up.Send(transport.NackNotFound.Frame()) // the end of the stream shows a failure
		return 0
	}
	return s.router.mesh.Answer(new(transport.Interest), up, b, transport.Head{}, asItCame)
}

// converse serves an exchange whose destination is this router.
func (r *Router) converse(down transport.Stream) {
	timeout := time.AfterFunc(offerTimeout, down.Abort)
	defer timeout.Stop()
	f, err := down.Receive()
	switch {
	case err != nil:
	case f.Type == frameOffers:
		err = r.takeSpares(down, f.Payload, timeout)
	case f.Type == frameRepack:
		err = transport.NackNotFound
	default:
		err = transport.NackMalformed
	}
	if err != nil {
		r.mesh.Refuse(down, err)
	}
}

// takeSpares answers another router's offers. It refuses once it has no free room.
func (r *Router) takeSpares(down transport.Stream, list []byte, timeout *time.Timer) error {
	if !r.strategies.Pools() || !r.store.Spares(leastSpare) {
		return transport.NackBusy
	}
	offers, err := r.answerOffers(down, list)
	for i := 0; i < len(offers) && err == nil; i++ {
		timeout.Reset(offerTimeout)
		err = r.takeSpare(down, offers[i])
	}
	return err
}

func (r *Router) answerOffers(down transport.Stream, list []byte) (offers []offer, err error) {
	if len(list)%offerSize != 0 || len(list) > maxOffers*offerSize {
		return nil, transport.NackMalformed
	}
	var stamps []byte
	for entry := range slices.Chunk(list, offerSize) {
		key := strategy.Key(binary.BigEndian.Uint64(entry[len(manifest.ID{}):]))
		o := offer{manifest.ID(entry), placement{key, transport.Kind(entry[offerSize-1])}}
		offers = append(offers, o)
		stamps = binary.BigEndian.AppendUint64(stamps, r.stampOf(o))
	}
	return offers, down.Send(transport.Frame{Type: frameWants, Payload: stamps})
}

func (r *Router) stampOf(o offer) uint64 {
	if o.kind == transport.KindChunk && r.store.Has(o.id) { // it never changes
		return 0
	}
	b := r.store.Get(o.id)
	if b == nil {
		return lacking
	}
	defer b.Release()
	return b.State().Stamp
}

func (r *Router) takeSpare(down transport.Stream, o offer) error {
	head, err := transport.ReceiveHead(down)
	if errors.Is(err, transport.NackNotFound) {
		r.spares.noteSpare(o)
		return nil
	}
	if err != nil {
		return err
	}
	b := blob.New()
	defer b.Release()
	b.Start(metaOf(head, eviction.Claim{Saving: time.Millisecond, Standing: eviction.Spare}))
	if err := fill(down, b); err != nil {
		return err
	}
	b.Finish()
	r.store.Put(o.id, b)
	r.spares.noteSpare(o)
	return nil
}

func (s *spares) noteSpare(o offer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.place(o.id, o.placement)
}
