package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
)

// A divergedError stops the replication of a tree until an operator has chosen a side.
type divergedError struct{ error }

func (w *worker) explainRollback(t *tree, cause error) error {
	return divergedError{fmt.Errorf("%w; %s keeps what it has; run imapproxy failover %s to serve that, or imapproxy replicate repair %s to copy it back", cause, w.standby, w.primary, t.root)}
}

// recordRollback stops the replication of a tree whose primary has been rolled back, and keeps that primary from reusing UIDs.
func (w *worker) recordRollback(ctx context.Context, t *tree, rollback *mailsync.RollbackError) error {
	w.log.Error("the primary has been rolled back", zap.Stringer("tree", t.root), zap.String("evidence", rollback.Evidence))
	explained := w.explainRollback(t, rollback)
	if err := w.markOutOfSync(ctx, t.root, explained); err != nil {
		return errors.Join(explained, err)
	}
	// Once the UIDs are retired, the counters no longer show the rollback.
	t.state.Rollback = rollback.Error()
	if err := w.commitState(ctx, t); err != nil {
		return errors.Join(explained, err)
	}
	return errors.Join(explained, w.retireUIDs(ctx, t))
}

func (w *worker) retireUIDs(ctx context.Context, t *tree) error {
	table, pair := w.getTable()
	if holds, err := w.holdsMail(ctx, table, pair.Primary, t.root); !holds {
		return err
	}
	return w.withLink(ctx, t.root, backward, func(l *link) error {
		if err := l.open(ctx); err != nil {
			return err
		}
		l.job.Load(t.state.Checkpoints)
		return l.job.Syncer.RetireUIDs(ctx)
	})
}

// repair copies to the primary all that only the standby has of a tree, and resumes its replication.
func (w *worker) repair(ctx context.Context, root namespace.Name, result *Result) error {
	table, pair := w.getTable()
	if pair.GetRole(root) != routing.RolePrimary {
		return fmt.Errorf("%s is served by %s; run imapproxy failback %s", root, w.standby, w.primary)
	} else if holds, err := w.holdsMail(ctx, table, pair.Standby, root); !holds {
		return cmp.Or(err, fmt.Errorf("%s has no mail of %s", w.standby, root))
	}
	return w.forEachName(ctx, ctx, root, func(ctx context.Context, t *tree) error {
		if err := w.markOutOfSync(ctx, t.root, errors.New("it is being repaired")); err != nil {
			return err
		}
		count, err := w.mergeIntoPrimary(ctx, t)
		if err != nil {
			return err
		}
		result.printf("Messages copied from %s to %s: %d.", w.standby, w.primary, count)
		return w.syncTree(ctx, t, syncRequest{depth: depthAll})
	})
}

func (w *worker) mergeIntoPrimary(ctx context.Context, t *tree) (ownCount int, err error) {
	if err := w.openLink(ctx, t, forward, namespace.Name{}); err != nil {
		return 0, err
	}
	if err := w.loadState(ctx, t); err != nil {
		return 0, err
	}
	table, pair := w.getTable()
	if owner := t.root.Owner(); owner != "" {
		if err := w.env.EnsureAccount(ctx, table, pair.Standby, pair.Primary, owner); err != nil {
			return 0, err
		}
	}
	if err := w.retireUIDs(ctx, t); err != nil {
		return 0, err
	}
	if ownCount, err = w.merge(ctx, t, t.state.Checkpoints, time.Time{}, false); err != nil {
		return 0, err
	}
	t.state.Rollback, t.state.Failover = "", nil
	return ownCount, w.commitState(ctx, t)
}
