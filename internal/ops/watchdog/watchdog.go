// Package watchdog ends a group of processes when their parent dies, is paused or passes its deadline.
package watchdog

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"
	"time"
)

const (
	// Command is the hidden subcommand that calls [Run].
	Command = "copier-watchdog"
	// startTimeout limits the wait for the first deadline, and deadlineInterval is how often the current one is sent.
	startTimeout     = 5 * time.Second
	deadlineInterval = 250 * time.Millisecond
)

// Start returns the process group of a new watchdog. stop kills the group.
func Start(deadline func() time.Time) (group int, stop func(), err error) {
	executable, err := os.Executable()
	if err != nil {
		return 0, nil, err
	}
	cmd := exec.Command(executable, Command) //nolint:gosec // It is this program.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipe, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return 0, nil, err
	}
	go func() {
		for err := error(nil); err == nil; time.Sleep(deadlineInterval) {
			_, err = fmt.Fprintln(pipe, deadline().UnixMilli())
		}
	}()
	return cmd.Process.Pid, func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait() // It closes the pipe, which ends the goroutine.
	}, nil
}

// Run reads deadlines, in Unix milliseconds, one on each line. When the
// last has passed or the input ends, it kills the process group that it leads.
func Run(input io.Reader) {
	signal.Ignore(syscall.SIGTERM, syscall.SIGHUP)
	kill := func() { _ = syscall.Kill(-os.Getpid(), syscall.SIGKILL) }
	timer := time.AfterFunc(startTimeout, kill)
	for lines := bufio.NewScanner(input); lines.Scan(); {
		milliseconds, _ := strconv.ParseInt(lines.Text(), 10, 64) // Anything else is in the past.
		timer.Reset(time.Until(time.UnixMilli(milliseconds)))
	}
	kill()
}
