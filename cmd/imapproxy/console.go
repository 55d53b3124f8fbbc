package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/manage"
)

// onConsole makes a command's RunE from work on the cluster of the file at *path.
func onConsole(path *string, work func(context.Context, *console.Console, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := console.Open(*path, cmd.OutOrStdout(), cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		c.Yes, _ = cmd.Flags().GetBool("yes") // A command without the flag asks nothing.
		return work(cmd.Context(), c, args)
	}
}

// onCluster is onConsole for the commands of package manage.
func onCluster(path *string, work func(context.Context, *manage.Cluster, []string) error) func(*cobra.Command, []string) error {
	return onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
		return work(ctx, &manage.Cluster{Console: c}, args)
	})
}

// withYes gives the flag --yes to a command that may take mail out of reach.
func withYes(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolP("yes", "y", false, "go on without asking, even if mail is taken out of reach")
	return cmd
}
