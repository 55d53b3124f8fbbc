package savedtable

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// maxParallelWrites bounds the parts that are written at once, so that their fsyncs overlap.
	maxParallelWrites = 8
	// lockTimeout bounds the wait for another process, which may be suspended.
	lockTimeout      = 5 * time.Second
	lockPollInterval = 5 * time.Millisecond
)

// A Writer saves successive tables in one directory. It is for one goroutine.
type Writer struct {
	Dir string

	// durable has the parts of the last table. A part that w has not written itself may be corrupt.
	durable map[string]bool
	// packs caches each bucket's last part, to avoid hashing it again.
	packs map[int]part
}

// Write replaces the saved table with t, atomically and durably. It keeps t's packs, which must not change.
func (w *Writer) Write(t *Table) error {
	// During an upgrade two processes share w.Dir. Each deletes the parts that its table does not name.
	defer lockDirectory(w.Dir, syscall.LOCK_EX)()
	file, parts := w.split(t)
	file.SHA256 = file.checksum()
	data, err := json.Marshal(file)
	if err != nil {
		return err
	}
	partsDir := filepath.Join(w.Dir, partsDirName)
	existing, err := os.ReadDir(partsDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := w.writeParts(partsDir, parts, existing); err != nil {
		return err
	}
	if err := replaceFile(w.Dir, fileName, append(data, '\n')); err != nil {
		return err
	}
	if err := syncDirectory(w.Dir); err != nil {
		return err
	}
	for _, entry := range existing {
		if !w.durable[entry.Name()] {
			_ = os.Remove(filepath.Join(partsDir, entry.Name())) // The next Write tries again.
		}
	}
	return nil
}

// split returns the content of table.json for t, and the parts that it names.
func (w *Writer) split(t *Table) (file *Table, parts []part) {
	file = &Table{Format: inlineFormat, Prefix: t.Prefix, Pairs: t.Pairs, Packs: t.Packs, Services: t.Services}
	previous := w.packs
	if w.packs = map[int]part{}; !t.needsParts() {
		return file, nil
	}
	file.Format, file.Packs, file.PackParts = partsFormat, map[int][]byte{}, map[int]string{}
	parts, file.Pairs = shardRoutes(t.Pairs)
	for _, p := range parts {
		file.RouteParts = append(file.RouteParts, p.name)
	}
	for bucket, data := range t.Packs {
		if data == nil {
			file.Packs[bucket] = nil
			continue
		}
		p, isCached := previous[bucket]
		if !isCached || !bytes.Equal(p.data, data) {
			p = newPart(data)
		}
		w.packs[bucket], file.PackParts[bucket], parts = p, p.name, append(parts, p)
	}
	return file, parts
}

// writeParts makes parts durable in partsDir, which has the entries existing, and sets w.durable.
func (w *Writer) writeParts(partsDir string, parts []part, existing []fs.DirEntry) error {
	isReusable, names := map[string]bool{}, map[string]bool{}
	for _, entry := range existing {
		isReusable[entry.Name()] = w.durable[entry.Name()]
	}
	var missing []part
	for _, p := range parts {
		if names[p.name] = true; !isReusable[p.name] {
			missing = append(missing, p)
		}
	}
	if len(missing) > 0 {
		if len(existing) == 0 {
			if err := errors.Join(os.MkdirAll(partsDir, 0o700), syncDirectory(w.Dir)); err != nil {
				return err
			}
		}
		var group errgroup.Group
		group.SetLimit(maxParallelWrites)
		for _, p := range missing {
			group.Go(func() error { return replaceFile(partsDir, p.name, p.data) })
		}
		if err := errors.Join(group.Wait(), syncDirectory(partsDir)); err != nil {
			return err
		}
	}
	w.durable = names
	return nil
}

// replaceFile replaces dir/name atomically. It is durable after syncDirectory.
func replaceFile(dir, name string, data []byte) error {
	file, err := os.CreateTemp(dir, "."+name+".*")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), filepath.Join(dir, name))
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return nil
}

func syncDirectory(dir string) error {
	file, err := os.Open(filepath.Clean(dir))
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// lockDirectory takes an flock on dir. It continues without one after a failure or lockTimeout.
// A part may then be deleted while a table names it, and Read reports that.
func lockDirectory(dir string, operation int) (unlock func()) {
	file, err := os.Open(filepath.Clean(dir))
	if err != nil {
		return func() {}
	}
	deadline := time.Now().Add(lockTimeout)
	for errors.Is(syscall.Flock(int(file.Fd()), operation|syscall.LOCK_NB), syscall.EWOULDBLOCK) && time.Now().Before(deadline) {
		time.Sleep(lockPollInterval)
	}
	return func() { _ = file.Close() }
}
