package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/retention"
)

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge [NAME]",
		Short: "Delete stale copies and soft-deleted messages, once they have expired",
		Long: `Delete the stale copies that moves have left, and soft-deleted messages, once they have expired.

It first sweeps late mail, and keeps a copy that is in use or that has mail which the live copy lacks.

NAME narrows it to a user or a domain. It shows what it would delete, and asks.`,
		Example: "  imapproxy purge --dry-run\n  imapproxy purge user/alice --older-than 0s --yes",
		Args:    cobra.MaximumNArgs(1),
	}
	var (
		o   retention.PurgeOptions
		yes bool
	)
	addLookFlags(cmd, &o.Selection)
	flags := cmd.Flags()
	flags.StringVar(&o.Backend, "backend", "", "search only the backend with this `NAME`")
	flags.StringVar(&o.OlderThan, "older-than", "", "delete what is older than this `TIME`, such as 30d; the default is soft_delete_retention")
	flags.BoolVar(&o.DryRun, "dry-run", false, "only list what would be deleted")
	flags.StringVar(&o.SourceUser, "source-user", "", "for shared mailboxes, act for this `USER` on the source")
	flags.StringVar(&o.DestinationUser, "destination-user", "", "for shared mailboxes, act for this `USER` on the destination")
	flags.Func("accept-loss", "also delete copies in which a move has left these `KINDS` of data", func(text string) error {
		kinds, err := move.ParseLossKinds(text)
		o.AcceptLoss = append(o.AcceptLoss, kinds...)
		return err
	})
	flags.BoolVarP(&yes, "yes", "y", false, "do not ask")
	cmd.RunE = onConsole(configFlag(cmd), func(ctx context.Context, c *console.Console, args []string) error {
		o.Name, c.Yes = strings.Join(args, ""), yes
		return retention.Purge(ctx, c, o)
	})
	return cmd
}

func undeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "undelete NAME",
		Short: "Put a user's soft-deleted messages into their mailbox Restored",
		Long: `Put a user's soft-deleted messages into their mailbox Restored.

A standby soft-deletes what users expunge. Messages that the user still has are left out.`,
		Example: "  imapproxy undelete user/alice --since 2h",
		Args:    cobra.ExactArgs(1),
	}
	var o retention.UndeleteOptions
	cmd.Flags().StringVar(&o.Since, "since", "", "only what was deleted within this `TIME`, such as 2h, or since this date; the default is soft_delete_retention")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, "only count what would be restored")
	cmd.RunE = onConsole(configFlag(cmd), func(ctx context.Context, c *console.Console, args []string) error {
		return retention.Undelete(ctx, c, args[0], o)
	})
	return cmd
}
