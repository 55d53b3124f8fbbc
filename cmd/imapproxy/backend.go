package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/capacity"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/manage"
	"github.com/imapproxy/imapproxy/internal/strictyaml"
	"github.com/imapproxy/imapproxy/routing"
)

func backendCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "backend", Short: "Show and edit the IMAP servers behind the proxy"}
	path := configFlag(cmd)
	drain := func(use, short, overUsage string, run func(*manage.Cluster, context.Context, string, time.Duration) error) *cobra.Command {
		cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(1)}
		over := cmd.Flags().Duration("over", 0, overUsage)
		cmd.RunE = onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			if *over < 0 {
				return errors.New("--over must not be below zero")
			}
			return run(c, ctx, args[0], *over)
		})
		return cmd
	}
	cmd.AddCommand(
		backendListCommand(path),
		withYes(backendSetCommand(path)),
		withYes(backendDeleteCommand(path)),
		drain("drain NAME", "Keep new sessions away from a backend, where a route has another",
			"also hand its sessions over to other backends, evenly over this `TIME`", (*manage.Cluster).Drain),
		drain("undrain NAME", "Let new sessions use a backend again",
			"bring a pool's sessions back evenly over this `TIME`, and not at once", (*manage.Cluster).Undrain),
	)
	return cmd
}

func backendListCommand(path *string) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the backends, with their users, bytes and health", Args: cobra.NoArgs}
	timeout := cmd.Flags().Duration("timeout", 10*time.Second, "stop counting after this `TIME`; an unfinished count ends in +")
	cmd.RunE = onConsole(path, func(ctx context.Context, c *console.Console, _ []string) error {
		return capacity.ListBackends(ctx, c, *timeout)
	})
	return cmd
}

func backendSetCommand(path *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "set NAME [ADDRESS]",
		Short:   "Add a backend, or change the given parts of one",
		Example: "  imapproxy backend set mail2 mail2.example.org:993 --tls implicit\n  imapproxy backend set mail2 --master cluster --public ''",
		Args:    cobra.RangeArgs(1, 2),
	}
	var given routing.Backend
	fields := func(b *routing.Backend) map[string]*string {
		return map[string]*string{
			"address": &b.Address, "service": &b.Service, "public": &b.Public, "tls": &b.TLS, "ca-file": &b.CAFile,
			"server-name": &b.ServerName, "master": &b.Master, "protocol": &b.Protocol, "flavor": &b.Flavor, "sieve-encoding": &b.SieveEncoding, "forward": &b.Forward, "standby": &b.Standby,
		}
	}
	for flag, usage := range map[string]string{
		"address":        "where the proxy connects, as `HOST:PORT`",
		"service":        "take the address and health from this Consul `SERVICE`",
		"public":         "the `HOST[:PORT]` that referrals name",
		"tls":            "`MODE` is starttls (the default), implicit or none",
		"ca-file":        "verify the certificate against this `FILE` on each proxy's host",
		"server-name":    "the `NAME` that the certificate must bear",
		"master":         "act for users with the credentials of this `NAME`",
		"protocol":       "`PROTOCOL` is imap4 (the default) or imap2",
		"sieve-encoding": "`ENCODING` of mailbox names in Sieve scripts is utf-8, or utf-7, which is the default for Cyrus",
		"standby":        "keep a copy of all its mail on this other `BACKEND`; '' stops that",
		"flavor":         "`FLAVOR` is cyrus or other; by default it is detected",
		"forward":        "pass on the client's address by `METHOD`: id (the default), proxy or none",
	} {
		cmd.Flags().StringVar(fields(&given)[flag], flag, "", usage)
	}
	setEndpoints := endpointFlags(cmd.Flags())
	cmd.Flags().IntVar(&given.Weight, "weight", 0, "give it this `SHARE` of new users, beside the other backends'; by default 1")
	entry := cmd.Flags().String("entry", "", "start from this whole `ENTRY`, in JSON or YAML, and not from the present one")
	cmd.RunE = onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
		var whole *routing.Backend
		if err := strictyaml.Unmarshal([]byte(*entry), &whole); err != nil {
			return fmt.Errorf("--entry: %w", err)
		}
		return c.SetBackend(ctx, args[0], func(b *routing.Backend) {
			if whole != nil {
				*b = *whole
			}
			for flag, field := range fields(b) {
				if cmd.Flags().Changed(flag) {
					*field = *fields(&given)[flag]
				}
			}
			if setEndpoints(b); cmd.Flags().Changed("weight") {
				b.Weight = given.Weight
			}
			if len(args) > 1 {
				b.Address = args[1]
			}
		})
	})
	return cmd
}

func backendDeleteCommand(path *string) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: "delete NAME", Short: "Delete a backend that no route names, and whose mail has all been copied", Args: cobra.ExactArgs(1),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error {
			return c.DeleteBackend(ctx, args[0], force)
		}),
	}
	cmd.Flags().BoolVar(&force, "force", false, "delete it even so, and make its routes unavailable")
	return cmd
}
