// Command imapproxy makes many IMAP servers look like one.
//
// It exits with 0 on success, 1 when the work failed, and 2 when the command
// line was wrong.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

const (
	configVariable = "IMAPPROXY_CONFIG"
	defaultConfig  = "/etc/imapproxy/imapproxy.yaml"
)

func main() { os.Exit(run()) }

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "imapproxy",
		Short:         "One IMAP server in front of many, routed per mailbox",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate(versionLine())
	root.AddCommand(
		demoCommand(),
		checkCommand(),
		auditCommand(),
		purgeCommand(),
		serveCommand(),
		sessionCommand(),
		routeCommand(),
		backendCommand(),
		settingsCommand(),
		userCommand(),
		rebalanceCommand(),
		tableCommand(),
		moveCommand(),
		watchdogCommand(),
		migrateCommand(),
		replicateCommand(),
		failoverCommand(),
		failbackCommand(),
		undeleteCommand(),
		proxyCommand(),
		urlCommand(),
		versionCommand(),
	)
	root.AddCommand(packagingCommands()...)
	return root
}

func run() int {
	// The first signal asks the command to stop. A second ends the process.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)

	root := rootCommand()
	markFailures(root)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "imapproxy:", strings.TrimSpace(err.Error()))
	if errors.As(err, new(failure)) {
		return exitFailure
	}
	fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	return exitUsage
}

// A failure is an error from a command that ran. Any other is an error on the
// command line.
type failure struct{ error }

// markFailures makes every command in the tree report its errors as failures,
// and every group of commands refuse an unknown one, which cobra would answer
// with help and success.
func markFailures(cmd *cobra.Command) {
	switch work := cmd.RunE; {
	case work != nil:
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if err := work(cmd, args); err != nil {
				return failure{err}
			}
			return nil
		}
	case !cmd.Runnable() && cmd.HasParent():
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	for _, child := range cmd.Commands() {
		markFailures(child)
	}
}

// configFlag gives cmd and its subcommands the --config flag, and returns where
// its value will be.
func configFlag(cmd *cobra.Command) *string {
	path := os.Getenv(configVariable)
	if path == "" {
		path = defaultConfig
	}
	cmd.PersistentFlags().StringVarP(&path, "config", "c", path, "read the configuration from `FILE`; also $"+configVariable)
	cobra.CheckErr(cmd.MarkPersistentFlagFilename("config", "yaml", "yml"))
	return &path
}
