package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/iecdn/iecdn/internal/base/keyfile"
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
				fmt.Printf(
					"%s: ok: %s on %s, cache %s, %d neighbour(s), %d site(s)\n",
					source.Path,
					c.Role,
					c.Listen,
					c.Cache,
					len(c.Neighbours),
					len(c.Sites),
				)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&role, "role", "", `the role, for a file without a "role" key`)
	return cmd
}

func keygenCommand() *cobra.Command {
	var dir, step string
	var keep bool
	cmd := &cobra.Command{
		Use:     "keygen [FILE]",
		Short:   "Make network.key and content.key, or take one step of a key rotation",
		Args:    cobra.MaximumNArgs(1),
		Example: "  iecdn keygen --dir /etc/iecdn\n  iecdn keygen --rotate add content.key",
		RunE: func(_ *cobra.Command, args []string) error {
			if (step == "") != (len(args) == 0) {
				return errors.New("--rotate and a key file go together; new keys go into --dir")
			}
			if step != "" {
				return keyfile.Rotate(args[0], keyfile.Step(step))
			}
			if err := os.MkdirAll(dir, 0o700); err != nil {
				return err
			}
			for _, kind := range []keyfile.Kind{keyfile.Network, keyfile.Content} {
				path := filepath.Join(dir, string(kind)+".key")
				if err := keyfile.Create(path, kind); err == nil {
					fmt.Println("wrote", path)
				} else if !keep || !errors.Is(err, os.ErrExist) {
					return err
				}
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&dir, "dir", ".", "where to write the new keys")
	cmd.Flags().BoolVar(&keep, "if-missing", false, "leave existing keys as they are, instead of failing")
	cmd.Flags().StringVar(&step, "rotate", "", "`step` to take on FILE: add, promote or retire")
	return cmd
}
