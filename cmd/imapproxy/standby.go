package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/app/daemon"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/internal/ops/standby"
)

func replicateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replicate [BACKEND...]",
		Short: "Keep every standby current",
		Long: `Keep the standbys of these backends, or of all, current. It runs until it is stopped.

Several may run. Each pair is served by one, and another takes it over if that one dies.`,
		Args: cobra.ArbitraryArgs,
	}
	path := configFlag(cmd)
	isOnce := cmd.Flags().Bool("once", false, "make one pass, and exit with 0 only if all are in sync")
	cmd.RunE = onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
		if *isOnce {
			return standby.Execute(ctx, c, args, replicate.Order{Action: replicate.ActionPass})
		}
		return standby.Replicate(ctx, c, args, daemon.NewLogger(c.Log, c.Config.Log))
	})

	status := &cobra.Command{Use: "status [BACKEND...]", Short: "Show each pair's lag, and who is out of sync; exit 1 if anyone is"}
	asJSON := status.Flags().Bool("json", false, "print one line of JSON")
	status.RunE = onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
		return standby.ShowStatus(ctx, c, args, *asJSON)
	})
	cmd.AddCommand(status, &cobra.Command{
		Use:   "repair NAME",
		Short: "Copy to the primary what only the standby has of a user, or of the shared mail",
		Args:  cobra.ExactArgs(1),
		RunE: onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
			return standby.Repair(ctx, c, args[0])
		}),
	})
	return cmd
}

func failoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "failover BACKEND",
		Short: "Serve a backend's mail from its standby",
		Long: `Serve a backend's mail from its standby.

A backend that answers hands its mail over: nothing is lost, and no IMAP session ends.
From one that does not, the standby takes over the users who are in sync.`,
		Args: cobra.ExactArgs(1),
	}
	order := replicate.Order{Action: replicate.ActionFailover}
	cmd.Flags().BoolVar(&order.AllowsLoss, "allow-data-loss", false, "also serve the users who are out of sync, without their latest mail")
	cmd.Flags().BoolVar(&order.AssumesDead, "assume-dead", false, "do not use the backend even if it answers, as after its disk has failed")
	return withOrder(cmd, &order)
}

func failbackCommand() *cobra.Command {
	return withOrder(&cobra.Command{
		Use:   "failback BACKEND",
		Short: "Reconcile what only a backend has, bring it up to date, and give it its users back",
		Args:  cobra.ExactArgs(1),
	}, &replicate.Order{Action: replicate.ActionFailback})
}

// withOrder makes cmd carry out order on the pair that its argument names.
func withOrder(cmd *cobra.Command, order *replicate.Order) *cobra.Command {
	cmd.Flags().BoolVar(&order.IsDryRun, "dry-run", false, "say what would happen, but change nothing")
	cmd.RunE = onConsole(configFlag(cmd), func(ctx context.Context, c *console.Console, args []string) error {
		return standby.Execute(ctx, c, args, *order)
	})
	return cmd
}
