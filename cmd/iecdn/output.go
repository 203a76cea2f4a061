package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/sim"
)

// bar shows progress on a terminal, and elsewhere as a line every few seconds.
type bar struct {
	terminal, shown bool
	drawn           time.Time
}

func newBar() *bar { return &bar{terminal: isatty.IsTerminal(os.Stderr.Fd()), drawn: time.Now()} }

// clear makes room for other text.
func (b *bar) clear() {
	if b.terminal && b.shown {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}

func (b *bar) draw(done, total int64, text string) {
	const width = 30
	end, every := "\n", 5*time.Second
	if b.terminal {
		end, every = "", 50*time.Millisecond
	}
	if time.Since(b.drawn) > every {
		b.clear()
		b.drawn, b.shown = time.Now(), true
		fmt.Fprintf(os.Stderr, "[%-*s] %s%s", width, strings.Repeat("#", int(width*done/max(1, total))), text, end)
	}
}

// output is the flags for the seeds of an experiment, and for where its report goes.
type output struct {
	seeds           int
	firstSeed       uint64
	csv, json, html string
	bar             *bar
}

func newOutput(f *pflag.FlagSet, seeds int) *output {
	o := &output{bar: newBar()}
	f.IntVar(&o.seeds, "seeds", seeds, "runs of each experiment, for the confidence intervals")
	f.Uint64Var(&o.firstSeed, "seed", 1, "the first seed")
	f.StringVar(&o.csv, "csv", "", "write the figures to this `file`; - is standard output")
	f.StringVar(&o.json, "json", "", "write them as JSON to this `file`")
	f.StringVar(&o.html, "html", "", "write a report with plots to this `file`")
	return o
}

// check fails before a long run, rather than after.
func (o *output) check() error {
	if o.seeds < 1 || o.seeds > 1000 {
		return errors.New("--seeds must be from 1 to 1000")
	}
	for _, path := range []string{o.csv, o.json, o.html} {
		if _, err := os.Stat(filepath.Dir(path) + "/."); err != nil {
			return fmt.Errorf("can't write %s: %w", path, err)
		}
	}
	return nil
}

func (o *output) batch() sim.Batch {
	debug.SetGCPercent(400) // simulations make much garbage, and hold little
	return sim.Batch{FirstSeed: o.firstSeed, Seeds: o.seeds, Progress: func(done, total int64) {
		o.bar.draw(done, total, fmt.Sprintf("%d%%", 100*done/max(1, total)))
	}}
}

func (o *output) write(r *report.Report) error {
	o.bar.clear()
	r.Notes = append(r.Notes,
		fmt.Sprintf("means over %d seed(s) from %d, ± their 95%% confidence intervals", o.seeds, o.firstSeed))
	json, err1 := r.JSON()
	html, err2 := r.HTML()
	shown, err := r.Text(), errors.Join(err1, err2)
	for i, content := range [][]byte{r.CSV(), json, html} {
		if path := []string{o.csv, o.json, o.html}[i]; path == "-" {
			shown = content
		} else if path != "" {
			err = errors.Join(err, os.WriteFile(path, content, 0o644))
		}
	}
	_, _ = os.Stdout.Write(shown)
	return err
}
