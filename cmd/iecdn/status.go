package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/ops/status"
)

const (
	watchEvery  = time.Second
	clearScreen = "\x1b[H\x1b[2J"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the whole network: its nodes, what it saves, and what is wrong",
		Args:    cobra.NoArgs,
		Example: "  iecdn status\n  iecdn status --watch --admin 10.0.0.5:9080 --token-file admin.token",
	}
	client := newAdminClient(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line for each look")
	watch := cmd.Flags().Bool("watch", false, "look again each second, until interrupted")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		info, err := os.Stdout.Stat()
		redraw := *watch && !*asJSON && err == nil && info.Mode()&os.ModeCharDevice != 0
		for first := true; first || *watch && env.Sleep(cmd.Context(), watchEvery); first = false {
			network, err := client.status(cmd.Context())
			if err != nil && first {
				return err
			}
			if redraw {
				fmt.Print(clearScreen)
			}
			switch {
			case err != nil:
				fmt.Fprintln(os.Stderr, "iecdn:", err)
			case *asJSON:
				if err := json.NewEncoder(os.Stdout).Encode(network); err != nil {
					return err
				}
			default:
				fmt.Print(network.Text())
			}
		}
		return nil
	}
	return cmd
}

func (a *adminClient) status(ctx context.Context) (network status.Network, err error) {
	code, text, err := a.call(ctx, "GET", "/status.json", nil)
	if err != nil {
		return network, err
	}
	if code != http.StatusOK {
		return network, fmt.Errorf("status %d: %.200q", code, text)
	}
	err = json.Unmarshal(text, &network)
	if err == nil && network.Problems == nil {
		err = errors.New("this node's release can't show the network; ask a newer node")
	}
	return network, err
}
