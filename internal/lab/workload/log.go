package workload

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"os"
	"runtime/debug"
	"strings"

	"github.com/iecdn/iecdn/internal/base/textfile"
)

const (
	// MaxLogged bounds the requests that are read from logs.
	MaxLogged = 100_000_000
	maxLine   = 1 << 20
	// A log's format must show within so many lines.
	maxPreamble = 10
	// A file may have fewBroken broken lines, or one in brokenShare.
	fewBroken   = 10
	brokenShare = 100
)

// Logs are access logs, and what the user says about them.
type Logs struct {
	// Paths may hold "-" for standard input.
	Paths []string
	// Fields gives the logs' names for ours.
	Fields map[string]string
	Time   TimeForm
	// Format, if not empty, is the nginx log_format of all lines.
	Format string
}

// logReader gathers the requests of one or more logs.
type logReader struct {
	vocabulary
	clock            clock
	replay           *Replay
	objects, clients numbers
	skipped, broken  int
	// firstBroken and firstLacking say what was wrong with the first such line.
	firstBroken, firstLacking error
	// complete says that some line had all the fields of a request.
	complete bool
	// given is the user's format, if any, and guess says how the first line of a guessed one was read.
	given format
	guess error
}

// numbers numbers texts by their hashes.
type numbers struct {
	seed  maphash.Seed
	known map[uint64]uint32
	count uint32
}

// of gives each empty text a number of its own.
func (n *numbers) of(text string) uint32 {
	if n.known == nil {
		n.seed = maphash.MakeSeed()
		n.known = make(map[uint64]uint32)
	}
	hash := maphash.String(n.seed, text)
	if number, known := n.known[hash]; known {
		return number
	}
	if text != "" {
		n.known[hash] = n.count
	}
	n.count++
	return n.count - 1
}

func (logs Logs) reader() (*logReader, error) {
	words, err := newVocabulary(logs.Fields)
	l := &logReader{vocabulary: words, replay: new(Replay), clock: clock{form: logs.Time}}
	if logs.Time == DayFirst || logs.Time == MonthFirst {
		l.clock.order = logs.Time
	}
	if err == nil && logs.Format != "" {
		l.given, err = words.nginx(logs.Format)
	}
	return l, err
}

// Read returns the requests of all logs in order of time, and says what it has left out or assumed.
func (logs Logs) Read() (replay *Replay, note string, err error) {
	// The records hold no pointers, so collecting often is cheap, and it keeps the peak near their size.
	defer debug.SetGCPercent(debug.SetGCPercent(15))
	l, err := logs.reader()
	if err != nil {
		return nil, "", err
	}
	for _, path := range logs.Paths {
		if err := l.readFile(path); err != nil {
			return nil, "", err
		}
	}
	return l.finish(strings.Join(logs.Paths, ", "))
}

func (l *logReader) readFile(path string) error {
	if path == "-" {
		return l.read("standard input", os.Stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return l.read(path, file)
}

// logFile is the state of one log while it is read.
type logFile struct {
	name          string
	number        int
	format        format
	day           string
	sound, broken int
	firstBroken   error
	row           row
}

func (f *logFile) here(err error) error { return fmt.Errorf("%s:%d: %w", f.name, f.number, err) }

func (l *logReader) read(name string, raw io.Reader) error {
	text, err := unpack(raw)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	defer text.Close()
	lines := textfile.Lines(bufio.NewReaderSize(text, 64<<10), maxLine)
	f := &logFile{name: name, format: l.given}
	for lines.Scan() {
		f.number++
		if err := l.readLine(f, strings.Trim(lines.Text(), " \ufeff\x1a\x00")); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		f.number++
		return f.here(err)
	}
	if f.format == nil && f.broken > 0 {
		return errNoFormat(name)
	}
	if f.broken > 0 && f.broken >= f.sound || f.broken > max(fewBroken, f.sound/brokenShare) {
		return fmt.Errorf("%w (%d of %d lines are broken)", f.firstBroken, f.broken, f.broken+f.sound)
	}
	l.broken += f.broken
	l.firstBroken = cmp.Or(l.firstBroken, f.firstBroken)
	return nil
}

func errNoFormat(name string) error {
	return fmt.Errorf("%s:1: expected the combined, Squid or W3C log format, JSON lines, or CSV with the columns "+
		"time, url and bytes, for which --log-field takes other names; --log-format takes nginx's log_format", name)
}

// readLine returns an error only if reading can't go on.
func (l *logReader) readLine(f *logFile, line string) error {
	if strings.Trim(line, ",;\t\"") == "" {
		return nil
	}
	if line[0] == '#' {
		return l.directive(f, line)
	}
	if f.format == nil {
		var header bool
		f.format, header = l.detect(line)
		if header { // what came before was a title
			f.broken, f.firstBroken = 0, nil
			return nil
		}
	}
	err := errors.New("not a line of the log's format")
	if f.format != nil {
		err = l.take(f, line)
	}
	switch {
	case err == nil:
		f.sound++
	case errors.Is(err, errRemark) || errors.Is(err, errUncacheable):
		f.sound++
		l.skipped++
	case f.broken == 0:
		f.firstBroken = f.here(err)
		fallthrough
	default:
		f.broken++
	}
	if f.format == nil && f.broken == maxPreamble {
		return errNoFormat(f.name)
	}
	if l.replay.length > MaxLogged {
		return f.here(fmt.Errorf("more than %d requests", MaxLogged))
	}
	return nil
}

// directive reads the #Date and #Fields of the W3C format. Anything else is a comment.
func (l *logReader) directive(f *logFile, line string) error {
	words := strings.Fields(line)
	if words[0] == "#Date:" && len(words) > 1 {
		f.day = words[1]
	}
	if words[0] != "#Fields:" {
		return nil
	}
	columns := l.table(words[1:])
	if name := columns.lacks(); name != "" {
		return f.here(errNoField(name))
	}
	f.format = columns.w3c(f.day)
	return nil
}

func (l *logReader) take(f *logFile, line string) error {
	f.row = row{}
	if err := f.format(line, &f.row); err != nil {
		return err
	}
	if name := f.row.lacks(); name != "" { // such as a server's own messages
		if l.firstLacking == nil {
			l.firstLacking = f.here(errNoField(name))
		}
		return errRemark
	}
	l.complete = true
	e, err := f.row.entry()
	if err != nil {
		return err
	}
	at, open, err := l.clock.read(f.row.text[fieldDate], f.row.text[fieldTime])
	if err != nil {
		return err
	}
	if f.row.guessed && l.guess == nil {
		l.guess = f.here(errors.New(understood(&f.row, e)))
	}
	l.add(e, record{at: at, open: open})
	return nil
}

func (l *logReader) add(e entry, r record) {
	r.client = l.clients.of(e.client)
	r.object = l.objects.of(e.url)
	if int(r.object) == len(l.replay.sizes) {
		l.replay.sizes = append(l.replay.sizes, 0)
	}
	l.replay.sizes[r.object] = max(l.replay.sizes[r.object], min(e.size, int64(MaxSize)))
	if e.length > 0 {
		first := min(max(e.first, 0), int64(MaxSize))
		last := first + min(e.length, int64(MaxSize)) - 1
		r.first = uint32(first / rangeUnit)
		r.count = uint32(last/rangeUnit) - r.first + 1
	}
	if e.first < 0 {
		r.first = fromEnd
	}
	l.replay.add(r)
}

func (l *logReader) finish(names string) (*Replay, string, error) {
	p, read := l.replay, l.replay.length
	l.objects.known, l.clients.known = nil, nil
	p.dropEmpty()
	if !l.complete && l.firstLacking != nil {
		return nil, "", l.firstLacking
	}
	if p.length == 0 {
		return nil, "", fmt.Errorf("%s holds no successful GET with a body", names)
	}
	correct, assumed, err := l.clock.correction()
	if err != nil {
		return nil, "", fmt.Errorf("%s: %w", names, err)
	}
	for i := range p.length {
		r := p.at(i)
		r.at = correct(r.at, r.open)
	}
	p.arrange(int(l.clients.count))
	p.spread()
	note := fmt.Sprintf(
		"%d requests for %d objects read; %d other lines left out", p.length, len(p.sizes), l.skipped+read-p.length)
	if l.broken > 0 {
		note += fmt.Sprintf("; %d broken line(s) skipped, the first at %v", l.broken, l.firstBroken)
	}
	if l.guess != nil {
		note += "; " + l.guess.Error()
	}
	if assumed != "" {
		note += "; " + assumed
	}
	return p, note, nil
}
