package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/capacity"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/migrate"
)

func rebalanceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebalance [BACKEND...]",
		Short: "Move users until each backend has its weight's share of the bytes",
		Long: `Move users until each backend has its weight's share of the bytes.

It prints its plan, and then runs it as one migration from each source. With --dry-run it only prints the plan.`,
		Example: "  imapproxy rebalance --dry-run\n  imapproxy rebalance mail1 mail2 --window 22:00-06:00",
	}
	var o migrate.Options
	addScheduleFlags(cmd, &o)
	addMoveFlags(cmd.Flags(), &o.Move)
	cmd.RunE = onConsole(configFlag(cmd), func(ctx context.Context, c *console.Console, args []string) error {
		o.Move.Config, o.Move.Out, o.Move.Log = c.Path, c.Out, c.Log
		return capacity.Rebalance(ctx, c, args, o)
	})
	return cmd
}
