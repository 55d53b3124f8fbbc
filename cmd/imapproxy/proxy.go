package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/manage"
)

func proxyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "proxy", Short: "Show and forget the proxies that live moves wait for"}
	path := configFlag(cmd)
	cmd.AddCommand(&cobra.Command{
		Use: "list", Short: "List the proxies that are registered in Consul", Args: cobra.NoArgs,
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, _ []string) error { return c.ListProxies(ctx) }),
	}, &cobra.Command{
		Use:   "forget ID",
		Short: "Stop waiting for a proxy that is gone for good",
		Long: `Stop waiting for a proxy that is gone for good.

Make sure that it is not running. A proxy that is only cut off from Consul would
go on writing to a moved mailbox's old place.`,
		Args: cobra.ExactArgs(1),
		RunE: onCluster(path, func(ctx context.Context, c *manage.Cluster, args []string) error { return c.ForgetProxy(ctx, args[0]) }),
	})
	return cmd
}
