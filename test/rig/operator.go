package rig

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// An Operator runs commands with one configuration file.
type Operator struct {
	*testing.T
	Dir, Config string
}

// NewOperator writes a configuration file with a cluster or consul section.
func NewOperator(t *testing.T, section string) Operator {
	dir := lab.Dir(t)
	lab.WriteFile(t, dir, "master.secret", lab.MasterPassword+"\n")
	return Operator{t, dir, lab.WriteFile(t, dir, "imapproxy.yaml",
		"listen: [{address: '127.0.0.1:0'}]\n"+lab.Credentials+section)}
}

// Expect runs a command, and matches its output followed by its warnings.
func (o Operator) Expect(command string, code int, expected string) string {
	o.Helper()
	got := lab.Try(o, lab.Imapproxy(o, append(strings.Fields(command), "--config", o.Config)...))
	if text := normalizeOutput(got); got.Code != code || !lab.Match(expected, text) {
		o.Fatalf("imapproxy %s: exit %d, expected %d\n got: %s\nwant: %s", command, got.Code, code, text, expected)
	}
	return got.Stdout
}

// Undo runs the command that some output gives after "To undo:", as a shell would.
func (o Operator) Undo(output string) {
	o.Helper()
	_, line, found := strings.Cut(output, "To undo: imapproxy ")
	if !found {
		o.Fatalf("no command to undo it is given in: %s", output)
	}
	line, _, _ = strings.Cut(line, "\n")
	lab.Run(o, exec.Command("/bin/sh", "-c", `exec "$0" `+line, lab.Binary(o)))
}

// progressLine matches what a command prints every few seconds, and so only on a slow machine.
var progressLine = regexp.MustCompile(`(?m)^(mailbox )?\d+ of \d+[ ,].*\n`)

func removeProgressLines(log string) string { return progressLine.ReplaceAllString(log, "") }

func collapseSpaces(text string) string { return strings.Join(strings.Fields(text), " ") }

// normalizeOutput returns a command's output followed by its log, on one line.
func normalizeOutput(result lab.Result) string {
	return collapseSpaces(result.Stdout + removeProgressLines(result.Stderr))
}
