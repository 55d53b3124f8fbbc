package lab

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// Binary returns the path of imapproxy: IMAPPROXY_TEST_BINARY, which the Makefile
// builds once for all packages, or else a build of this checkout that has the race
// detector if the test binary has.
func Binary(t testing.TB) string {
	t.Helper()
	SkipIfShort(t)
	if path := os.Getenv("IMAPPROXY_TEST_BINARY"); path != "" {
		return path
	}
	path, err := build()
	must(t, err)
	return path
}

// ServerBinary is [Binary] for "imapproxy serve". In make test only this build,
// IMAPPROXY_TEST_SERVER_BINARY, has the race detector. See also [MainWithoutRaceServer].
func ServerBinary(t testing.TB) string {
	t.Helper()
	return cmp.Or(os.Getenv("IMAPPROXY_TEST_SERVER_BINARY"), Binary(t))
}

// build links imapproxy once for all the packages of a run. go run keeps what it
// links in Go's build cache, and with -exec it hands that file to cp.
var build = sync.OnceValues(func() (string, error) {
	dir, err := workspaceDir("bin")
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "imapproxy")
	args := []string{"run", "-exec", "cp"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	// Packages that start together take turns, so that only the first one links.
	lock, err := os.Open(filepath.Join(Root(), "cmd", "imapproxy"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	output, err := exec.Command("go", slices.Concat([]string{"-C", Root()}, args, []string{lock.Name(), path})...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("build imapproxy: %w\n%s", err, output)
	}
	return path, nil
})

// Root returns the top directory of the checkout, which holds cmd/imapproxy.
func Root() string {
	dir, _ := os.Getwd() // go test runs each package in its own directory.
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "cmd", "imapproxy")); err == nil {
			break
		}
	}
	return dir
}

// Imapproxy returns a command of imapproxy, to give to [Run], [Try] or [Start].
func Imapproxy(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	return Command(Binary(t), args...)
}

// Command is [Imapproxy] for another build, such as [Released].
func Command(binary string, args ...string) *exec.Cmd {
	cmd := exec.Command(binary, args...)
	cmd.Env = append(environment(), ProgramEnv()...)
	return cmd
}

// ProgramEnv returns the variables with which tests run imapproxy. It trusts none of
// the machine's certificate authorities: under the race detector, parsing those
// takes a large part of the first handshake's connect_timeout.
func ProgramEnv() []string {
	return []string{"GORACE=atexit_sleep_ms=0", "SSL_CERT_FILE=" + os.DevNull, "SSL_CERT_DIR=" + os.DevNull}
}

// environment is ours, less what could lead a test to somebody's real Consul.
func environment() []string {
	return slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "CONSUL_") })
}

// crashReport matches the runtime's reports, and the stack of a recovered panic.
var crashReport = regexp.MustCompile(`(?m)^WARNING: DATA RACE|^panic: |^fatal error: |runtime/panic\.go`)

func checkForCrash(t testing.TB, log string) {
	t.Helper()
	if at := crashReport.FindStringIndex(log); at != nil {
		report := log[strings.LastIndexByte(log[:at[0]], '\n')+1:]
		t.Errorf("the program reported a data race or a panic:\n%.8000s", report)
	}
}
