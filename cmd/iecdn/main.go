// Command iecdn runs every kind of IECDN node, and the operator's tools.
package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn"
	"github.com/iecdn/iecdn/internal/base/version"
)

func main() {
	root := &cobra.Command{
		Use:           "iecdn",
		Short:         "A cache tier between CDN edges and origins that pulls named chunks from the nearest routers",
		Example:       "  iecdn node --origin https://origin.example.com\n  iecdn node --config node.yaml",
		SilenceErrors: true, SilenceUsage: true,
	}
	root.AddCommand(
		nodeCommand(), upCommand(),
		roleCommand(iecdn.Ingress, "Run an ingress: HTTP in, chunks from the network"),
		roleCommand(iecdn.Egress, "Run an egress: interests in, requests to origins"),
		roleCommand(iecdn.Router, "Run a router: forward interests and keep chunks"),
		roleCommand(iecdn.NRS, "Run the name resolution service and purge log"),
		roleCommand(iecdn.Edge, "Run an edge cache for browsers, in front of ingresses"),
		keygenCommand(), checkCommand(), importCommand(),
		statusCommand(), purgeCommand(), recoverCommand(), traceCommand(), warmCommand(), readyCommand(),
		simCommand(), planCommand(), demoCommand(), demoTrafficCommand(), versionCommand(),
	)
	if err := root.ExecuteContext(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, "iecdn:", strings.Join(strings.Fields(err.Error()), " "))
		os.Exit(1)
	}
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  iecdn version", Args: cobra.NoArgs,
		Run: func(*cobra.Command, []string) {
			fmt.Println("iecdn", version.String(), runtime.Version(), runtime.GOOS+"/"+runtime.GOARCH)
		},
	}
}
