// Command testreport reads "go test -json". It prints the output of each failed test,
// and a line for each package as it ends. Then it lists the skipped tests with their
// reasons and the failed tests with their first message, and ends with the line "N passed, N failed".
// Tests that were left out on purpose are only counted.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
)

func main() {
	if err := report(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "testreport:", err)
		os.Exit(1)
	}
}

// An event is a line of input: see "go doc cmd/test2json".
type event struct{ Action, Package, Test, Output string }

// intendedSkips has the reasons that lab.Slow, lab.SkipIfShort and lab.RequireMaildir give for a skip.
var intendedSkips = []string{"only make test-all runs this", "go test -short leaves this out", "the production servers have no Maildir"}

type reporter struct {
	out             io.Writer
	pendingOutput   map[string]map[string][]string // by package and test, until its result is known
	hasFailedTest   map[string]bool                // by package
	leftOutCount    map[string]int                 // by reason
	passedCount     int
	skipped, failed []string
}

func report(in io.Reader, out io.Writer) error {
	r := reporter{out: out, pendingOutput: map[string]map[string][]string{}, hasFailedTest: map[string]bool{}, leftOutCount: map[string]int{}}
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		var e event
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			e = event{Action: "build-output", Output: lines.Text() + "\n"}
		}
		r.handleEvent(e)
	}
	r.printList("Skipped tests", r.skipped)
	for _, reason := range slices.Sorted(maps.Keys(r.leftOutCount)) {
		fmt.Fprintf(out, "Left out (%d): %s\n", r.leftOutCount[reason], reason)
	}
	r.printList("Failed tests", r.failed)
	fmt.Fprintf(out, "%d passed, %d failed\n", r.passedCount, len(r.failed))
	return lines.Err()
}

func (r *reporter) printList(title string, items []string) {
	if len(items) > 0 {
		fmt.Fprintf(r.out, "%s (%d):\n  %s\n", title, len(items), strings.Join(slices.Sorted(slices.Values(items)), "\n  "))
	}
}

func (r *reporter) handleEvent(e event) {
	if r.pendingOutput[e.Package] == nil {
		r.pendingOutput[e.Package] = map[string][]string{}
	}
	pending := r.pendingOutput[e.Package]
	switch e.Action {
	case "build-output":
		fmt.Fprint(r.out, e.Output)
	case "output":
		if e.Test == "" && strings.HasPrefix(e.Output, "ok  \t") {
			fmt.Fprint(r.out, e.Output)
		} else if !strings.HasPrefix(e.Output, "=== ") {
			pending[e.Test] = append(pending[e.Test], e.Output)
		}
	case "fail":
		r.handleFailure(e, pending)
	case "skip":
		if reason := findSkipReason(pending[e.Test]); slices.Contains(intendedSkips, reason) {
			r.leftOutCount[reason]++
		} else if e.Test != "" {
			r.skipped = append(r.skipped, e.Test+": "+reason)
		}
		delete(pending, e.Test)
	case "pass":
		if e.Test != "" {
			r.passedCount++
		}
		delete(pending, e.Test)
	}
}

// handleFailure counts a package as one failure if none of its tests has failed,
// as when it does not compile, panics or times out.
func (r *reporter) handleFailure(e event, pending map[string][]string) {
	if e.Test != "" || !r.hasFailedTest[e.Package] {
		summary := strings.TrimSpace(e.Package + " " + e.Test)
		if output := pending[e.Test]; e.Test != "" && len(output) > 1 { // The last line is "--- FAIL".
			summary += fmt.Sprintf("\n    %.300s", strings.TrimSpace(output[0]))
		}
		r.failed = append(r.failed, summary)
	}
	r.hasFailedTest[e.Package] = true
	tests := []string{e.Test}
	if e.Test == "" { // The tests that have no result, and last the package's own lines.
		tests = slices.Sorted(maps.Keys(pending))
		slices.Reverse(tests)
	}
	for _, test := range tests {
		fmt.Fprint(r.out, strings.Join(pending[test], ""))
		delete(pending, test)
	}
}

// findSkipReason returns the message ahead of the closing "--- SKIP" line.
func findSkipReason(output []string) string {
	if len(output) < 2 {
		return "no reason given"
	}
	line := strings.TrimSpace(output[len(output)-2])
	if _, message, found := strings.Cut(line, ": "); found {
		return message
	}
	return line
}
