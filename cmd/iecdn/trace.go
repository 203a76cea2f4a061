package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/ops/admin"
	"github.com/iecdn/iecdn/internal/ops/config"
	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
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
	plan := newPlanFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		req.URL = args[0]
		if plan.path != "" {
			return plan.print(req, *asJSON)
		}
		if cmd.Flags().Changed("method") || cmd.Flags().Changed("client") {
			return errors.New(
				"--method and --client need --config, since a running node is asked with GET, from itself")
		}
		traced, err := post[trace.Report](cmd.Context(), client, "/trace", req)
		if err != nil {
			return err
		}
		if *asJSON {
			out := json.NewEncoder(os.Stdout)
			out.SetIndent("", " ")
			return out.Encode(traced)
		}
		fmt.Print(traced.Text())
		return nil
	}
	return cmd
}

// planFlags trace a request through a file.
type planFlags struct{ path, method, client string }

func newPlanFlags(cmd *cobra.Command) *planFlags {
	p := new(planFlags)
	cmd.Flags().
		StringVarP(&p.path, "config", "c", "", "only show which route of this `file` matches, with no node running")
	cmd.Flags().StringVarP(&p.method, "method", "X", "GET", "with --config, the request's `method`")
	cmd.Flags().StringVar(&p.client, "client", "127.0.0.1", "with --config, the client's `address`")
	return p
}

func (p *planFlags) print(asked admin.TraceRequest, asJSON bool) error {
	c, loading := config.Load(config.Source{Path: p.path, Env: os.LookupEnv})
	client, parsing := netip.ParseAddr(p.client)
	header, reading := message.ParseFields(strings.Join(asked.Headers, "\n"))
	req, err := trace.Request(asked.URL, header)
	if err := cmp.Or(loading, parsing, reading, err); err != nil {
		return err
	}
	req.Method = p.method
	sentences := trace.Plan(site.NewTable(c.Sites), req, site.Asker{Client: client, Node: c.Name})
	if asJSON {
		return json.NewEncoder(os.Stdout).Encode(map[string][]string{"routing": sentences})
	}
	for _, sentence := range sentences {
		fmt.Println(report.Plain(sentence))
	}
	return nil
}
