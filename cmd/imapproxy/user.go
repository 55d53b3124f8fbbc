package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/app/admin"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/users"
)

func userCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "user", Short: "Show or delete one user, on every backend"}
	path := configFlag(cmd)

	show := &cobra.Command{Use: "show USER", Short: "Show a user's routes, each copy of their mail, and their sessions", Args: cobra.ExactArgs(1)}
	asJSON := show.Flags().Bool("json", false, "print one line of JSON")
	show.RunE = onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
		return users.Show(ctx, c, proxySessions{c}, args[0], *asJSON)
	})

	remove := &cobra.Command{
		Use:   "delete USER",
		Short: "Delete every copy of a user's mail, with their scripts, routes and grants",
		Long: `Delete every copy of a user's mail, with their scripts, their routes and the grants to their name.

It shows what it would delete, and asks. It deletes nothing unless every backend answers. It cannot be undone.`,
		Args: cobra.ExactArgs(1),
	}
	var o users.DeleteOptions
	addLookFlags(remove, &o.Selection)
	remove.Flags().Lookup("users").Usage = "search only the users in this `FILE` for grants"
	remove.Flags().BoolVar(&o.DryRun, "dry-run", false, "only list what would be deleted")
	remove.Flags().BoolP("yes", "y", false, "do not ask")
	remove.RunE = onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
		return users.Delete(ctx, c, proxySessions{c}, args[0], o)
	})
	cmd.AddCommand(show, remove)
	return cmd
}

// proxySessions implements [users.Proxies] with the admin API.
type proxySessions struct{ *console.Console }

func (p proxySessions) openClient(ctx context.Context) (*admin.ClusterClient, error) {
	client, err := admin.NewClusterClient(ctx, p.Config, p.Store)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", users.ErrNoProxyAccess, err)
	}
	return client, nil
}

func (p proxySessions) List(ctx context.Context, user string) (sessions []users.Session, err error) {
	client, err := p.openClient(ctx)
	if err != nil {
		return nil, err
	}
	found, err := client.Sessions(ctx, admin.Filter{User: user})
	for _, s := range found {
		sessions = append(sessions, users.Session{Proxy: s.Proxy, ID: s.ID, Protocol: s.Protocol, Client: s.Client, Started: s.Started})
	}
	return sessions, err
}

func (p proxySessions) Kick(ctx context.Context, user string) error {
	client, err := p.openClient(ctx)
	if err == nil {
		_, err = client.KickMatching(ctx, admin.Filter{User: user})
	}
	return err
}
