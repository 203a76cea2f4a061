package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/message"
	"github.com/iecdn/iecdn/internal/origin"
	"github.com/iecdn/iecdn/internal/site"
	"github.com/iecdn/iecdn/internal/textfile"
	"github.com/iecdn/iecdn/internal/units"
	"github.com/iecdn/iecdn/internal/warm"
)

const (
	maxURLList      = 256 << 20
	maxWarmParallel = 256
)

func warmCommand() *cobra.Command {
	var ingress string
	var headers []string
	var parallel int
	var dryRun bool
	cmd := &cobra.Command{
		Use: "warm FILE", Short: "Load a list of URLs into the network", Args: cobra.ExactArgs(1),
		Long: "Fetch each URL of a list through an ingress, so that the caches on its path hold it.\n" +
			"The list has one URL or path a line; - is standard input. For https:// URLs, this\nmachine must be among the ingress's trusted_edges.",
		Example: "  iecdn warm launch.txt\n  iecdn warm --ingress http://10.0.0.5:8080 -H 'Accept-Encoding: gzip, br, zstd' launch.txt",
		RunE: func(cmd *cobra.Command, args []string) error {
			var through site.Origin
			if !strings.Contains(ingress, "://") {
				ingress = "http://" + ingress
			}
			if err := through.UnmarshalText([]byte(ingress)); err != nil {
				return fmt.Errorf("--ingress: %w", err)
			}
			header, err := message.ParseFields(strings.Join(headers, "\n"))
			if err != nil {
				return fmt.Errorf("--header: %w", err)
			}
			if parallel < 1 || parallel > maxWarmParallel {
				return fmt.Errorf("--parallel must be from 1 to %d", maxWarmParallel)
			}
			text, err := textfile.Read(args[0], maxURLList)
			if err != nil {
				return err
			}
			urls, err := warm.ParseList(args[0], text, through.Host)
			if err != nil || dryRun {
				for _, u := range urls {
					fmt.Println(u)
				}
				return err
			}
			pool, err := origin.NewPool(env.New("warm", zerolog.Nop(), nil), &site.Site{Origins: []site.Origin{through}, HostHeader: site.KeepHost})
			if err != nil {
				return err
			}
			defer pool.Close()
			bar := progress{total: len(urls), terminal: isatty.IsTerminal(os.Stderr.Fd())}
			warm.Run(cmd.Context(), pool, urls, header, parallel, bar.report)
			fmt.Printf("warmed %d of %d URLs, %s\n", bar.done-bar.failed, bar.total, bar.bytes)
			if bar.failed > 0 {
				return fmt.Errorf("%d URL(s) failed", bar.failed)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&ingress, "ingress", "http://127.0.0.1:8080", "`URL` of the ingress or edge to load through")
	cmd.Flags().StringArrayVarP(&headers, "header", "H", nil, "`header` to send, to warm the variant that clients will ask for")
	cmd.Flags().IntVar(&parallel, "parallel", 8, "URLs to fetch at once")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "print the URLs as they were read, and fetch nothing")
	return cmd
}

// progress draws a bar on a terminal, and elsewhere a line every few seconds.
type progress struct {
	total, done, failed int
	bytes               units.Size
	terminal            bool
	drawn               time.Time
}

func (p *progress) report(r warm.Result) {
	p.done, p.bytes = p.done+1, p.bytes+units.Size(r.Bytes)
	start, end, every := "", "\n", 5*time.Second
	if p.terminal {
		start, every = "\r\x1b[K", 50*time.Millisecond
		if p.done < p.total {
			end = ""
		}
	}
	if r.Err != nil {
		p.failed++
		fmt.Fprintf(os.Stderr, "%s%s: %s\n", start, r.URL, r.Err)
	}
	if p.done == p.total || time.Since(p.drawn) > every {
		const width = 30
		p.drawn = time.Now()
		fmt.Fprintf(os.Stderr, "%s[%-*s] %d/%d  %s%s", start, width, strings.Repeat("#", width*p.done/p.total), p.done, p.total, p.bytes, end)
	}
}
