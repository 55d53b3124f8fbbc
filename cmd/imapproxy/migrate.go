package main

import (
	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/migrate"
)

func migrateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "migrate --from BACKEND --to BACKEND[,BACKEND...]",
		Short: "Empty a backend, or move a list of users, while they are in use",
		Long: `Empty a backend, or move a list of its users, while they are in use.

Each user is moved as by "imapproxy move", to the emptiest destination. At the end
the source is audited, to say whether it can be switched off.

Run the same command again to go on after a stop. Run it on several machines to
share the work. It exits with 0 only if everything has moved.`,
		Example: "  imapproxy migrate --from old --to mail1,mail2 --dry-run\n" +
			"  imapproxy migrate --from old --to mail1,mail2 --window 22:00-06:00 --report report.csv",
		Args: cobra.NoArgs,
	}
	var o migrate.Options
	path, flags := configFlag(cmd), cmd.Flags()
	flags.StringVar(&o.From, "from", "", "the `BACKEND` to empty")
	flags.StringSliceVar(&o.To, "to", nil, "the `BACKENDS` to fill, parted by commas")
	flags.StringVar(&o.UsersFile, "users", "", "move only the users in this `FILE`: one a line, or a table that route import reads")
	flags.StringVar(&o.Domain, "domain", "", "move only the users and shared mailboxes of this `DOMAIN`")
	addScheduleFlags(cmd, &o)
	flags.StringVar(&o.Report, "report", "", "write a row for each user to this `FILE`: JSON if it ends in .json, and otherwise CSV")
	flags.StringVar(&o.Move.SourceUser, "source-user", "", "for shared mailboxes, act for this `USER` on the source")
	flags.StringVar(&o.Move.DestinationUser, "destination-user", "", "for shared mailboxes, act for this `USER` on the destination")
	addMoveFlags(flags, &o.Move)
	cobra.CheckErr(cmd.MarkFlagRequired("from"))
	cobra.CheckErr(cmd.MarkFlagRequired("to"))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		o.Move.Config, o.Move.Out, o.Move.Log = *path, cmd.OutOrStdout(), cmd.ErrOrStderr()
		return migrate.Run(cmd.Context(), &o)
	}

	status := &cobra.Command{Use: "status", Short: "Show the progress of migrations, from any machine", Args: cobra.NoArgs}
	asJSON := status.Flags().Bool("json", false, "print one line of JSON")
	status.RunE = func(cmd *cobra.Command, _ []string) error {
		return migrate.PrintStatus(cmd.Context(), *path, cmd.OutOrStdout(), *asJSON)
	}
	cmd.AddCommand(status, &cobra.Command{
		Use: "forget BACKEND", Short: "Delete the progress of the migration from a backend; this changes no route", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return migrate.Forget(cmd.Context(), *path, args[0], cmd.OutOrStdout())
		},
	})
	return cmd
}

// addScheduleFlags adds the flags that say how many moves run at once, and when.
func addScheduleFlags(cmd *cobra.Command, o *migrate.Options) {
	cmd.Flags().IntVar(&o.Parallel, "parallel", 4, "make up to `N` moves at once, counting those of other workers")
	cmd.Flags().Var(&o.Window, "window", "start moves only at this `TIME` of day, such as 22:00-06:00")
}
