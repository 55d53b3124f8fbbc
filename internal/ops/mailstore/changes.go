package mailstore

import (
	"context"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// ReadStatuses implements [mailsync.Store], in one round trip.
func (s *Account) ReadStatuses(ctx context.Context, names []namespace.Name) (map[namespace.Name]mailstate.Status, error) {
	statuses := make(map[namespace.Name]mailstate.Status, len(names))
	return statuses, s.run(ctx, func() (err error) {
		encoded := make([]string, len(names))
		for i, name := range names {
			if encoded[i], err = s.Encode(name); err != nil {
				return &mailsync.MailboxError{Name: name, Err: err}
			}
		}
		if err := s.Deselect(); err != nil {
			return err
		}
		results, err := s.StatusAll(encoded, s.listStatusItems()...)
		for i, result := range results {
			if result.Refusal == nil {
				statuses[names[i]] = s.toStatus(names[i], result.Values)
			} else if !product.IsNonexistent(result.Refusal) {
				return &mailsync.MailboxError{Name: names[i], Err: result.Refusal}
			}
		}
		return err
	})
}

// ReadChanges implements [mailsync.Store].
func (s *Account) ReadChanges(ctx context.Context, name namespace.Name, uids wire.UIDSet, since int64) (snapshot mailstate.Snapshot, err error) {
	delete(s.indexes, name)
	err = s.run(ctx, func() (err error) {
		_, writable := s.unlocked[name]
		if err := s.open(name, writable); err != nil {
			return err
		}
		now := s.selection
		snapshot = mailstate.Snapshot{ID: now.ID, QResync: s.Capabilities.Has("QRESYNC"), Status: mailstate.Status{
			Validity: now.UIDValidity, Next: now.UIDNext, Messages: now.Exists, ModSeq: now.HighestModSeq, TracksFlags: s.tracksFlags(name, now.HighestModSeq),
		}}
		if since != 0 && since < now.HighestModSeq && now.Exists > 0 {
			if snapshot.Index, err = s.fetchIndex("1:*", fmt.Sprintf(" (CHANGEDSINCE %d)", since)); err != nil {
				return err
			}
		}
		for batch := range slices.Chunk(uids, uidsPerCommand/2) {
			part, err := s.fetchIndex(batch.String(), "")
			if err != nil {
				return err
			}
			snapshot.Index = append(snapshot.Index, part...)
		}
		return nil
	})
	// A message that has arrived since the SELECT is left to the next call.
	snapshot.Index = sortIndex(snapshot.Index).Filter(func(m mailstate.Message) bool { return m.UID < snapshot.Next })
	return snapshot, err
}

// ListUIDs implements [mailsync.Store].
func (s *Account) ListUIDs(ctx context.Context, mailbox mailsync.Ref) (uids wire.UIDSet, err error) {
	err = s.run(ctx, func() error {
		if err = s.ensureOpen(mailbox, false); err == nil {
			uids, err = s.Search("ALL")
		}
		return err
	})
	return uids.Sorted(), err
}
