package imapenv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// A rehearsal finds, before anything is copied, what the destination would refuse or alter.
type rehearsal struct{ *imapAccounts }

// A trial is a mailbox. If it is doubtful, its copy may fail in a way that only the destination can show.
type trial struct {
	source mailsync.Ref
	// suspects are the messages that the destination may refuse or alter.
	suspects   mailstate.Index
	isDoubtful bool
}

// maxSuspects limits the messages of one mailbox that a dry run stores.
const maxSuspects = 100

// ordinaryLevel matches the levels of names that every server accepts.
var ordinaryLevel = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9 _-]{0,62}[A-Za-z0-9]$`)

// inspectMailboxes finds the flags and metadata that the destination cannot store. A dry run, which
// has no copy to learn the rest from, also rehearses each doubtful part in a scratch mailbox.
func (a rehearsal) inspectMailboxes(ctx context.Context) error {
	trials := map[namespace.Name]trial{}
	// The commands of one kind are together, so that they can be pipelined.
	for _, inspect := range []func(context.Context, namespace.Name, *trial) error{a.inspectMetadata, a.inspectMessages} {
		for _, name := range a.sourceMailboxes() {
			t := trials[name]
			err := inspect(ctx, name, &t)
			if trials[name] = t; err != nil && a.DryRun && !errors.Is(err, mailsync.ErrNotFound) { // In a move, the first pass retries and explains.
				return &mailsync.MailboxError{Name: name, Err: err}
			}
		}
	}
	maps.DeleteFunc(trials, func(_ namespace.Name, t trial) bool { return !t.isDoubtful || t.source.Validity == 0 })
	if !a.DryRun {
		return context.Cause(ctx)
	}
	if err := a.rehearse(ctx, trials); err != nil {
		return err
	}
	return a.runSteps(ctx, a.predictSpecialUses)
}

func (a rehearsal) inspectMetadata(ctx context.Context, name namespace.Name, t *trial) error {
	return a.runConnected(ctx, func() error {
		metadata, annotations, err := a.source.ReadMetadata(name, false)
		t.isDoubtful = !a.recordUnstorable(name, metadata, annotations) && !metadata.IsEmpty()
		return err
	})
}

// inspectMessages sets t.source only in a dry run, and only for a mailbox that it could read.
func (a rehearsal) inspectMessages(ctx context.Context, name namespace.Name, t *trial) error {
	if err := a.source.EnsureConnected(ctx); err != nil {
		return err
	}
	snapshot, err := a.Syncer.Source.Read(ctx, name, a.Syncer.Skip[name])
	if err != nil || !a.DryRun {
		return err
	}
	source := mailsync.Ref{Name: name, Validity: snapshot.Validity}
	suspects, err := a.source.FindSuspects(ctx, source, snapshot.Index.UIDs(), a.destination.Product())
	if err != nil {
		return err
	}
	now, largest := time.Now().Unix(), mailstate.Message{Size: largeMessage}
	for _, m := range snapshot.Index {
		if m.Size > largest.Size {
			largest = m
		}
	}
	t.suspects = snapshot.Index.Filter(func(m mailstate.Message) bool {
		return suspects.Has(m.UID) || m.Date <= 0 || m.Date > now || m.UID == largest.UID
	})
	t.suspects = t.suspects[:min(len(t.suspects), maxSuspects)]
	return a.runConnected(ctx, func() error {
		isUnusual, err := a.isUnusual(name)
		t.source, t.isDoubtful = source, t.isDoubtful || isUnusual || len(t.suspects) > 0
		return err
	})
}

// largeMessage is the size from which the largest message of a mailbox may exceed a server's limit.
const largeMessage = 1 << 20

// isUnusual reports whether the destination might refuse the name or the ACL of a mailbox. It fails if the login cannot write the existing one.
func (a rehearsal) isUnusual(name namespace.Name) (bool, error) {
	to := a.destination
	_, exists := to.Listing.Mailboxes[name]
	rights, err := to.OwnRights(name)
	if err != nil {
		return false, err
	} else if exists && !to.IsOwnerOf(name) && !includesRights(rights, "ri") {
		return false, fmt.Errorf("%s has only the rights %q on %s; name a --destination-user who may write there", to.Login.User, rights, a.Backend)
	}
	if !exists && (!to.IsOwnerOf(name) || slices.ContainsFunc(name.Below(name.Root()), func(level string) bool { return !ordinaryLevel.MatchString(level) })) {
		return true, nil
	}
	if len(backend.GranteesIn(a.source.Product(), a.acls[name], name.Owner())) > 0 {
		return true, nil
	}
	rights, err = a.source.OwnRights(name)
	return a.source.IsOwnerOf(name) && rights != mailstore.FullRights, err
}

// rehearse copies trials with the code of a move, into a scratch mailbox that stands in for the subtree.
func (a rehearsal) rehearse(ctx context.Context, trials map[namespace.Name]trial) error {
	to, root := a.destination, a.Scope.Root
	if len(trials) == 0 {
		return nil
	}
	mounts := maps.Clone(to.Mounts)
	err := to.NewProber().WithScratch(ctx, root, func(scratch namespace.Name) error {
		clear(to.Mounts)
		to.Mounts[root] = scratch
		defer func() { // Keep the mounts that a move would add, without the scratch mailbox.
			for at, stored := range to.Mounts {
				if at != root {
					mounts[at] = stored.Rebase(scratch, root)
				}
			}
			clear(to.Mounts)
			maps.Copy(to.Mounts, mounts)
		}()
		for _, name := range namespace.ParentsFirst(trials) {
			if err := a.runTrial(ctx, trials[name]); err != nil {
				return &mailsync.MailboxError{Name: name, Err: err}
			}
		}
		return nil
	})
	if errors.Is(err, mailstore.ErrNoScratch) && !slices.ContainsFunc(a.sourceMailboxes(), func(name namespace.Name) bool {
		_, exists := to.Listing.Mailboxes[name]
		return !exists
	}) {
		return nil // The move has no mailbox to create.
	}
	return err
}

func (a rehearsal) runTrial(ctx context.Context, t trial) error {
	name := t.source.Name
	if err := a.Syncer.Destination.Create(ctx, name); err != nil {
		return err
	}
	if err := a.Syncer.Rehearse(ctx, t.source, t.suspects); err != nil {
		return err
	}
	return a.runConnected(ctx, func() error {
		if err := a.copyACL(name); err != nil {
			return err
		}
		if err := a.copyMetadata(name); err != nil {
			return err
		}
		if err := a.limitOwnerRights(name); err != nil || !a.destination.IsOwnerOf(name) {
			return err
		}
		return a.destination.SetOwnRights(name, mailstore.FullRights) // It is about to be deleted.
	})
}
