package lab

import (
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// checkouts has the directory of each revision that has been built.
var checkouts struct {
	sync.Mutex
	dirs map[string]string
}

// Released builds imapproxy from a revision in git's history. It returns the
// binary, which lies at the top of that revision's source. The test is skipped
// if the history is not there, as in a tarball or a shallow clone.
func Released(t testing.TB, revision string) string {
	t.Helper()
	if exec.Command(RequireProgram(t, "git"), "-C", Root(), "cat-file", "-e", revision+":cmd/imapproxy").Run() != nil {
		t.Skipf("git's history does not have the revision %s", revision)
	}
	checkouts.Lock()
	defer checkouts.Unlock()
	if checkouts.dirs[revision] == "" {
		dir, err := workspaceDir("release")
		must(t, err)
		// With -trimpath, the build cache serves every run, though the directory is new each time.
		build := exec.Command("sh", "-ec", `git -C "$0" archive "$1" | tar -x; go build -trimpath -buildvcs=false -ldflags=-w -o imapproxy ./cmd/imapproxy`, Root(), revision)
		build.Dir = dir
		if output, err := build.CombinedOutput(); err != nil {
			t.Fatalf("build imapproxy %s: %v\n%s", revision, err, output)
		}
		if checkouts.dirs == nil {
			checkouts.dirs = map[string]string{}
		}
		checkouts.dirs[revision] = dir
	}
	return filepath.Join(checkouts.dirs[revision], "imapproxy")
}
