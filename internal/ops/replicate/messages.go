package replicate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// copyMessages makes the mailboxes and messages of a tree on the standby a mirror.
func (w *worker) copyMessages(ctx context.Context, t *tree, r syncRequest) error {
	s, l, began := t.state, t.link, time.Now()
	markOutOfSync := sync.OnceValue(func() error {
		if !r.arriving.IsZero() {
			return nil // No client can be served from this copy yet.
		}
		return w.markOutOfSync(ctx, t.root, fmt.Errorf("it is being copied to %s", w.standby))
	})
	l.job.Syncer.BeforeRebuild = func(context.Context, namespace.Name) error { return markOutOfSync() }
	if s.IsCreating {
		if err := claimMailboxes(ctx, t); err != nil {
			return err
		}
	}
	hasClaimed, isRecording := s.IsCreating, false
	defer func() { s.IsCreating = false }() // The checkpoints in memory record every mailbox.
	l.beforeBatch = func(ctx context.Context, mailbox mailsync.Ref) error {
		if !isRecording && s.recorded[mailbox.Name] != mailbox.Validity {
			s.IsCreating, s.IsIncomplete = true, !s.isCopy()
			if err := w.commitState(ctx, t); err != nil {
				return err
			}
			isRecording = true
		}
		if time.Since(began) < maxPassInSync {
			return nil
		}
		return markOutOfSync()
	}
	isCopy, focus := s.isCopy(), mailsync.Focus{Only: r.only, IsThorough: r.depth == depthAll || !s.isCopy()}
	if !isCopy && !l.isLoaded {
		var err error
		if isCopy, err = w.loadMoveRecords(ctx, t); err != nil {
			return err
		}
	}
	s.isDirty, l.job.Syncer.Policy.HasOutdatedCheckpoints = true, !s.isCurrent && (!s.isCopy() || hasClaimed || w.hasOutdatedState.Load())

	err := l.follow(ctx, s.Checkpoints, focus)
	rollback, isRollback := errors.AsType[*mailsync.RollbackError](err)
	if isRollback || errors.Is(err, mailsync.ErrForeignMail) {
		switch isFromMove, failure := w.loadMoveRecords(ctx, t); {
		case failure != nil:
			return failure
		case isRollback && !isFromMove:
			return w.recordRollback(ctx, t, rollback)
		case !isCopy && !isFromMove:
			return fmt.Errorf("%w; if that is this user's mail, run imapproxy replicate repair %s, and otherwise remove it", err, t.root)
		}
		if err = l.follow(ctx, s.Checkpoints, mailsync.Focus{IsThorough: true}); errors.Is(err, mailsync.ErrForeignMail) { // It has been delivered to the wrong side.
			if _, err = w.merge(ctx, t, s.Checkpoints, time.Now(), false); err == nil {
				err = l.follow(ctx, s.Checkpoints, mailsync.Focus{IsThorough: true})
			}
		}
	}
	if rollback, isRollback := errors.AsType[*mailsync.RollbackError](err); isRollback {
		return w.recordRollback(ctx, t, rollback)
	}
	s.isCurrent = s.isCurrent || err == nil && r.only.IsZero()
	return err
}

// loadMoveRecords takes the checkpoints from a move that has left its stale copy on the standby since the state was saved, and reports whether there is one.
func (w *worker) loadMoveRecords(ctx context.Context, t *tree) (bool, error) {
	records, err := moved.In(ctx, w.Store.KV(), t.root)
	if err != nil || !slices.ContainsFunc(records, func(r *moved.Move) bool { return r.HasLeft(w.standby) && r.Switched.UnixMilli() > t.state.Saved }) {
		return false, err
	}
	checkpoints, _, err := (&journal.Move{KV: w.Store.KV(), Root: t.root, Source: w.primary, Destination: w.standby, Records: records}).Load(ctx)
	for name, c := range checkpoints {
		if c.Shared && c.Live.Validity == c.Validity && len(c.Live.Unmatched) == 0 { // The move has compared these bytes.
			c.Mirror = mailsync.Mirror{Validity: c.Validity, Next: min(c.OwnedNext(), c.Live.Next)}
		}
		t.state.Checkpoints[name] = c
	}
	t.link.isLoaded = false
	return true, err
}

// claimMailboxes gives a checkpoint to each mailbox that a process has created and filled, but did not live to record.
func claimMailboxes(ctx context.Context, t *tree) error {
	var statuses [2]map[namespace.Name]mailstate.Status
	for i, store := range []mailsync.Store{t.link.job.Syncer.Source, t.link.job.Syncer.Destination} {
		names, err := store.List(ctx)
		if err == nil {
			statuses[i], err = store.ReadStatuses(ctx, namespace.ParentsFirst(names))
		}
		if err != nil {
			return err
		}
	}
	for name, copied := range statuses[1] {
		if original := statuses[0][name]; t.state.Checkpoints[name].Validity != copied.Validity && (!original.Exists() || original.Validity == copied.Validity) {
			t.state.Checkpoints[name] = mailsync.Checkpoint{Validity: copied.Validity, Created: true, Shared: true}
		}
	}
	t.link.isLoaded = false
	return nil
}
