package savedtable

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/consul/api"
)

func isSameContent(a, b *Table) bool {
	sortPairs := func(pairs api.KVPairs) api.KVPairs {
		return slices.SortedFunc(slices.Values(pairs), func(a, b *api.KVPair) int { return strings.Compare(a.Key, b.Key) })
	}
	return reflect.DeepEqual(sortPairs(a.Pairs), sortPairs(b.Pairs)) && reflect.DeepEqual(a.Packs, b.Packs) && reflect.DeepEqual(a.Services, b.Services)
}

// newLargeTable returns a table whose packs and routes depend on version. Bucket 0 has a pack that could not be read.
func newLargeTable(version string) *Table {
	table := &Table{Prefix: "mail", Pairs: api.KVPairs{{Key: "backends/one", Value: []byte("address: one")}}, Packs: map[int][]byte{0: nil}}
	for i := 1; i < 8; i++ {
		table.Packs[i] = bytes.Repeat(fmt.Append(nil, version, i), 5000)
	}
	for i := range 20 {
		table.Pairs = append(table.Pairs, &api.KVPair{Key: fmt.Sprint("routes/user/u", i), Value: []byte(version), ModifyIndex: 7, Flags: 9})
	}
	return table
}

func writeAndVerify(t *testing.T, w *Writer, table *Table) {
	t.Helper()
	if err := w.Write(table); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(w.Dir, table.Prefix); err != nil || !isSameContent(got, table) {
		t.Fatalf("the table that was read differs: %v", err)
	}
}

func statParts(dir string) map[string]fs.FileInfo {
	paths, _ := filepath.Glob(filepath.Join(dir, partsDirName, "*"))
	parts := map[string]fs.FileInfo{}
	for _, path := range paths {
		parts[path], _ = os.Stat(path)
	}
	return parts
}

func TestWriteReplacesOnlyChangedParts(t *testing.T) {
	w, table := &Writer{Dir: t.TempDir()}, newLargeTable("a")
	writeAndVerify(t, w, table)
	for name, step := range map[string]struct {
		change            func()
		expectedPartCount int
	}{
		"order of pairs": {func() { slices.Reverse(table.Pairs) }, 0},
		"hold":           {func() { table.Pairs = append(table.Pairs, &api.KVPair{Key: "holds/1", Session: "1"}) }, 0},
		"route":          {func() { table.Pairs[5].ModifyIndex++ }, 1},
		"pack":           {func() { table.Packs[3] = []byte("new") }, 1},
	} {
		before := statParts(w.Dir)
		step.change()
		writeAndVerify(t, w, table)
		after, writtenCount := statParts(w.Dir), 0
		for path, info := range after {
			if !os.SameFile(info, before[path]) {
				writtenCount++
			}
		}
		if writtenCount != step.expectedPartCount || len(after) != len(before) {
			t.Errorf("%s: %d of %d parts were written, expected %d of %d", name, writtenCount, len(after), step.expectedPartCount, len(before))
		}
	}
	if info, _ := os.Stat(Path(w.Dir)); info.Size() > 4<<10 {
		t.Errorf("%s has %d bytes, expected no pack or route in it", fileName, info.Size())
	}
	writeAndVerify(t, w, &Table{Prefix: "mail", Pairs: table.Pairs, Packs: map[int][]byte{}})
	if parts := statParts(w.Dir); len(parts) > 0 {
		t.Errorf("a small table left %d parts", len(parts))
	}
}

func TestCorruptPartFailsReadUntilRestartRewritesIt(t *testing.T) {
	dir, table := t.TempDir(), newLargeTable("a")
	writeAndVerify(t, &Writer{Dir: dir}, table)
	for path := range statParts(dir) {
		for _, corrupt := range []func(string) error{os.Remove, func(path string) error { return os.WriteFile(path, []byte("[]"), 0o600) }} {
			if err := corrupt(path); err != nil {
				t.Fatal(err)
			}
			if _, err := Read(dir, "mail"); err == nil || errors.Is(err, fs.ErrNotExist) {
				t.Fatalf("%s: got %v, expected corruption", path, err)
			}
		}
	}
	writeAndVerify(t, &Writer{Dir: dir}, table)
}

func TestFailedWriteKeepsPreviousParts(t *testing.T) {
	w, table, next := &Writer{Dir: t.TempDir()}, newLargeTable("a"), newLargeTable("b")
	writeAndVerify(t, w, table)
	obstacle := filepath.Join(w.Dir, partsDirName, newPart(next.Packs[4]).name)
	if err := os.Mkdir(obstacle, 0o700); err != nil {
		t.Fatal(err)
	}
	if w.Write(next) == nil {
		t.Fatal("a part replaced a directory")
	}
	if got, err := Read(w.Dir, "mail"); err != nil || !isSameContent(got, table) {
		t.Fatalf("the previous table is not readable: %v", err)
	}
	if err := os.Remove(obstacle); err != nil {
		t.Fatal(err)
	}
	writeAndVerify(t, w, next)
}

func TestTwoWritersShareOneDirectory(t *testing.T) {
	dir, tables := t.TempDir(), []*Table{newLargeTable("a"), newLargeTable("b")}
	var writers sync.WaitGroup
	for _, table := range tables {
		writers.Go(func() {
			w := &Writer{Dir: dir}
			for range 5 {
				writeErr := w.Write(table)
				got, readErr := Read(dir, "mail")
				if err := errors.Join(writeErr, readErr); err != nil || !isSameContent(got, tables[0]) && !isSameContent(got, tables[1]) {
					t.Errorf("the saved table is neither writer's: %v", err)
				}
			}
		})
	}
	writers.Wait()
}

func TestWriteWaitsForLockUntilTimeout(t *testing.T) {
	dir := t.TempDir()
	defer lockDirectory(dir, syscall.LOCK_SH)()
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		writeAndVerify(t, &Writer{Dir: dir}, newLargeTable("a"))
		if elapsed := time.Since(start); elapsed != lockTimeout {
			t.Errorf("Write waited %v, expected %v", elapsed, lockTimeout)
		}
	})
}
