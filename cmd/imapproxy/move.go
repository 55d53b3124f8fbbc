package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/internal/ops/manage"
	"github.com/imapproxy/imapproxy/internal/ops/migrate"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/internal/ops/watchdog"
)

func moveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "move NAME BACKEND",
		Short: "Move a user or a subtree to another backend, while it is in use",
		Long: `Move a user or a subtree to another backend, while it is in use.

It copies the mail, holds the subtree on every proxy, copies what has changed,
verifies, switches the route, and sweeps the source for late arrivals. The
source is left in place. If the destination has a control entry, messages keep
their UIDs, and clients stay connected.

Run the same command again to resume a move, or to sweep once more.`,
		Example: "  imapproxy move user/alice mail2\n  imapproxy move user/alice/Archive archive\n" +
			`  imapproxy move user/bob mail2 --with 'doveadm sync -u "$IMAPPROXY_USER" tcp:mail2'`,
		Args: cobra.ExactArgs(2),
	}
	var o move.Options
	path, flags := configFlag(cmd), cmd.Flags()
	flags.DurationVar(&o.SweepFor, "sweep-for", 0, "after the switch, go on sweeping the source for this `TIME`")
	flags.StringVar(&o.SourceUser, "source-user", "", "act for this `USER` on the source, and not for the owner")
	flags.StringVar(&o.DestinationUser, "destination-user", "", "act for this `USER` on the destination, and not for the owner")
	flags.StringVar(&o.SourcePasswordFile, "source-password-file", "", "log in to the source with the user's own password, from this `FILE`")
	flags.StringArrayVar(&o.Skip, "skip", nil, "leave these `MAILBOX:UIDS` behind, such as user/alice/Work:7,12")
	flags.StringVar(&o.Journal, "journal", "", "keep the journal, with which this host resumes a move without waiting, in this `FILE`")
	addMoveFlags(flags, &o)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		o.Config, o.Name, o.Backend, o.Out, o.Log = *path, args[0], args[1], cmd.OutOrStdout(), cmd.ErrOrStderr()
		cluster, err := imapenv.Open(o.Config, "a move")
		if err != nil {
			return err
		}
		defer cluster.Close()
		if _, err := cluster.Move(cmd.Context(), &o); err != nil || o.DryRun {
			return err
		}
		if err := migrate.ClearFailure(cmd.Context(), &o); err != nil {
			fmt.Fprintf(o.Log, "warning: a migration may list %s as failed until it is run again: %v\n", o.Name, err)
		}
		manage.AbsorbExcessRoutes(cmd.Context(), cluster.Store, o.Log)
		return nil
	}
	return cmd
}

func watchdogCommand() *cobra.Command {
	return &cobra.Command{Use: watchdog.Command, Hidden: true, Args: cobra.NoArgs, Run: func(cmd *cobra.Command, _ []string) { watchdog.Run(cmd.InOrStdin()) }}
}

// addMoveFlags adds the flags that move and migrate share.
func addMoveFlags(flags *pflag.FlagSet, o *move.Options) {
	flags.StringVar(&o.With, "with", "", "let this shell `COMMAND` copy, before the hold and again during it")
	flags.DurationVar(&o.ConfirmTimeout, "confirm-timeout", 10*time.Second, "give up unless every proxy confirms the hold within this `TIME`")
	flags.DurationVar(&o.MaxHold, "max-hold", time.Minute, "give up rather than keep clients waiting for longer than this `TIME`")
	flags.BoolVar(&o.DryRun, "dry-run", false, "check the accounts and the quota, and say what would move or be lost, but copy nothing")
	flags.BoolVar(&o.Inexact, "inexact", false, "only warn where the destination alters a message, a flag, a date or an ACL")
	flags.Func("accept-loss", "switch although these `KINDS` of data are lost: "+move.FormatLossKinds(move.ListLossKinds()), func(text string) error {
		kinds, err := move.ParseLossKinds(text)
		o.AcceptLoss = append(o.AcceptLoss, kinds...)
		return err
	})
	flags.StringVar(&o.PasswordsFile, "passwords", "", "log in to the source with users' own passwords, from this `FILE` of name:password lines")
	flags.BoolFunc("keep-uids", "stop rather than change a UID; with =false, do not try to keep them", func(text string) error {
		keep, err := strconv.ParseBool(text)
		o.KeepUIDs = &keep
		return err
	})
	flags.Func("max-rate", "copy no more than this `SIZE` a second, such as 20MB", func(text string) error {
		perSecond, err := humanize.ParseBytes(strings.TrimSuffix(text, "/s"))
		if err != nil || perSecond < 1000 {
			return errors.New("write a size of at least 1kB, as in 20MB")
		}
		o.Throttle = rate.NewLimiter(rate.Limit(perSecond), int(min(perSecond, math.MaxInt32)))
		return nil
	})
}
