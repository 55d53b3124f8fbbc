package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/manage"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check", Short: "Check the file, the table and every backend; exit 0 only if all is well", Args: cobra.NoArgs}
	offline := cmd.Flags().Bool("offline", false, "check only the file, and connect to nothing")
	user := cmd.Flags().String("user", "", "try each master login for `USER`, not for one that a route names")
	compare := cmd.Flags().String("compare", "", "only say how the proxy looks different to a client of `BACKEND`; needs --user")
	cmd.MarkFlagsMutuallyExclusive("offline", "compare")
	cmd.RunE = onCluster(configFlag(cmd), func(ctx context.Context, c *manage.Cluster, _ []string) error {
		if *compare != "" {
			return c.Compare(ctx, *compare, *user)
		}
		return c.Check(ctx, *offline, *user)
	})
	return cmd
}
