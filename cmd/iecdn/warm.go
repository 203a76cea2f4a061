package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/warm"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/site"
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
		Use:   "warm FILE",
		Short: "Load a list of URLs into the network",
		Args:  cobra.ExactArgs(1),
		Long: "Fetch each URL of a list through an ingress, so that the caches on its path hold it.\n" +
			"The list has one URL or path a line; - is standard input. For https:// URLs, this\nmachine must be " +
			"among the ingress's trusted_edges.",
		Example: "  iecdn warm launch.txt\n  iecdn warm --ingress http://10.0.0.5:8080 -H 'Accept-Encoding: gzip, " +
			"br, zstd' launch.txt",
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
			ingress := &site.Site{
				Origins:          []site.Origin{through},
				HostHeader:       site.KeepHost,
				RewriteLocations: new(false),
			}
			pool, err := origin.NewPool(env.New("warm", zerolog.Nop(), nil), ingress, nil)
			if err != nil {
				return err
			}
			defer pool.Close()
			var done, failed int64
			var bytes units.Size
			bar := newBar()
			warm.Run(cmd.Context(), pool, urls, header, parallel, func(r warm.Result) {
				done, bytes = done+1, bytes+units.Size(r.Bytes)
				if r.Err != nil {
					failed++
					bar.clear()
					fmt.Fprintf(os.Stderr, "%s: %s\n", r.URL, r.Err)
				}
				bar.draw(done, int64(len(urls)), fmt.Sprintf("%d/%d %s", done, len(urls), bytes))
			})
			bar.clear()
			fmt.Printf("warmed %d of %d URLs, %s\n", done-failed, len(urls), bytes)
			if failed > 0 {
				return fmt.Errorf("%d URL(s) failed", failed)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&ingress, "ingress", "http://127.0.0.1:8080", "`URL` of the ingress or edge to load through")
	cmd.Flags().
		StringArrayVarP(&headers, "header", "H", nil, "`header` to send, to warm the variant that clients will ask for")
	cmd.Flags().IntVar(&parallel, "parallel", 8, "URLs to fetch at once")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "print the URLs as they were read, and fetch nothing")
	return cmd
}
