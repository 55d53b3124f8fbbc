package imapenv

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/watchdog"
)

const (
	// copierGracePeriod is how long a copier may take to exit after SIGTERM.
	copierGracePeriod = 5 * time.Second
	// exitRunAgain is how doveadm sync says that it has more to do, and maxCopierRuns how often it is run.
	exitRunAgain  = 2
	maxCopierRuns = 3
)

// runCopier lets the operator's command do a pass. The command runs in the process
// group of a watchdog, so it ends if this process dies, is paused or loses its reservation.
func (a *imapAccounts) runCopier(ctx context.Context) error {
	a.Report.ClearBar()
	for run := 1; ; run++ {
		if err := a.Syncer.Fence(ctx); err != nil {
			return err
		}
		group, stop, err := watchdog.Start(a.Deadline)
		if err != nil {
			return fmt.Errorf("start the watchdog of the --with command: %w", err)
		}
		cmd := a.newCopier(ctx, group)
		err = cmd.Run()
		if stop(); err == nil {
			return nil
		} else if cmd.ProcessState.ExitCode() != exitRunAgain || run == maxCopierRuns {
			return fmt.Errorf("the --with command failed: %w", cmp.Or(context.Cause(ctx), err))
		}
	}
}

// newCopier passes names only in the environment, so the shell never parses them.
func (a *imapAccounts) newCopier(ctx context.Context, group int) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", a.With) //nolint:gosec // The operator gave this very command.
	cmd.Env = append(os.Environ(),
		"IMAPPROXY_NAME="+a.Scope.Root.String(), "IMAPPROXY_USER="+a.source.Login.User, "IMAPPROXY_PHASE="+string(a.role),
		"IMAPPROXY_SOURCE="+a.source.Site.Backend.Name, "IMAPPROXY_SOURCE_ADDRESS="+a.source.Site.Backend.Address,
		"IMAPPROXY_DESTINATION="+a.destination.Site.Backend.Name, "IMAPPROXY_DESTINATION_ADDRESS="+a.destination.Site.Backend.Address)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = a.Log, a.Log, copierGracePeriod
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: group}
	cmd.Cancel = func() error { return syscall.Kill(-group, syscall.SIGTERM) }
	return cmd
}
