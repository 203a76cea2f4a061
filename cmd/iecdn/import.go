package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/ops/nginx"
	"github.com/iecdn/iecdn/internal/web/site"
)

func importCommand() *cobra.Command {
	var options nginx.Options
	cmd := &cobra.Command{
		Use:     "import nginx FILE",
		Short:   "Print a node's config for one of nginx, and list what is left",
		Example: "  iecdn import nginx /etc/nginx/nginx.conf >node.yaml",
		Args:    cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			if args[0] != "nginx" {
				return fmt.Errorf("only configs of nginx can be imported, not of %q", args[0])
			}
			return importNginx(args[1], options)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Prefix, "prefix", "", "where relative paths start; the file's directory if unset")
	flags.StringSliceVar(&options.Ports, "port", nil, "import only the servers at these ports")
	flags.StringSliceVar(&options.Hosts, "hosts", nil, "the names for a default server that proxies to $host")
	flags.StringVar(&options.Rest, "rest", "", "the URL of a web server for local files, FastCGI and scripts")
	return cmd
}

func importNginx(path string, options nginx.Options) error {
	if err := new(site.Origin).UnmarshalText([]byte(options.Rest)); err != nil && options.Rest != "" {
		return fmt.Errorf("--rest: %w", err)
	}
	for _, host := range options.Hosts {
		if err := new(site.Pattern).UnmarshalText([]byte(host)); err != nil || host == "*" {
			return fmt.Errorf("--hosts: %q is neither a host name nor *.name", host)
		}
	}
	result, err := nginx.Import(path, options)
	if err != nil {
		return err
	}
	if _, err := fmt.Print(result.Config); err != nil {
		return err
	}
	for _, remark := range result.Remarks {
		fmt.Fprintln(os.Stderr, remark)
	}
	if slices.ContainsFunc(result.Remarks, func(r nginx.Remark) bool { return r.Refused }) {
		return errors.New("some access rules can't be carried over, so their routes refuse all requests")
	}
	return nil
}
