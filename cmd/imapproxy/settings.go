package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/settings"
)

func settingsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "settings", Short: "Show and change the settings that all proxies share"}
	path := configFlag(cmd)
	cmd.AddCommand(&cobra.Command{
		Use: "get [KEY]", Short: "Print one setting, or all that are set", Args: cobra.MaximumNArgs(1),
		RunE: onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
			return settings.Get(ctx, c, strings.Join(args, ""))
		}),
	}, withYes(&cobra.Command{
		Use: "set KEY VALUE", Short: "Check and change one setting", Args: cobra.ExactArgs(2),
		Example: "  imapproxy settings set login.default_domain example.org\n  imapproxy settings set login.domains '[example.com, example.net]'",
		RunE: onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
			return settings.Set(ctx, c, args[0], args[1])
		}),
	}), withYes(&cobra.Command{
		Use: "unset KEY", Short: "Give one setting its default", Args: cobra.ExactArgs(1),
		RunE: onConsole(path, func(ctx context.Context, c *console.Console, args []string) error {
			return settings.Unset(ctx, c, args[0])
		}),
	}))
	return cmd
}
