package mailsync

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// An executor applies the operations of one plan, and records their effects in the mailbox's state.
type executor struct {
	*mailbox
	store Store // the destination
	// next is the lowest UID that the next copy can get.
	next uint32
	// reader is a second session on the destination, and reading the batch that it is verifying.
	reader  Store
	reading *readBack
}

func newExecutor(m *mailbox) *executor {
	return &executor{mailbox: m, store: m.syncer.Destination, next: m.Destination.Next}
}

func (e *executor) applyAll(ctx context.Context, operations []Operation) (err error) {
	defer func() {
		if failure := e.finishReadBack(); err == nil {
			err = failure
		}
		if e.reader != nil {
			e.reader.Disconnect()
		}
		e.updateMark()
	}()
	for _, op := range operations {
		if _, appends := op.(Append); !appends { // Cyrus refuses a mod-sequence that a concurrent expunge has overtaken.
			if err := e.finishReadBack(); err != nil {
				return err
			}
		}
		if err := e.apply(ctx, op); err != nil {
			return err
		}
	}
	return nil
}

// write calls each function after the fence, until one fails. A successor learns of the write from the checkpoint.
func (e *executor) write(ctx context.Context, writes ...func() error) error {
	if !e.saved {
		e.updateMark()
		if err := e.save(ctx); err != nil {
			return err
		}
	}
	for _, write := range writes {
		if err := e.syncer.Fence(ctx); err != nil {
			return permanentError{err}
		}
		if err := write(); err != nil {
			return err
		}
	}
	return nil
}

// writeAhead makes the next write save the checkpoint first.
func (e *executor) writeAhead() { e.saved = false }

func (e *executor) apply(ctx context.Context, op Operation) error {
	ref := e.destinationRef()
	switch op := op.(type) {
	case ReadDigests:
		if err := readDigests(ctx, e.syncer.Source, e.sourceRef(), op.Source, e.SourceDigests); err != nil {
			return err
		}
		return readDigests(ctx, e.store, ref, op.Destination, e.DestinationDigests)
	case ProbeReset:
		e.RestartsUIDs = new(e.store.RestartsUIDs(ctx, e.name))
		return nil
	case Adopt:
		e.adopt(op)
		return nil
	case CreateMailbox:
		if e.onDestination = true; e.Role != Sweep { // The server may choose the source's UIDVALIDITY. Any other voids Shared.
			e.Checkpoint.Created, e.Checkpoint.Validity, e.Checkpoint.Shared = true, e.Source.Validity, true
		}
		e.writeAhead()
		return e.write(ctx, func() error { return e.store.Create(ctx, e.name) })
	case DeleteMailbox:
		return e.deleteMailbox(ctx)
	case Invalidate:
		return e.invalidate(ctx, op)
	case Append:
		return e.append(ctx, op)
	case Remove:
		return e.remove(ctx, op)
	case Renumber:
		return e.renumber(ctx, op)
	case SetFlags:
		e.Applied.Touch, e.Applied.Flags = e.Applied.Touch || op.Touch, !op.Touch
		return e.write(ctx, func() error { return e.store.SetFlags(ctx, ref, op.Messages) })
	case ToggleFlag:
		e.Applied.ModSeq = true
		return e.write(ctx, func() error { return e.store.ToggleFlag(ctx, ref, op.Message, op.Count) })
	case Reset:
		return e.syncer.reset(ctx, []pendingReset{{op, e.mailbox}})
	case Raise:
		e.Applied.ModSeq, e.next = e.Applied.ModSeq || op.ModSeq != 0, max(e.next, op.Next)
		return e.write(ctx, func() error { return e.store.Raise(ctx, ref, op) })
	case SkipUnknownUIDs:
		e.Checkpoint.UnknownBelow = op.Next
		e.writeAhead()
		return e.write(ctx, func() error { return e.store.Raise(ctx, ref, Raise{Next: op.Next}) })
	case RenewValidity:
		e.Applied.Renewal = true
		validity := max(e.Source.Validity+1, uint32(time.Now().Unix())) //nolint:gosec // It has 32 bits until 2106.
		return e.write(ctx, func() error { return e.store.SetValidity(ctx, ref, validity) })
	}
	panic(fmt.Sprintf("unknown operation %T", op))
}

// readDigests adds the digests of uids to known. That of an expunged message is zero.
func readDigests(ctx context.Context, store Store, mailbox Ref, uids wire.UIDSet, known map[uint32]Digest) error {
	if len(uids) == 0 {
		return nil
	}
	digests, err := store.ReadDigests(ctx, mailbox, uids)
	if err != nil {
		return fmt.Errorf("backend %s: %w", store.Backend(), err)
	}
	for uid := range uids.All() {
		known[uid] = digests[uid]
	}
	return nil
}

func (e *executor) adopt(op Adopt) {
	maps.Copy(e.Pairs, op.Pairs)
	for uid := range op.Pairs {
		original, _ := e.Source.Index.Find(uid)
		e.syncer.Observer.CountAdopted(original.Size)
	}
	if len(op.Owned) > 0 {
		e.Checkpoint.own(op.Owned)
		e.dirty = true
	}
}

// deleteMailbox does not DELETE in place, since IMAP cannot make that conditional. A successor can make the RENAME fail.
func (e *executor) deleteMailbox(ctx context.Context) error {
	parent, _ := e.syncer.Retention().Parent()
	e.syncer.deletions++
	trash := parent.Child(fmt.Sprintf("%s-%s-%d", e.syncer.Retention().Below(parent)[0], e.syncer.RunID, e.syncer.deletions))
	e.Applied.Deletion, e.Checkpoint.Trash = true, trash.String()
	e.writeAhead()
	err := e.write(ctx, func() error { return e.store.Rename(ctx, e.name, trash) })
	if errors.As(err, new(wire.Status)) {
		return nil // The next plan reports that the mailbox stays.
	} else if err != nil {
		return err
	}
	e.onDestination, e.Checkpoint.Trash, e.Checkpoint.Created, e.dirty = false, "", false, true
	status, err := e.store.ReadStatus(ctx, trash)
	if err != nil {
		return err
	} else if status.Messages > 0 { // Mail has arrived meanwhile.
		return errors.Join(ErrConflict, e.write(ctx, func() error { return e.store.Rename(ctx, trash, e.name) }))
	}
	return e.write(ctx, func() error { return e.store.Delete(ctx, trash) })
}

func (e *executor) invalidate(ctx context.Context, op Invalidate) error {
	if trash, err := namespace.ParseName(e.Checkpoint.Trash); err == nil {
		if err := e.write(ctx, func() error { return e.store.Create(ctx, trash) }); err != nil {
			return err
		}
	}
	if len(op.Flags) > 0 {
		if err := e.write(ctx, func() error { return e.store.SetFlags(ctx, e.destinationRef(), op.Flags) }); err != nil {
			return err
		}
	}
	e.Checkpoint.Interrupted, e.Checkpoint.Trash = false, ""
	return nil
}

func (e *executor) remove(ctx context.Context, op Remove) error {
	uids := op.Messages.UIDs()
	// The mark must not count on these copies once they can be gone.
	maps.DeleteFunc(e.Pairs, func(_, copied uint32) bool { return uids.Has(copied) })
	e.writeAhead()
	if op.Retain {
		retention := e.syncer.Retention()
		err := e.write(ctx, func() error { return e.store.Create(ctx, retention) }, func() error {
			_, err := e.copyAll(ctx, uids, retention)
			return err
		})
		if err != nil {
			return fmt.Errorf("soft-delete %d messages into %s on %s: %w", len(op.Messages), retention, e.DestinationName, err)
		}
		e.syncer.Removed += len(op.Messages)
	}
	return e.expunge(ctx, op.Messages)
}

func (e *executor) copyAll(ctx context.Context, uids wire.UIDSet, to namespace.Name) (map[uint32]uint32, error) {
	copies, err := e.store.Copy(ctx, e.destinationRef(), uids, to)
	if err == nil && len(copies) != uids.Len() {
		err = fmt.Errorf("%w: the server confirmed %d of %d copies", ErrConflict, len(copies), uids.Len())
	}
	return copies, err
}

func (e *executor) expunge(ctx context.Context, messages mailstate.Index) error {
	deleted := slices.Clone(messages)
	for i := range deleted {
		deleted[i].Flags = `\Deleted`
	}
	ref := e.destinationRef()
	return e.write(ctx, func() error { return e.store.SetFlags(ctx, ref, deleted) }, func() error { return e.store.Expunge(ctx, ref, deleted.UIDs()) })
}

func (e *executor) renumber(ctx context.Context, op Renumber) error {
	owned := op.Messages.Filter(func(m mailstate.Message) bool { return e.Checkpoint.Owned.Has(m.UID) }).UIDs()
	if err := readDigests(ctx, e.store, e.destinationRef(), owned, e.DestinationDigests); err != nil {
		return err
	}
	var digests []Digest
	for uid := range owned.All() {
		digests = append(digests, e.DestinationDigests[uid])
	}
	confirmed := e.Checkpoint.Unconfirmed
	e.Checkpoint.Unconfirmed = confirmed.Extend(e.next, digests)
	e.writeAhead()
	var renumbered map[uint32]uint32
	if err := e.write(ctx, func() (err error) { renumbered, err = e.copyAll(ctx, op.Messages.UIDs(), e.name); return err }); err != nil {
		return err
	}
	var copies wire.UIDSet
	for uid := range owned.All() {
		copies.Add(renumbered[uid])
	}
	e.Checkpoint.own(copies)
	e.Checkpoint.Unconfirmed, e.dirty = confirmed, true
	for original, copied := range e.Pairs {
		if uid, ok := renumbered[copied]; ok {
			e.Pairs[original] = uid
		}
	}
	return e.expunge(ctx, op.Messages)
}
