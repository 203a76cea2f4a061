//go:build linux

// Command bench measures IECDN against nginx and Varnish on loopback, and
// prints a Markdown table. docs/performance.md gives the method.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"
)

// row is one group of measurements.
type row struct {
	name    string
	measure func(*lab) error
}

func rows() []row {
	return []row{
		{"mix", theMix},
		{"miss-roles", func(l *lab) error { return l.missCurve(l.rolesShape()) }},
		{"miss-node", func(l *lab) error { return l.missCurve(l.nodeShape()) }},
		{"miss-start", missesAfterAStart},
		{"router", routerHits},
		{"text-link", textOverALink},
		{"text-pool", textInThePool},
		{"uncached", uncached},
		{"ingress", ingressHits},
		{"routes", manyRoutes},
		{"spares", spareCopies},
		{"disk", diskHits},
		{"edge", edgeHits},
		{"pool", poolAgainstShards},
		{"trips", roundTrips},
		{"cold", coldObject},
		{"first-byte", firstByte},
		{"ahead-ranges", successiveRanges},
		{"ahead-slices", slicingEdge},
		{"ahead-video", firstViewers},
		{"ahead-waste", wastedGuesses},
		{"ahead-live", liveAtEightIngresses},
		{"ahead-readers", thousandReaders},
		{"replicas", threeReplicas},
		{"crowd", idleAndSlowClients},
		{"size", objectSize},
		{"loss", lossyLink},
		{"faults", faultTrial},
	}
}

func main() {
	l := new(lab)
	var names []string
	for _, r := range rows() {
		names = append(names, r.name)
	}
	only := flag.String("rows", "", "run only the rows that match this `regexp`: "+strings.Join(names, ", "))
	flag.Uint64Var(&l.seed, "seed", 1, "of the faults and sizes that are drawn")
	flag.DurationVar(&l.trial, "trial", 2*time.Minute, "length of the row faults")
	flag.IntVar(&l.points, "points", 8, "sizes in each curve")
	flag.Func("size", "the only `size` of each curve",
		func(text string) error { return l.size.UnmarshalText([]byte(text)) })
	flag.IntVar(&l.runs, "runs", 5, "interleaved runs of each contender")
	flag.IntVar(&l.seconds, "seconds", 4, "length of each run under load")
	flag.StringVar(&l.binary, "iecdn", "", "`file` to measure, instead of a fresh build")
	flag.StringVar(&l.transport, "transport", "auto", "of the faces; quic is what remains if only UDP is open")
	flag.StringVar(&l.profiles, "profiles", "", "write a CPU profile of each loaded row into this `dir`")
	flag.BoolVar(&l.isolated, "isolated", false, "used by the loss row, in a network namespace of its own")
	page := flag.String("plot", "", "measure nothing, but print the first table of this `page` as an SVG")
	flag.Parse()
	work := func() error { return run(l, *only) }
	if *page != "" {
		work = func() error { return plot(*page) }
	}
	if err := work(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(l *lab, only string) error {
	wanted, err := regexp.Compile(only)
	if err != nil || l.runs < 1 || l.seconds < 1 {
		return errors.Join(errors.New("bad -rows, -runs or -seconds"), err)
	}
	if err := l.open(); err != nil {
		return err
	}
	defer l.close()
	if !l.isolated {
		fmt.Println("| work | IECDN | against | ratio: median (range) | target |\n| --- | --- | --- | --- | --- |")
	}
	for _, r := range rows() {
		if wanted.MatchString(r.name) {
			l.row = r.name
			if err := r.measure(l); err != nil {
				return fmt.Errorf("%s: %w", r.name, err)
			}
			l.stopAll()
		}
	}
	return nil
}
