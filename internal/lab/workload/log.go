package workload

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/base/textfile"
)

const (
	// MaxLogged bounds the requests that are read from logs.
	MaxLogged = 100_000_000
	maxLine   = 1 << 20
	// A CSV's header may lie this far down.
	maxPreamble = 10
)

// entry is one line of a log, of any format.
type entry struct {
	at          time.Time
	client, url string
	bytes       int64
	// skip is for lines that are no cacheable request.
	skip bool
}

// logReader gathers the requests of one or more logs.
type logReader struct {
	trace   Trace
	first   time.Time
	sizes   map[uint64]int64
	skipped int
}

// ReadLogs reads logs in nginx's or Apache's combined format, in our own JSON,
// or as CSV, gzipped or not. It also says what it has left out.
func ReadLogs(paths ...string) (trace Trace, note string, err error) {
	l := &logReader{sizes: make(map[uint64]int64)}
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			return nil, "", err
		}
		err = errors.Join(l.read(path, file), file.Close())
		if err != nil {
			return nil, "", err
		}
	}
	trace = l.finish()
	if len(trace) == 0 {
		return nil, "", fmt.Errorf("%s holds no successful GET with a body", strings.Join(paths, ", "))
	}
	return trace, fmt.Sprintf(
		"%d requests for %d objects read; %d other lines left out",
		len(trace),
		len(l.sizes),
		l.skipped,
	), nil
}

func (l *logReader) read(name string, raw io.Reader) error {
	source := bufio.NewReader(raw)
	if magic, _ := source.Peek(2); string(magic) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(source)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		source = bufio.NewReader(unpacked)
	}
	lines := textfile.Lines(source, maxLine)
	number := 0
	var parse func(line string) (entry, error)
	for seen := 0; lines.Scan(); {
		number++
		line := strings.Trim(lines.Text(), " \ufeff\x1a\x00")
		if strings.Trim(line, ",;\t\"") == "" || line[0] == '#' {
			continue
		}
		seen++
		if parse == nil {
			var header bool
			parse, header = detect(line)
			if parse == nil && seen == maxPreamble {
				break
			} else if parse == nil || header {
				continue
			}
		}
		e, err := parse(line)
		if err == nil && len(l.trace) == MaxLogged {
			err = fmt.Errorf("more than %d requests", MaxLogged)
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", name, number, err)
		}
		l.add(e)
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("%s:%d: %w", name, number+1, err)
	} else if parse == nil {
		return fmt.Errorf(
			"%s:1: expected the combined log format, iecdn's JSON, or CSV with the columns time, url and bytes",
			name,
		)
	}
	return nil
}

func hash(text string) uint64 {
	h := fnv.New64a()
	_, _ = io.WriteString(h, text)
	return h.Sum64()
}

func (l *logReader) add(e entry) {
	if e.skip {
		l.skipped++
		return
	}
	if len(l.trace) == 0 {
		l.first = e.at
	}
	r := Request{At: e.at.Sub(l.first), Client: uint64(len(l.trace)), Object: hash(e.url)}
	if e.client != "" {
		r.Client = hash(e.client)
	}
	l.trace = append(l.trace, r)
	l.sizes[r.Object] = max(l.sizes[r.Object], min(e.bytes, int64(MaxSize)))
}

// finish gives each object the largest size that was logged for it, and
// spreads the requests of a log with whole seconds over each second.
func (l *logReader) finish() Trace {
	trace := slices.DeleteFunc(l.trace, func(r Request) bool { return l.sizes[r.Object] == 0 })
	l.skipped += len(l.trace) - len(trace)
	maps.DeleteFunc(l.sizes, func(_ uint64, size int64) bool { return size == 0 })
	slices.SortStableFunc(trace, func(a, b Request) int { return cmp.Compare(a.At, b.At) })
	coarse := !slices.ContainsFunc(trace, func(r Request) bool { return r.At%time.Second != 0 })
	var start time.Duration
	for from, to := 0, 0; from < len(trace); from = to {
		for to = from; to < len(trace) && trace[to].At == trace[from].At; {
			to++
		}
		if from == 0 {
			start = trace[0].At
		}
		for i := from; i < to; i++ {
			trace[i].At = min(uint63(trace[i].At-start), 1<<62)
			trace[i].Size = l.sizes[trace[i].Object]
			if coarse {
				trace[i].At += time.Second / time.Duration(to-from) * time.Duration(i-from)
			}
		}
	}
	return trace
}

// uint63 takes a difference that has overflowed for the longest one.
func uint63(d time.Duration) time.Duration {
	if d < 0 {
		return math.MaxInt64
	}
	return d
}
