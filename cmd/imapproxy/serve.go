package main

import (
	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/app/daemon"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy",
		Long: `Run the proxy, and log to standard error.

  SIGHUP   reloads the configuration, and keeps the old one if the new is bad
  SIGUSR2  hands the sockets to a new process, and lets old sessions finish
  SIGTERM  ends each session between commands, and exits`,
		Args: cobra.NoArgs,
	}
	path := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return daemon.Run(cmd.Context(), *path, version(), cmd.ErrOrStderr())
	}
	return cmd
}
