package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"
)

const workspacePrefix = "imapproxy-lab-"

// workspace is this process's directory, held open and locked while it lives.
// t.TempDir will not do: the servers drop root and could not enter it, and its
// paths are too long for their sockets.
var workspace struct {
	sync.Mutex
	dir *os.File
}

// workspaceDir returns a directory that lasts as long as the test binary.
func workspaceDir(name string) (string, error) {
	workspace.Lock()
	defer workspace.Unlock()
	if workspace.dir == nil {
		removeStaleWorkspaces()
		path, err := makeOpenDir("", workspacePrefix)
		if err != nil {
			return "", err
		}
		if workspace.dir, err = lockDir(path); err != nil {
			return "", err
		}
	}
	return makeOpenDir(workspace.dir.Name(), name+"-")
}

func makeOpenDir(parent, prefix string) (string, error) {
	dir, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

func lockDir(path string) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("lock %s: %w", path, err), dir.Close())
	}
	return dir, nil
}

// removeStaleWorkspaces removes what test binaries that were killed have left.
func removeStaleWorkspaces() {
	paths, _ := filepath.Glob(filepath.Join(os.TempDir(), workspacePrefix+"*"))
	for _, path := range paths {
		// A new one may not be locked yet.
		if info, err := os.Lstat(path); err != nil || !info.IsDir() || time.Since(info.ModTime()) < time.Minute {
			continue
		}
		if dir, err := lockDir(path); err == nil {
			_ = os.RemoveAll(path)
			_ = dir.Close()
		}
	}
}

func removeWorkspace() error {
	workspace.Lock()
	defer workspace.Unlock()
	if workspace.dir == nil {
		return nil
	}
	return os.RemoveAll(workspace.dir.Name())
}

// Dir returns an empty directory that is removed when the test ends. Unlike
// t.TempDir, it has a short path, and a server that drops root can enter it.
func Dir(t testing.TB) string {
	t.Helper()
	dir, err := workspaceDir("test")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// WriteFile writes a file in one step, so that a watcher never sees half of it,
// and returns its path.
func WriteFile(t testing.TB, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	must(t, writeFile(path, content))
	return path
}

func writeFile(path, content string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", []byte(content), 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
