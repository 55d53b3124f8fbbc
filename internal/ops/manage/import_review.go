package manage

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// An importReview looks at what an import would change, before it is written.
type importReview struct {
	*Cluster
	options *ImportOptions
	notice  *notice
	undo    string // the path of a file that undoes the import
}

func (r *importReview) run(ctx context.Context, before, after *routing.Table) (err error) {
	ch := &change{before: before, after: after}
	var undo []routing.Entry
	for c := range after.ChangesSince(before) {
		switch ch.keys = append(ch.keys, c.Key); {
		case c.Before == nil:
			undo = append(undo, routing.Entry{Key: c.Key, Spec: routefile.Removal})
		case c.Before.Spec.Err == nil:
			undo = append(undo, routing.Entry{Key: c.Key, Spec: c.Before.Spec})
		}
	}
	moves, err := moved.In(ctx, r.Store.KV(), namespace.Name{})
	if err != nil {
		return err
	}
	if undone := undoneMoves(moves, before, after); len(undone) > 0 {
		text := fmt.Sprintf("the file undoes %s, and would hide all mail that has come since: %s", console.FormatCount(len(undone), "move"), examples(undone))
		if !r.options.UndoMoves {
			return fmt.Errorf("nothing was imported: %s\nStart from a fresh imapproxy route export, or give --undo-moves", text)
		}
		r.Warn("%s", text)
	}
	if r.options.DryRun {
		r.notice = &notice{Cluster: r.Cluster, losses: r.lossesOf(ctx, ch)}
		return r.checkFormerOwners(ctx, ch)
	}
	if r.notice, err = r.confirm(ctx, ch); err == nil && len(r.notice.losses) > 0 {
		if r.undo, err = r.writeUndo(undo); err != nil {
			r.Warn("no file that undoes this import could be written: %v", err)
		}
	} else if err != nil {
		return err
	}
	return r.renewStaleCopies(ctx, ch)
}

// An undoneMove is a subtree whose route would lead back to where a move took it from.
type undoneMove struct{ *moved.Move }

func (m undoneMove) String() string {
	return fmt.Sprintf("%s (moved from %s to %s)", m.Root, m.Source, m.Destination)
}

func undoneMoves(moves []*moved.Move, before, after *routing.Table) (undone []undoneMove) {
	leads := func(table *routing.Table, m *moved.Move) bool {
		route := table.Lookup(table.Canonical(m.Root)).Route
		return route != nil && slices.Contains(route.Spec.Names(), m.Source)
	}
	for _, m := range moves {
		if !leads(before, m) && leads(after, m) {
			undone = append(undone, undoneMove{m})
		}
	}
	return undone
}

func (r *importReview) writeUndo(routes []routing.Entry) (string, error) {
	dir, err := r.Config.CommandStateDir()
	if dir = filepath.Join(dir, "undo"); err != nil || os.MkdirAll(dir, 0o700) != nil {
		dir = "" // The directory for temporary files is better than none.
	}
	file, err := os.CreateTemp(dir, "import-"+time.Now().UTC().Format("20060102T150405")+"-*.csv")
	if err != nil {
		return "", err
	}
	slices.SortFunc(routes, func(a, b routing.Entry) int { return a.Key.Compare(b.Key) })
	if err := errors.Join(routefile.Write(file, routes), file.Close()); err != nil {
		return "", err
	}
	return file.Name(), nil
}

// report follows the import.
func (r *importReview) report() {
	switch {
	case r.options.DryRun:
		r.notice.warnAll("would be")
	case r.undo == "":
		r.notice.made()
	default:
		r.notice.made("route", "import", r.undo)
	}
}
