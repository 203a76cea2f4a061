package env

import (
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/base/recent"
)

const (
	repeatAfter       = 10 * time.Second
	rememberedReasons = 1024
)

// Refusals is a noisy log that seldom repeats a reason, so that one insistent peer does not drown out the others.
type Refusals struct {
	log    zerolog.Logger
	logged *recent.Map[string, time.Time]
}

// Refusals returns a new such log.
func (n Node) Refusals() *Refusals {
	return &Refusals{log: n.Noisy(), logged: recent.New[string, time.Time](rememberedReasons)}
}

// Warn starts a line, which may come to nothing.
func (r *Refusals) Warn(reason error) *zerolog.Event {
	text := fmt.Sprintf("%.300s", reason)
	if at, _ := r.logged.Get(text); time.Since(at) < repeatAfter {
		return nil
	}
	line := r.log.Warn()
	if line.Enabled() {
		r.logged.Set(text, time.Now())
	}
	return line.Err(reason)
}
