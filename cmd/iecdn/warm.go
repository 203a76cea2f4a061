package main

import (
	"cmp"
	"context"
	"errors"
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
	"github.com/iecdn/iecdn/manifest"
)

const (
	maxURLList      = 256 << 20
	maxWarmParallel = 256
)

type warmFlags struct {
	ingress, base string
	headers       []string
	parallel      int
	dryRun        bool
}

func warmCommand() *cobra.Command {
	var f warmFlags
	cmd := &cobra.Command{
		Use:   "warm FILE|URL",
		Short: "Load a list of URLs, or the segments of a playlist, into the network",
		Args:  cobra.ExactArgs(1),
		Long: "Fetch each URL of a list through an ingress, so that the caches on its path hold it.\n" +
			"The list has one URL or path a line; - is standard input. For https:// URLs, this\n" +
			"machine must be among the ingress's trusted_edges.\n\n" +
			"An HLS or DASH playlist stands for all of its segments, whether it is the file, the URL,\n" +
			"or a line of the list that ends in .m3u8 or .mpd.",
		Example: "  iecdn warm launch.txt\n  iecdn warm http://video.example.com/film/main.m3u8\n" +
			"  iecdn warm --ingress http://10.0.0.5:8080 -H 'Accept-Encoding: gzip, br, zstd' launch.txt",
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.Context(), args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.ingress, "ingress", "http://127.0.0.1:8080", "`URL` of the ingress or edge to load through")
	flags.StringVar(&f.base, "base", "", "the `URL` at which a playlist file is served, for its relative segments")
	flags.StringArrayVarP(&f.headers, "header", "H", nil,
		"`header` to send, to warm the variant that clients will ask for")
	flags.IntVar(&f.parallel, "parallel", 8, "URLs to fetch at once")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the URLs as they were read, and fetch nothing")
	return cmd
}

func (f *warmFlags) run(ctx context.Context, source string) error {
	if !strings.Contains(f.ingress, "://") {
		f.ingress = "http://" + f.ingress
	}
	var through site.Origin
	if err := through.UnmarshalText([]byte(f.ingress)); err != nil {
		return fmt.Errorf("--ingress: %w", err)
	}
	header, err := message.ParseFields(strings.Join(f.headers, "\n"))
	if err != nil {
		return fmt.Errorf("--header: %w", err)
	}
	if f.parallel < 1 || f.parallel > maxWarmParallel {
		return fmt.Errorf("--parallel must be from 1 to %d", maxWarmParallel)
	}
	urls, err := f.read(source, through.Host)
	if err != nil || f.dryRun {
		for _, u := range urls {
			fmt.Println(u)
		}
		return err
	}
	ingress := &site.Site{Origins: []site.Origin{through}, HostHeader: site.KeepHost, RewriteLocations: site.Off}
	pool, err := origin.NewPool(env.New("warm", zerolog.Nop(), nil), ingress.Compile())
	if err != nil {
		return err
	}
	defer pool.Close()
	return f.load(ctx, pool, urls, header)
}

// read returns the URLs that an argument stands for. Bare paths belong to host.
func (f *warmFlags) read(source, host string) ([]warm.URL, error) {
	text := source
	if _, _, _, isURL := message.SplitURL(source); !isURL {
		var err error
		text, err = textfile.Read(source, maxURLList)
		if err != nil {
			return nil, err
		}
	}
	_, _, _, based := message.SplitURL(f.base)
	switch {
	case f.base != "" && (!based || !warm.IsPlaylist(text)):
		return nil, errors.New("--base takes a URL, and is only for a playlist file")
	case warm.IsPlaylist(text):
		return warm.ParsePlaylist(source, text, cmp.Or(f.base, "http://"+host+"/"))
	}
	return warm.ParseList(source, text, host)
}

func (f *warmFlags) load(ctx context.Context, pool *origin.Pool, urls []warm.URL, header manifest.Header) error {
	var done, failed int64
	var bytes units.Size
	bar := newBar()
	count := func(r warm.Result) {
		done++
		bytes += units.Size(r.Bytes)
		if r.Err != nil {
			failed++
			bar.clear()
			fmt.Fprintf(os.Stderr, "%s: %s\n", r.URL, r.Err)
		}
	}
	urls = warm.Expand(ctx, pool, urls, header, count)
	total := done + int64(len(urls))
	warm.Run(ctx, pool, urls, header, f.parallel, func(r warm.Result) {
		count(r)
		bar.draw(done, total, fmt.Sprintf("%d/%d %s", done, total, bytes))
	})
	bar.clear()
	fmt.Printf("warmed %d of %d URLs, %s\n", done-failed, total, bytes)
	if failed > 0 {
		return fmt.Errorf("%d URL(s) failed", failed)
	}
	return nil
}
