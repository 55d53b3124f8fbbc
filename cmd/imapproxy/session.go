package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/app/admin"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// sessionFlags are the flags that the session commands share.
type sessionFlags struct {
	config  *string
	address string
	filter  admin.Filter
}

func sessionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "session", Short: "List, trace and end the sessions of all proxies"}
	f := &sessionFlags{config: configFlag(cmd)}
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.address, "admin", "", "only the proxy at `ADDRESS` (HOST:PORT or a URL), not every registered one")
	flags.StringVar(&f.filter.User, "user", "", "only the sessions of `USER`")
	flags.StringVar(&f.filter.Backend, "backend", "", "only the sessions that use `BACKEND`")
	cmd.AddCommand(sessionListCommand(f), sessionKickCommand(f), sessionTraceCommand(f))
	return cmd
}

func (f *sessionFlags) newClient(ctx context.Context) (*admin.ClusterClient, error) {
	cfg, err := config.LoadCluster(*f.config)
	if err != nil {
		return nil, err
	}
	if f.address != "" {
		token, err := admin.ReadToken(cfg)
		if err != nil {
			return nil, err
		}
		return admin.NewProxyClient(ctx, f.address, token)
	}
	var store *consul.Store
	if cfg.Consul != nil {
		if store, err = consul.Open(*cfg.Consul); err != nil {
			return nil, err
		}
		defer store.Close()
	}
	return admin.NewClusterClient(ctx, cfg, store)
}

func sessionListCommand(f *sessionFlags) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List sessions", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := f.newClient(cmd.Context())
		if err != nil {
			return err
		}
		sessions, err := client.Sessions(cmd.Context(), f.filter)
		if err != nil && len(sessions) == 0 {
			return err
		}
		if *asJSON {
			return errors.Join(err, json.NewEncoder(cmd.OutOrStdout()).Encode(sessions))
		}
		return errors.Join(err, admin.PrintSessions(cmd.OutOrStdout(), sessions, time.Now()))
	}
	return cmd
}

func sessionKickCommand(f *sessionFlags) *cobra.Command {
	return &cobra.Command{
		Use:               "kick {ID... | --user USER | --backend BACKEND}",
		Short:             "End sessions",
		ValidArgsFunction: cobra.NoFileCompletions,
		Args: func(cmd *cobra.Command, ids []string) error {
			if cmd.Flags().Changed("user") && f.filter.User == "" || cmd.Flags().Changed("backend") && f.filter.Backend == "" {
				return errors.New("--user and --backend cannot be empty")
			}
			if (len(ids) == 0) == (f.filter == admin.Filter{}) {
				return errors.New("name either sessions by their IDs, or a --user or a --backend")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, ids []string) error {
			client, err := f.newClient(cmd.Context())
			if err != nil {
				return err
			}
			var kicked int
			if len(ids) == 0 {
				kicked, err = client.KickMatching(cmd.Context(), f.filter)
			} else {
				kicked, err = client.Kick(cmd.Context(), ids)
			}
			if err == nil || kicked > 0 {
				_, _ = fmt.Fprintln(cmd.OutOrStdout(), "sessions ended:", kicked)
			}
			return err
		},
	}
}

func sessionTraceCommand(f *sessionFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace USER",
		Short: "Follow one user on both sides of the proxy, without secrets or message text",
		Args:  cobra.ExactArgs(1),
	}
	length := cmd.Flags().Duration("for", admin.DefaultTrace, "stop after this `TIME`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := f.newClient(cmd.Context())
		if err != nil {
			return err
		}
		return client.Trace(cmd.Context(), args[0], *length, cmd.OutOrStdout())
	}
	return cmd
}
