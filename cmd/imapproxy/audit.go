package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/manage"
)

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit [NAME]",
		Short: "Name the mail that no client can reach; exit 0 only if there is none",
		Long: `Compare what the backends hold with the table, and name the mail that no client can reach.

NAME narrows it to a user, a subtree or a domain. Without one, it also rebuilds
the directory of who has shared a mailbox with whom. Without --repair, it
changes no mail.`,
		Example: "  imapproxy audit\n  imapproxy audit user/alice\n  imapproxy audit --users users.txt --json",
		Args:    cobra.MaximumNArgs(1),
	}
	var o manage.AuditOptions
	addLookFlags(cmd, &o.Selection)
	cmd.Flags().BoolVar(&o.JSON, "json", false, "print one line of JSON")
	cmd.Flags().BoolVar(&o.Repair, "repair", false, "first copy unreachable mail to where its route leads")
	cmd.Flags().StringVar(&o.MetricsFile, "metrics-file", "", "write the result to this `FILE` too, for the textfile collector of Prometheus's node exporter")
	cmd.RunE = onCluster(configFlag(cmd), func(ctx context.Context, c *manage.Cluster, args []string) error {
		o.Name = strings.Join(args, "")
		return c.Audit(ctx, o)
	})
	return cmd
}

// addLookFlags adds the flags of the commands that look at every account.
func addLookFlags(cmd *cobra.Command, o *console.Selection) {
	cmd.Flags().StringVar(&o.UsersFile, "users", "", "look for the users in this `FILE`: one a line, or a table that route import reads")
	cmd.Flags().IntVar(&o.Parallel, "parallel", audit.DefaultParallel, "open up to `N` sessions on each backend")
}
