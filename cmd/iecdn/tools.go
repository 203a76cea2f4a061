package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/ops/config"
)

func checkCommand() *cobra.Command {
	var role string
	cmd := &cobra.Command{
		Use:     "check FILE...",
		Short:   "Check config files, and the keys and certificates that they name",
		Args:    cobra.MinimumNArgs(1),
		Example: "  iecdn check /etc/iecdn/router.yaml\n  iecdn check --role ingress paris.yaml",
		RunE: func(_ *cobra.Command, paths []string) error {
			source := config.Source{Env: os.LookupEnv}
			if role != "" {
				if err := source.Role.UnmarshalText([]byte(role)); err != nil {
					return fmt.Errorf("--role: %w", err)
				}
			}
			for _, source.Path = range paths {
				c, err := config.Load(source)
				if err != nil {
					return err
				}
				verdict := "ok"
				if len(c.Warnings) > 0 {
					verdict = fmt.Sprintf("starts, with %d warning(s)", len(c.Warnings))
				}
				for _, warning := range c.Warnings {
					fmt.Fprintln(os.Stderr, "warning:", warning)
				}
				fmt.Printf("%s: %s: %s on %s, cache %s, %d neighbour(s), %d site(s)\n",
					source.Path, verdict, c.Role, c.Listen, c.Cache, len(c.Neighbours), len(c.Sites))
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&role, "role", "", `the role, for a file without a "role" key`)
	return cmd
}
