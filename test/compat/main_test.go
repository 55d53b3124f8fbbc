// Package compat tests that what a release offered and stored still works.
//
// testdata has a directory for each release, named by its git revision. make record
// writes that directory from the release's own source and binary, and nothing
// changes it afterwards. See docs/internals/testing.md.
package compat

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }

// A build is imapproxy's source and binary: today's, or a release's.
type build struct{ source, binary string }

func today(t *testing.T) build { return build{lab.Root(), lab.Binary(t)} }

func released(t *testing.T, revision string) build {
	binary := lab.Released(t, revision)
	return build{filepath.Dir(binary), binary}
}

// run runs a command of the build that must succeed, and returns its output.
func (b build) run(t *testing.T, args ...string) string {
	t.Helper()
	return lab.Run(t, lab.Command(b.binary, args...))
}

// A record is the directory of one release.
type record string

func (r record) read(t *testing.T, name string) string {
	t.Helper()
	return rig.ReadFile(t, filepath.Join(string(r), name))
}

func (r record) write(t *testing.T, name, content string) {
	t.Helper()
	lab.WriteFile(t, string(r), name, content)
}

func forEachRelease(t *testing.T, test func(*testing.T, record)) {
	t.Parallel()
	directories, err := os.ReadDir("testdata")
	if len(directories) == 0 {
		t.Fatalf("testdata has no release: %v", err)
	}
	for _, directory := range directories {
		t.Run(directory.Name(), func(t *testing.T) {
			t.Parallel()
			test(t, record(filepath.Join("testdata", directory.Name())))
		})
	}
}
