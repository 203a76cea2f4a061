package main

import "github.com/spf13/cobra"

func paperCommand() *cobra.Command { return &cobra.Command{Use: "paper"} }
