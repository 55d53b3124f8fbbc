package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// watchdog leads a child's process group, and kills the group when its input
// ends, which the kernel sees to if the test binary dies. A parent-death signal
// would not do: it is cleared when a server drops root, and spares its children.
const watchdog = `trap '' HUP INT TERM; read _; kill -KILL 0`

// A Process is a running program, and everything that it starts.
type Process struct {
	cmd     *exec.Cmd
	log     *buffer
	exited  chan struct{}
	drained chan struct{} // the whole group has closed its output
	kill    func()
}

// Start runs a command in the background until the test ends, and captures its
// output. A report there of a data race or a panic fails the test.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p, err := spawn(cmd, new(buffer))
	must(t, err)
	showOnFailure(t, "output of "+cmd.String(), p.Log)
	t.Cleanup(func() {
		p.Kill()
		checkForCrash(t, p.Log())
	})
	return p
}

func spawn(cmd *exec.Cmd, log *buffer) (*Process, error) {
	leader := exec.Command("/bin/sh", "-c", watchdog)
	leader.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if _, err := leader.StdinPipe(); err != nil {
		return nil, err
	}
	if err := leader.Start(); err != nil {
		return nil, err
	}
	killGroup := func() {
		_ = syscall.Kill(-leader.Process.Pid, syscall.SIGKILL)
		_ = leader.Wait()
	}
	output, input, err := os.Pipe()
	if err != nil {
		killGroup()
		return nil, err
	}
	defer input.Close()
	cmd.Stdout, cmd.Stderr = input, input
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: leader.Process.Pid}
	if err := cmd.Start(); err != nil {
		killGroup()
		return nil, errors.Join(err, output.Close())
	}

	p := &Process{cmd: cmd, log: log, exited: make(chan struct{}), drained: make(chan struct{})}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait()
	}()
	go func() {
		defer close(p.drained)
		defer output.Close()
		_, _ = io.Copy(log, output)
	}()
	p.kill = sync.OnceFunc(func() {
		killGroup()
		_ = cmd.Process.Kill() // in case it has left the group
		<-p.exited
		_ = output.SetReadDeadline(time.Now().Add(5 * time.Second))
		<-p.drained
	})
	return p, nil
}

// PID returns the program's process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns all that the program has written, to either stream.
func (p *Process) Log() string { return p.log.String() }

// AwaitLog waits until the program has written the text.
func (p *Process) AwaitLog(t testing.TB, text string) {
	t.Helper()
	WaitUntil(t, fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(p.Log(), text) })
}

// Signal signals the program, but not its children.
func (p *Process) Signal(t testing.TB, signal os.Signal) {
	t.Helper()
	must(t, p.cmd.Process.Signal(signal))
}

// Kill ends the program and its children at once, and waits for that.
func (p *Process) Kill() { p.kill() }

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Wait waits for the program to end, and returns its exit code: -1 after a fatal signal.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Timeout):
		t.Fatalf("waited %v for %s to exit", Timeout, p.cmd.Path)
	}
	select {
	case <-p.drained:
	case <-time.After(time.Second): // a child has inherited the output
	}
	return p.cmd.ProcessState.ExitCode()
}

// await waits for a server to be ready, and kills one that never is.
func (p *Process) await(ready func() bool) error {
	if poll(func() bool { return p.Exited() || ready() }) && !p.Exited() {
		return nil
	}
	p.Kill()
	return fmt.Errorf("%s did not become ready (%v):\n%s", p.cmd.Path, p.cmd.ProcessState, p.Log())
}

// A Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Try runs a command to its end, whatever its exit code.
func Try(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, time.Second
	must(t, cmd.Start())
	ctx, cancel := context.WithTimeout(context.Background(), 2*Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	if err := cmd.Wait(); ctx.Err() != nil {
		t.Fatalf("%s did not finish: %v\n%s%s", cmd, err, &stdout, &stderr)
	}
	checkForCrash(t, stderr.String())
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// Run runs a command that must succeed, and returns its standard output.
func Run(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	result := Try(t, cmd)
	if result.Code != 0 {
		t.Fatalf("%s: exit code %d\n%s%s", cmd, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// buffer collects output while tests read it.
type buffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
