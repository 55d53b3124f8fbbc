package consul

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// save writes the view to StateDir, if there is one, and sets w.saved.
func (w *watcher) save() {
	if w.saved = w.StateDir == ""; w.saved {
		return
	}
	err := w.stateWriter.Write(w.view.ToSaved(w.store.kv.Prefix, w.instances))
	if w.saved = err == nil; err != nil {
		w.Logger.Error("cannot save the table; this proxy confirms no move until it can", zap.Error(err))
	}
}

// discard removes the saved table, so that no restart serves it.
func (w *watcher) discard() error {
	if w.StateDir == "" {
		return nil
	}
	if err := os.Remove(savedtable.Path(w.StateDir)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// restore makes the saved view the one that Consul's content is compared with.
// A file that is of no use is only logged, since Consul may well be up.
func (w *watcher) restore(ctx context.Context) error {
	if w.StateDir == "" {
		return nil
	}
	if err := os.MkdirAll(w.StateDir, 0o700); err != nil {
		return fmt.Errorf("state_dir: %w", err)
	}
	v, instances, err := tableview.ReadSaved(ctx, w.StateDir, w.store.kv.Prefix)
	if err == nil {
		w.view = v
		w.loader.Reuse(v)
		maps.Copy(w.instances, instances)
	} else if !errors.Is(err, fs.ErrNotExist) {
		w.Logger.Warn("ignoring the saved table", zap.String("file", savedtable.Path(w.StateDir)), zap.Error(err))
	}
	return nil
}

// LoadSaved reads the table that a proxy has saved in its state directory. It
// does not ask Consul.
func (s *Store) LoadSaved(ctx context.Context, stateDir string) (*routing.Table, []Problem, error) {
	v, instances, err := tableview.ReadSaved(ctx, stateDir, s.kv.Prefix)
	if err != nil {
		return nil, nil, err
	}
	return v.BuildTable(instances), v.ListProblems(), nil
}
