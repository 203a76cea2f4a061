// Package logs writes a process's log: readable on a terminal, JSON otherwise.
package logs

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"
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
		{"access", o.Access, "json", "combined", "off"},
	} {
		if choice[1] != "" && !slices.Contains(choice[2:], choice[1]) {
			return fmt.Errorf("log %s %q is not one of %s", choice[0], choice[1], strings.Join(choice[2:], ", "))
		}
	}
	return nil
}

const maxRecent = 20

// Log is the log of one process.
type Log struct {
	zerolog.Logger
	queue                    *queue
	terminal                 bool
	level                    atomic.Int32
	text, noAccess, combined atomic.Bool

	mu     sync.Mutex
	recent []json.RawMessage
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
	level, _ := zerolog.ParseLevel(cmp.Or(o.Level, "info"))
	l.level.Store(int32(level))
	l.text.Store(o.Format == "text" || o.Format != "json" && l.terminal)
	l.noAccess.Store(o.Access == "off")
	l.combined.Store(o.Access == "combined")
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
	if bytes.HasPrefix(line, []byte(`{"level":"warn"`)) || bytes.HasPrefix(line, []byte(`{"level":"error"`)) {
		l.mu.Lock()
		l.recent = append(l.recent[max(0, len(l.recent)+1-maxRecent):], slices.Clone(line))
		l.mu.Unlock()
	}
	if l.text.Load() {
		return zerolog.ConsoleWriter{Out: l.queue, NoColor: !l.terminal, TimeFormat: time.TimeOnly}.Write(line)
	}
	return l.queue.Write(line)
}

// Close writes what is queued.
func (l *Log) Close() { l.queue.close() }

// Recent returns the latest warnings and errors, oldest first.
func (l *Log) Recent() []json.RawMessage {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.recent)
}
