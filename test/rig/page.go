package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A Page is the fenced blocks of a page of the manual, or of a part of one.
// Blocks marked "sh" are commands, and those marked "text" are what they print.
type Page struct {
	t      *testing.T
	blocks []block
}

type block struct {
	headings       []string // all that it stands under
	language, text string
}

// ReadPage reads a page, given its path under docs.
func ReadPage(t *testing.T, path string) Page {
	t.Helper()
	page := Page{t: t}
	var headings [6]string
	var open *block
	for line := range strings.Lines(ReadFile(t, filepath.Join(lab.Root(), "docs", path))) {
		language, isFence := strings.CutPrefix(strings.TrimSpace(line), "```")
		switch {
		case isFence && open == nil:
			open = &block{headings: slices.Clone(headings[:]), language: language}
		case isFence:
			page.blocks, open = append(page.blocks, *open), nil
		case open != nil:
			open.text += line
		case line[0] == '#':
			marks, title, _ := strings.Cut(strings.TrimSpace(line), " ")
			clear(headings[len(marks):])
			headings[len(marks)-1] = title
		}
	}
	return page
}

// With replaces text in every block, given pairs of old and new. An earlier pair wins.
func (p Page) With(pairs ...string) Page {
	replacer := strings.NewReplacer(pairs...)
	p.blocks = slices.Clone(p.blocks)
	for i := range p.blocks {
		p.blocks[i].text = replacer.Replace(p.blocks[i].text)
	}
	return p
}

// Under returns the blocks below a heading.
func (p Page) Under(heading string) Page {
	p.t.Helper()
	return p.only("under "+heading, func(b block) bool { return slices.Contains(b.headings, heading) })
}

// File returns the blocks whose first line is a comment with that text, joined.
func (p Page) File(comment string) string {
	p.t.Helper()
	return p.only("for "+comment, func(b block) bool { return strings.HasPrefix(b.text, "# "+comment+"\n") }).join("")
}

// Script returns the commands.
func (p Page) Script() string { return p.join("sh") }

// ExpectOutput checks that some output holds the "text" blocks, in order. In
// them "..." stands for anything, and all white space is alike.
func (p Page) ExpectOutput(output string) {
	p.t.Helper()
	output = removeProgressLines(output)
	expected := "..."
	for _, b := range p.blocks {
		if b.language == "text" {
			expected += strings.Trim(collapseSpaces(b.text), ". ") + "..." // A fourth dot would be ambiguous.
		}
	}
	if !lab.Match(expected, collapseSpaces(output)) {
		p.t.Errorf("the page shows other output\n got: %s\nwant: %s", collapseSpaces(output), expected)
	}
}

func (p Page) only(what string, keep func(block) bool) Page {
	p.t.Helper()
	if p.blocks = slices.DeleteFunc(slices.Clone(p.blocks), func(b block) bool { return !keep(b) }); len(p.blocks) == 0 {
		p.t.Fatalf("the page has no block %s", what)
	}
	return p
}

func (p Page) join(language string) (text string) {
	for _, b := range p.blocks {
		if language == "" || b.language == language {
			text += b.text
		}
	}
	return text
}

// A Shell runs a page's commands in a directory of its own, with imapproxy and consul on its PATH.
type Shell struct {
	Dir string
	Env []string

	t *testing.T
}

// NewShell returns a shell whose Consul is at an address. It inherits no other variable.
func NewShell(t *testing.T, consul string) *Shell {
	t.Helper()
	dir := lab.Dir(t)
	path := []string{filepath.Dir(lab.Binary(t)), filepath.Dir(lab.ConsulBinary(t)), os.Getenv("PATH"), "/usr/sbin"}
	return &Shell{t: t, Dir: dir, Env: append(lab.ProgramEnv(), "PATH="+strings.Join(path, ":"), "HOME="+dir, "TMPDIR="+dir, "CONSUL_HTTP_ADDR="+consul)}
}

// Start runs a script in the background. It ends at the first command that fails.
func (s *Shell) Start(script string) *lab.Process {
	s.t.Helper()
	cmd := exec.Command("bash", "-ec", script)
	cmd.Dir, cmd.Env = s.Dir, s.Env
	return lab.Start(s.t, cmd)
}

// Run runs a script that must exit with a code, and returns all that it printed.
func (s *Shell) Run(script string, code int) string {
	s.t.Helper()
	process := s.Start(script)
	if got := process.Wait(s.t); got != code {
		s.t.Fatalf("exit code %d, expected %d", got, code)
	}
	return process.Log()
}

// RunPage runs a page's commands, which must succeed and print what the page shows.
func (s *Shell) RunPage(p Page) string {
	s.t.Helper()
	output := s.Run(p.Script(), 0)
	p.ExpectOutput(output)
	return output
}
