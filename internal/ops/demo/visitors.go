package demo

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/iecdn/iecdn/internal/env"
)

const (
	clips      = 300
	visitEvery = 200 * time.Millisecond
)

func clipPath(clip int) string { return fmt.Sprintf("/clips/%d.bin", clip) }

// Visit fetches five clips a second, the popular ones more often, from the given servers until ctx ends.
func Visit(ctx context.Context, servers []string, failed func(error)) {
	popularity := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.1, 1, clips-1)
	client := &http.Client{Timeout: 30 * time.Second, Transport: new(http.Transport)}
	for env.Sleep(ctx, visitEvery) {
		url := servers[rand.IntN(len(servers))] + clipPath(int(popularity.Uint64()))
		if err := fetch(ctx, client, url); err != nil && ctx.Err() == nil {
			failed(err)
		}
	}
}

func fetch(ctx context.Context, client *http.Client, url string) error {
	req, err := http.NewRequestWithContext(ctx, "GET", url, nil)
	if err != nil {
		return err
	}
	req.Host = "demo"
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: status %d", url, resp.StatusCode)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}
