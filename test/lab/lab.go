// Package lab runs real servers (Dovecot, Cyrus, Consul and imapproxy itself)
// for tests and benchmarks, and talks to them. docs/internals/testing.md is the tour.
//
// Everything listens on loopback. What a Start function starts belongs to the
// test that is passed in: it is stopped when that test ends, and its log is
// shown if the test failed. What [Shared] starts belongs to the test binary. No
// child outlives the test binary, however that ends.
//
// A function that takes a [testing.TB] fails the test instead of returning an
// error, so it must be called from the test's own goroutine.
//
// The package shares no code with the proxy, so that it can judge it.
package lab

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// Timeout bounds every wait: for a server to start, for a reply, for a
// condition. It is generous because it only runs out when a test fails.
const Timeout = 60 * time.Second

// A condition is checked again after an eighth of the time waited so far, within
// these bounds. Most checks cost an HTTP request, and some a process.
const minPollInterval, maxPollInterval = 5 * time.Millisecond, 100 * time.Millisecond

// scripts/testreport tells these reasons for a skip from a missing program.
const (
	fullRunOnly = "only make test-all runs this"
	notInShort  = "go test -short leaves this out"
)

// Main runs a package's tests, and then removes the shared servers and the
// lab's files. Call it from TestMain.
func Main(m *testing.M) {
	code := m.Run()
	stopShared()
	if err := removeWorkspace(); err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
	}
	os.Exit(code)
}

// MainWithoutRaceServer is [Main] for a package whose subject is not the concurrency of "imapproxy serve".
// That is then the same build as the other commands, which has the race detector only in make test-all.
func MainWithoutRaceServer(m *testing.M) {
	_ = os.Unsetenv("IMAPPROXY_TEST_SERVER_BINARY") // It cannot fail.
	Main(m)
}

// SkipMissing skips the test because this machine lacks something. With CI=true it
// fails the test, so that a green run means that everything ran.
func SkipMissing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s, and CI=true allows no skipping", reason)
	}
	t.Skip(reason)
}

// IsFullRun reports whether the slow tests run too, as in make test-all.
// A test may use it to choose how many seeds or servers it tries.
func IsFullRun() bool { return os.Getenv("IMAPPROXY_TEST_ALL") != "" }

// Slow skips a test that only make test-all runs.
func Slow(t testing.TB) {
	t.Helper()
	SkipIfShort(t)
	if !IsFullRun() {
		t.Skip(fullRunOnly)
	}
}

// SkipIfShort skips a test under go test -short, even with CI=true. Whatever needs a
// server, another program or the imapproxy binary calls it already. Call it in
// a test that needs none of those, but takes seconds.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip(notInShort)
	}
}

// RequireProgram returns the path of a program, and calls [SkipMissing] if there is none.
func RequireProgram(t testing.TB, program string) string {
	t.Helper()
	SkipIfShort(t)
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	SkipMissing(t, program+" is not installed")
	return ""
}

func requireRoot(t testing.TB, server string) {
	t.Helper()
	if os.Geteuid() != 0 {
		SkipMissing(t, server+" needs root")
	}
}

// WaitUntil waits until condition holds, and fails the test after [Timeout]. The failure message names description.
func WaitUntil(t testing.TB, description string, condition func() bool) {
	t.Helper()
	if !poll(condition) {
		t.Fatalf("waited %v for %s", Timeout, description)
	}
}

func poll(condition func() bool) bool {
	start := time.Now()
	for !condition() {
		elapsed := time.Since(start)
		if elapsed > Timeout {
			return false
		}
		time.Sleep(min(max(elapsed/8, minPollInterval), maxPollInterval))
	}
	return true
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// showOnFailure prints the end of a log if the test fails.
func showOnFailure(t testing.TB, title string, log func() string) {
	const shown = 60
	t.Cleanup(func() {
		if text := strings.TrimSpace(log()); t.Failed() && text != "" {
			lines := strings.Split(text, "\n")
			t.Logf("%s:\n%s", title, strings.Join(lines[max(0, len(lines)-shown):], "\n"))
		}
	})
}
