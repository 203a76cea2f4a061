package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/names/purgefeed"
	"github.com/iecdn/iecdn/internal/ops/admin"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/node"
)

// adminClient calls a node's admin routes.
type adminClient struct {
	address   string
	tokenFile string
}

func newAdminClient(cmd *cobra.Command) *adminClient {
	a := new(adminClient)
	cmd.Flags().StringVar(&a.address, "admin", string(config.Default(config.Up).Admin), "admin `addr` of a node")
	cmd.Flags().StringVar(&a.tokenFile, "token-file", "", "`file` that holds the admin token")
	return a
}

func (a *adminClient) call(
	ctx context.Context, method, path string, body []byte,
) (status int, reply []byte, err error) {
	base := strings.TrimSuffix(a.address, "/")
	if !strings.Contains(base, "://") {
		if err := new(units.Address).Set(base); err != nil {
			return 0, nil, fmt.Errorf("--admin: %w", err)
		}
		base = "http://" + node.Reachable(base)
	}
	token, err := config.ReadSecret(units.Path(a.tokenFile))
	if err != nil {
		return 0, nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, base+path, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return 0, nil, fmt.Errorf("can't reach the admin port at %s; is the node running, and is --admin right? %w",
			base, err)
	}
	defer resp.Body.Close()
	reply, err = io.ReadAll(io.LimitReader(resp.Body, 16<<20))
	return resp.StatusCode, reply, err
}

// post calls a route that speaks JSON.
func post[Reply, Request any](ctx context.Context, a *adminClient, path string, req Request) (reply Reply, err error) {
	body, err := json.Marshal(req)
	if err != nil {
		return reply, err
	}
	status, text, err := a.call(ctx, "POST", path, body)
	var failure admin.Failure
	switch {
	case err != nil:
		return reply, err
	case status < 300:
		return reply, json.Unmarshal(text, &reply)
	case json.Unmarshal(text, &failure) == nil:
		return reply, errors.New(failure.Error)
	}
	return reply, fmt.Errorf("status %d: %.200q", status, text)
}

func purgeCommand() *cobra.Command {
	var req admin.PurgeRequest
	cmd := &cobra.Command{
		Use:   "purge [URL...]",
		Short: "Remove objects from every gateway and edge",
		Long: "Remove objects from every gateway and edge, and wait until the live ones have done so.\nThe " +
			"exit status is 1 if some node has not. A node that was down catches up before it serves from its cache.",
		Example: "  iecdn purge https://example.com/a.css\n  iecdn purge --prefix https://example.com/img/ --tag " +
			"product-42 --soft",
	}
	client := newAdminClient(cmd)
	cmd.Flags().StringArrayVar(&req.Prefixes, "prefix", nil, "purge all that starts with this `URL`")
	cmd.Flags().StringArrayVar(&req.Tags, "tag", nil, "purge all with this `tag` in Surrogate-Key or Cache-Tag")
	cmd.Flags().BoolVar(&req.Soft, "soft", false, "mark as stale, so that the origin may answer 304")
	cmd.RunE = func(cmd *cobra.Command, urls []string) error {
		req.URLs = urls
		reply, err := post[purgefeed.Result](cmd.Context(), client, "/purge", req)
		switch {
		case err != nil:
			return err
		case len(reply.Pending) > 0:
			return fmt.Errorf("the purge is logged and applied by %q, but not yet by %q", reply.Applied, reply.Pending)
		}
		fmt.Printf("purged at %d node(s): %q\n", len(reply.Applied), reply.Applied)
		if len(reply.Away) > 0 {
			fmt.Printf("away, and to catch up before they serve again: %q\n", reply.Away)
		}
		return nil
	}
	return cmd
}

func readyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ready",
		Short:   "Exit 0 if a node is ready, for health checks",
		Example: "  iecdn ready --admin 127.0.0.1:9080",
		Args:    cobra.NoArgs,
	}
	client := newAdminClient(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, text, err := client.call(cmd.Context(), "GET", "/readyz", nil)
		if err == nil && status != http.StatusOK {
			err = fmt.Errorf("not ready: %.200s", text)
		}
		return err
	}
	return cmd
}

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "recover",
		Short:   "Start the purge log anew on one node, after most of its peers are gone for good",
		Example: "  iecdn recover",
		Args:    cobra.NoArgs,
	}
	client := newAdminClient(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if _, err := post[struct{}](cmd.Context(), client, "/recover", struct{}{}); err != nil {
			return err
		}
		fmt.Println("recovered; the other nodes join this one, and every cached object is revalidated once")
		return nil
	}
	return cmd
}
