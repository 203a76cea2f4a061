// Package logs writes a process's log: readable on a terminal, JSON otherwise.
package logs

import (
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/front"
	"github.com/iecdn/iecdn/internal/message"
)

// Options are the "log" keys of a config. Empty values mean the defaults.
type Options struct {
	Level  string `yaml:"level"`
	Format string `yaml:"format"`
	Access string `yaml:"access"`
}

// Validate checks each value against its choices.
func (o *Options) Validate() error {
	for _, choice := range [][]string{
		{"level", o.Level, "debug", "info", "warn", "error"},
		{"format", o.Format, "auto", "json", "text"},
		{"access", o.Access, "on", "off"},
	} {
		if choice[1] != "" && !slices.Contains(choice[2:], choice[1]) {
			return fmt.Errorf("log %s %q is not one of %s", choice[0], choice[1], strings.Join(choice[2:], ", "))
		}
	}
	return nil
}

// Log is the log of one process.
type Log struct {
	zerolog.Logger
	queue          *queue
	terminal       bool
	level          atomic.Int32
	text, noAccess atomic.Bool
}

// Open starts a log on out.
func Open(out io.Writer, options Options) *Log {
	l := &Log{queue: newQueue(out)}
	if file, ok := out.(*os.File); ok {
		l.terminal = isatty.IsTerminal(file.Fd())
	}
	l.Logger = zerolog.New(l).Hook(l).Level(zerolog.DebugLevel)
	l.Configure(options)
	return l
}

// Configure applies valid options.
func (l *Log) Configure(o Options) {
	level, _ := zerolog.ParseLevel(o.Level)
	if o.Level == "" {
		level = zerolog.InfoLevel
	}
	l.level.Store(int32(level))
	l.text.Store(o.Format == "text" || o.Format != "json" && l.terminal)
	l.noAccess.Store(o.Access == "off")
}

// Run implements zerolog.Hook.
func (l *Log) Run(e *zerolog.Event, level zerolog.Level, _ string) {
	if int32(level) < l.level.Load() {
		e.Discard()
		return
	}
	var scratch [32]byte
	e.Bytes("time", time.Now().UTC().AppendFormat(scratch[:0], time.RFC3339Nano))
}

// Write takes one line of JSON.
func (l *Log) Write(line []byte) (int, error) {
	if l.text.Load() {
		return zerolog.ConsoleWriter{Out: l.queue, NoColor: !l.terminal, TimeFormat: time.TimeOnly}.Write(line)
	}
	return l.queue.Write(line)
}

// Close writes what is queued.
func (l *Log) Close() { l.queue.close() }

// Access returns what logs each request of one gateway. No header is logged,
// and a query only as a digest, since either may hold a credential.
func (l *Log) Access(node string, edge bool) func(*message.Request, *front.Outcome) {
	return func(req *message.Request, o *front.Outcome) {
		if l.noAccess.Load() || l.level.Load() > int32(zerolog.InfoLevel) {
			return
		}
		path, query, hasQuery := strings.Cut(req.Target, "?")
		var client [48]byte
		e := l.Info().Str("node", node).Hex("request", req.ID[:]).Bytes("client", req.Peer.AppendTo(client[:0])).
			Str("method", req.Method).Str("host", req.Host).Str("path", path)
		if hasQuery {
			digest := fnv.New64a()
			_, _ = io.WriteString(digest, query)
			e.Str("query", strconv.FormatUint(digest.Sum64(), 16))
		}
		e.Int("status", o.Status).Int64("bytes", o.Bytes).Int64("us", time.Since(o.Began).Microseconds()).Str("cache", string(o.Forward))
		if detail := o.Detail(edge); detail != "" {
			e.Str("detail", detail)
		}
		if o.Aborted {
			e.Bool("aborted", true)
		}
		e.Err(o.Err).Msg("request")
	}
}
