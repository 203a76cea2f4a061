package issuer

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/iecdn/iecdn/chunker"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

const (
	// forNotice is the purpose under which notices are sealed.
	forNotice   chunker.Purpose = 7
	postTimeout                 = 3 * time.Second
	// A claim lasts for claimFor after its node has last renewed it.
	claimFor = 15 * time.Second
)

// Board is the notices at the NRS, sealed. A nil one is always empty.
type Board struct {
	NRS   *nrswire.Conn
	Codec *chunker.Codec
	// Circle keeps apart the notices of nodes that can't read each other's, or use other authorities.
	Circle string
}

type topic string

func certificateOf(host site.Pattern) topic { return topic("certificate " + host) }
func challengeOf(host site.Pattern) topic   { return topic("challenge " + host) }
func orderOf(host site.Pattern) topic       { return topic("order " + host) }

// post returns what is on the board afterwards. What can't be opened counts as absent.
func (b *Board) post(ctx context.Context, about topic, notice nrswire.Notice) ([]byte, error) {
	if b == nil {
		return notice.Content, nil
	}
	notice.Topic = manifest.URLID(b.Circle + " " + string(about))
	if len(notice.Content) > nrswire.MaxNotice-chunker.Overhead {
		return nil, errors.New("the certificate's chain is too long to be shared")
	}
	if len(notice.Content) > 0 {
		notice.Content = b.Codec.Sealer(forNotice, notice.Topic, false).Seal(nil, notice.Content, true)
	}
	reply, err := b.NRS.Call(ctx, postTimeout, &nrswire.Message{Op: nrswire.OpPost, Notice: notice})
	if err != nil {
		return nil, err
	}
	content, _, _ := b.Codec.Opener(forNotice, notice.Topic, 0).Open(nil, reply.Notice.Content)
	return content, nil
}

// claim reports whether no other node is ordering for a name. Without the NRS, each node goes ahead alone.
func (b *Board) claim(ctx context.Context, host site.Pattern) (release func(), claimed bool) {
	own := nrswire.Notice{Content: []byte(rand.Text()), Keep: claimFor}
	holder, err := b.post(ctx, orderOf(host), own)
	if err == nil && holder != nil && !bytes.Equal(holder, own.Content) {
		return nil, false
	}
	own.Replaces = true
	renewing := env.NewTasks()
	renewing.Go(func(ctx context.Context) {
		for env.Sleep(ctx, claimFor/3) {
			_, _ = b.post(ctx, orderOf(host), own) // at worst, two nodes order
		}
	})
	return func() {
		renewing.Close()
		own.Keep = 0
		_, _ = b.post(ctx, orderOf(host), own) // else it expires
	}, true
}
