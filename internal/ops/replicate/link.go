package replicate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
)

// A direction says which side of a pair is the source.
type direction bool

const (
	forward  direction = true // from the primary to the standby
	backward direction = false
)

// A link is one tree's sessions on both sides, and the engine between them.
type link struct {
	direction direction
	job       *move.Job
	accounts  Accounts
	// signature describes all that the link takes from the table.
	signature string
	// isLoaded is set once the engine has its checkpoints.
	isLoaded bool
	// beforeBatch, if set, is called before each batch of messages, with its destination.
	beforeBatch func(context.Context, mailsync.Ref) error
}

func (w *worker) newScope(root namespace.Name, d direction, arriving namespace.Name) (scope *move.Scope, source *routing.Backend) {
	table, pair := w.getTable()
	source, destination := pair.Primary, pair.Standby
	if d == backward {
		source, destination = destination, source
	}
	return &move.Scope{Table: table, Root: root, Match: table.Lookup(root), Destination: destination, Primary: w.primary, Arriving: arriving}, source
}

func describeScope(scope *move.Scope, source *routing.Backend) string {
	var signature strings.Builder
	encoder := json.NewEncoder(&signature)
	_ = errors.Join(encoder.Encode(source), encoder.Encode(scope.Destination), encoder.Encode(scope.Table.Settings())) // Strings always marshal.
	for _, m := range append(scope.Table.Beneath(scope.Root), scope.Match) {
		if m.Route != nil {
			fmt.Fprintln(&signature, m.Root, m.Route.Spec)
		}
	}
	return signature.String() + scope.Arriving.String()
}

func (w *worker) newLink(scope *move.Scope, source *routing.Backend) (*link, error) {
	settings := scope.Table.Settings().Standby
	options := &move.Options{Name: scope.Root.String(), Backend: scope.Destination.Name, Out: io.Discard, Log: io.Discard}
	for _, kind := range settings.AcceptLoss {
		options.AcceptLoss = append(options.AcceptLoss, move.LossKind(kind))
	}
	job := move.NewJob(options, scope, &journal.Origin{Backends: []string{source.Name}}, move.NewReport(io.Discard))
	job.IsReturn, job.Syncer.Fence = true, w.lease.AwaitValid
	job.Syncer.Policy.Mirrors, job.Syncer.Policy.KeepUIDs = true, true
	job.Load(nil)
	accounts, err := w.env.NewAccounts(job)
	if err != nil {
		return nil, err
	}
	l, transfer := &link{direction: source.Name == w.primary, job: job, accounts: accounts, signature: describeScope(scope, source)}, job.Syncer.Transfer
	job.Syncer.Transfer = func(ctx context.Context, batch mailsync.Batch) (mailsync.Receipt, error) {
		if l.beforeBatch != nil {
			if err := l.beforeBatch(ctx, batch.Destination); err != nil {
				return mailsync.Receipt{}, err
			}
		}
		return transfer(ctx, batch)
	}
	return l, nil
}

// withLink lends work a link of its own, for one of the few operations at a time that need a second.
func (w *worker) withLink(ctx context.Context, root namespace.Name, d direction, work func(*link) error) error {
	l, err := w.newLink(w.newScope(root, d, namespace.Name{}))
	if err != nil {
		return err
	}
	defer l.accounts.Close(ctx)
	return work(l)
}

// openLink gives a tree a link that fits the current table. It connects to nothing.
func (w *worker) openLink(ctx context.Context, t *tree, d direction, arriving namespace.Name) (err error) {
	w.trees.update(t.root, func(t *tree) { t.used = time.Now() })
	scope, source := w.newScope(t.root, d, arriving)
	if l := t.link; l != nil && l.direction == d && l.job.Scope.Arriving == arriving && (l.job.Scope.Table == scope.Table || l.signature == describeScope(scope, source)) {
		l.job.Scope = scope
		return nil
	}
	w.closeLink(ctx, t)
	if err := w.takeSlot(ctx); err != nil {
		return err
	}
	if t.link, err = w.newLink(scope, source); err != nil {
		<-w.trees.slots
	}
	return err
}

func (w *worker) closeLink(ctx context.Context, t *tree) {
	if t.link != nil {
		t.link.accounts.Close(ctx)
		t.link = nil
		<-w.trees.slots
	}
}

// open logs in to both sides.
func (l *link) open(ctx context.Context) error {
	if err := l.accounts.Open(ctx, l.job.Origin.Backends[0]); err != nil {
		return err
	}
	return l.accounts.Open(ctx, l.job.Backend)
}

// follow is [mailsync.Syncer.Follow] from checkpoints, which it keeps current.
func (l *link) follow(ctx context.Context, checkpoints mailsync.Checkpoints, focus mailsync.Focus) error {
	if !l.isLoaded {
		l.job.Load(checkpoints)
		l.isLoaded = true
	}
	err := l.job.Syncer.Follow(ctx, focus)
	l.replaceCovered(checkpoints, l.job.Syncer.GetCheckpoints())
	return err
}

// replaceCovered keeps the checkpoints of the mailboxes that the routes put elsewhere.
func (l *link) replaceCovered(checkpoints, replacements mailsync.Checkpoints) {
	maps.DeleteFunc(checkpoints, func(name namespace.Name, _ mailsync.Checkpoint) bool { return l.job.Covers(name) })
	maps.Copy(checkpoints, replacements)
}

// merge is [mailsync.Syncer.Merge] against the direction of the tree's link. It updates checkpoints, unless isDryRun is set.
func (w *worker) merge(ctx context.Context, t *tree, checkpoints mailsync.Checkpoints, since time.Time, isDryRun bool) (ownCount int, err error) {
	err = w.withLink(ctx, t.root, !t.link.direction, func(l *link) error {
		if err := l.open(ctx); err != nil {
			return err
		}
		l.job.Syncer.Policy.Mirrors = false
		l.job.Load(checkpoints)
		var merged mailsync.Checkpoints
		if merged, ownCount, err = l.job.Syncer.Merge(ctx, since, isDryRun); err == nil && !isDryRun {
			l.replaceCovered(checkpoints, merged)
			t.link.isLoaded, t.state.isDirty = false, true
		}
		return err
	})
	if ownCount > 0 && !isDryRun {
		w.log.Warn("merged messages that only the other side had", zap.Stringer("tree", t.root), zap.String("from", t.link.job.Backend), zap.Int("messages", ownCount))
	}
	return ownCount, err
}

// holdsMail is [Environment.HoldsMail] for a tree.
func (w *worker) holdsMail(ctx context.Context, table *routing.Table, b *routing.Backend, root namespace.Name) (bool, error) {
	if root.Owner() == "" {
		return true, nil
	}
	return w.env.HoldsMail(ctx, table, b, root.Owner())
}
