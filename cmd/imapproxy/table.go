package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/manage"
)

func tableCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "table", Short: "Work on the table in Consul as a whole"}
	path := configFlag(cmd)
	cmd.AddCommand(withYes(&cobra.Command{
		Use:   "accept",
		Short: "Make proxies follow a table that is older than theirs, or was restored",
		Long: `Make proxies follow a table that is older than theirs, or was restored.

It first shows how the table in Consul differs from each proxy's. Repair the
routes that must not change, and then run it again.`,
		Args: cobra.NoArgs,
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, _ []string) error { return c.AcceptTable(ctx) }),
	}))
	return cmd
}
