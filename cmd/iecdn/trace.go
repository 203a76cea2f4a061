package main

import (
	"encoding/json"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/ops/admin"
	"github.com/iecdn/iecdn/internal/ops/trace"
)

func traceCommand() *cobra.Command {
	var req admin.TraceRequest
	cmd := &cobra.Command{
		Use:   "trace URL",
		Short: "Fetch a URL through an ingress, and show why it is cached or not, where from, and how fast",
		Args:  cobra.ExactArgs(1),
		Example: "  iecdn trace http://127.0.0.1:8080/large.bin\n  iecdn trace -H 'Accept-Encoding: gzip' --json " +
			"https://example.com/app.js",
	}
	client := newAdminClient(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON, for scripts")
	cmd.Flags().StringArrayVarP(&req.Headers, "header", "H", nil, "`header` to send")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		req.URL = args[0]
		report, err := post[trace.Report](cmd.Context(), client, "/trace", req)
		if err != nil {
			return err
		}
		if *asJSON {
			out := json.NewEncoder(os.Stdout)
			out.SetIndent("", " ")
			return out.Encode(report)
		}
		fmt.Print(report.Text())
		return nil
	}
	return cmd
}
