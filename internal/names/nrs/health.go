package nrs

import (
	"context"
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/transport"
)

const (
	checkEvery   = 250 * time.Millisecond
	checkTimeout = 2 * time.Second
)

// health is the outcome of the last check of the store.
type health struct {
	// err says why nothing can be stored.
	err error
	// unreadable says that the server is of no use at all, so that its clients must go elsewhere.
	unreadable bool
}

// Ready returns why the server can't do its work, or nil.
func (s *Server) Ready() error {
	if err := s.health.Load().err; err != nil {
		return fmt.Errorf("the store fails: %w", err)
	}
	return nil
}

func (s *Server) watchStore(node env.Node) {
	s.health.Store(new(health))
	if s.purges.log.Inherited() {
		s.purges.unsettle()
	}
	s.checkStore(s.tasks.Context(), node.Log)
	node.Flag("nrs_store_up", "1 while the NRS can write to its store.", func() bool { return s.Ready() == nil })
	s.tasks.Go(func(ctx context.Context) {
		for env.Sleep(ctx, checkEvery) {
			s.checkStore(ctx, node.Log)
		}
	})
}

func (s *Server) checkStore(ctx context.Context, log zerolog.Logger) {
	now := new(health)
	now.err = within(ctx, s.purges.log.Check)
	if now.err != nil {
		now.unreadable = within(ctx, s.readStore) != nil
	}
	if ctx.Err() != nil {
		return
	}
	if now.err != nil || s.Ready() != nil {
		s.purges.unsettle()
	}
	before := s.health.Swap(now)
	if now.unreadable {
		s.closeFaces(func(transport.Face) bool { return true })
	}
	switch {
	case now.err != nil && before.err == nil:
		log.Error().Err(now.err).Msg("the store fails")
	case now.err == nil && before.err != nil:
		log.Info().Msg("the store works again")
	}
}

func (s *Server) readStore(ctx context.Context) error {
	_, err := s.purges.log.Read(ctx, purge.Place{})
	return err
}

func within(ctx context.Context, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	return check(ctx)
}
