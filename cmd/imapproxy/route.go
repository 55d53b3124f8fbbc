package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/manage"
	"github.com/imapproxy/imapproxy/routing"
)

func routeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "route",
		Short: "Show and edit which backends hold which mailboxes",
		Long: `Show and edit which backends hold which mailboxes.

A NAME is user/alice, user/alice@example.org/Archive, shared/announce,
domain/example.org, default, or a Cyrus internal name (example.org!user.alice).`,
	}
	path := configFlag(cmd)
	cmd.AddCommand(withYes(routeSetCommand(path)), routeGetCommand(path), withYes(routeImportCommand(path)), routeExportCommand(path), routeDiscoverCommand(path), &cobra.Command{
		Use:   "place NAME [BACKEND...]",
		Short: "Route a new user to the emptiest backend; this changes nothing for a user who has mail",
		Args:  cobra.MinimumNArgs(1),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			return c.PlaceUser(ctx, args[0], args[1:])
		}),
	}, routeListCommand(path), withYes(&cobra.Command{
		Use:   "delete NAME",
		Short: "Delete a route; this moves no mail",
		Args:  cobra.ExactArgs(1),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			return c.DeleteRoute(ctx, args[0])
		}),
	}))
	return cmd
}

func routeListCommand(path *string) *cobra.Command {
	cmd := &cobra.Command{Use: "list [NAME]", Short: "List all routes, or those at and below a name", Args: cobra.MaximumNArgs(1)}
	backendName := cmd.Flags().String("backend", "", "list only the routes that name this `BACKEND`")
	cmd.RunE = onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
		return c.ListRoutes(ctx, strings.Join(args, ""), *backendName)
	})
	return cmd
}

func routeDiscoverCommand(path *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "discover [BACKEND...]",
		Short:   "Print where the backends really hold each user, as CSV that is fit for import",
		Example: "  imapproxy route discover > routes.csv && imapproxy route import routes.csv",
	}
	var o console.Selection
	addLookFlags(cmd, &o)
	cmd.RunE = onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
		return c.DiscoverRoutes(ctx, args, o)
	})
	return cmd
}

func routeExportCommand(path *string) *cobra.Command {
	cmd := &cobra.Command{Use: "export", Short: "Print every route as CSV, fit for import", Args: cobra.NoArgs}
	stateDir := cmd.Flags().String("from-state", "", "read the table that a proxy has saved in this `DIRECTORY`, and not Consul")
	cmd.RunE = onCluster(path, func(ctx context.Context, c *manage.Cluster, _ []string) error { return c.Export(ctx, *stateDir) })
	return cmd
}

func routeSetCommand(path *string) *cobra.Command {
	var spec routing.Spec
	var pool bool
	cmd := &cobra.Command{
		Use:     "set NAME BACKEND...",
		Short:   "Route a subtree to backends, in order of preference; this moves no mail",
		Example: "  imapproxy route set user/alice/Archive archive\n  imapproxy route set default mail1 mail2 --pool",
		Args:    cobra.MinimumNArgs(2),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			if pool {
				spec.Pool = args[1:]
			} else {
				spec.Backends = args[1:]
			}
			return c.SetRoute(ctx, args[0], &spec)
		}),
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&spec.Mode), "mode", "", "`MODE` is proxy, auto (the default) or refer")
	flags.StringVar(&spec.Mount, "mount", "", "show the backend's own `MAILBOX` at NAME")
	flags.BoolVar(&pool, "pool", false, "spread users over the backends, which share their storage")
	flags.BoolVar(&spec.Replicated, "replicated", false, "storage is shared or replicated, so every backend is writable")
	flags.BoolVar(&spec.LoginReferral, "login-referral", false, "refer logins to the backend's public address")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("mode", cobra.FixedCompletions([]string{"proxy", "auto", "refer"}, cobra.ShellCompDirectiveNoFileComp)))
	return cmd
}

func routeGetCommand(path *string) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Say which route a mailbox matches, its backends and its mode",
		Args:  cobra.ExactArgs(1),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			return c.GetRoute(ctx, args[0], asJSON)
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one line of JSON")
	return cmd
}

func routeImportCommand(path *string) *cobra.Command {
	var options manage.ImportOptions
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Import routes from a file, all of them or none",
		Long: `Import routes from a file, all of them or none. FILE may be - for standard input.

In CSV or TSV the columns are name, backends (parted by spaces) and, optionally, mode.
A header row may give them in any order, and may add mount and options.

It also reads a table as psql or mysql prints it, LDIF with mailHost, Dovecot's
passwd-file with host=, Perdition's map, and the output of Cyrus's ctl_mboxlist -d.`,
		Args: cobra.ExactArgs(1),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			return c.Import(ctx, args[0], options)
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&options.DryRun, "dry-run", false, "check the file and count the changes, but write nothing")
	flags.BoolVar(&options.Replace, "replace", false, "remove imported routes that are not in the file")
	flags.BoolVar(&options.Absorb, "absorb", false, "delete the keys under routes/ that the file repeats")
	flags.BoolVar(&options.UndoMoves, "undo-moves", false, "let a route lead back to where a move has taken its mail from")
	flags.StringVar(&options.File.Names, "names", "", "the `KIND` of the file's names, logins or mailboxes, where that is in doubt")
	flags.StringVar(&options.File.NameColumn, "name-column", "", "take the names from the column or LDAP attribute with this `TITLE`")
	flags.StringVar(&options.File.Backend, "backend", "", "the `BACKEND` that a list of Cyrus's mailboxes is from, unless it says so")
	flags.StringVar(&options.Encoding, "encoding", "", "the file's `CHARSET` if it is not Unicode, such as windows-1252")
	return cmd
}
