package mailstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// Create implements [mailsync.Store].
func (s *Account) Create(ctx context.Context, name namespace.Name) error {
	return s.CreateWithUses(ctx, name, nil)
}

// CreateWithUses is Create with special uses, which it omits if the server refuses them.
func (s *Account) CreateWithUses(ctx context.Context, name namespace.Name, uses []string) error {
	encoded, err := s.Encode(name)
	if err != nil {
		return err
	}
	return s.run(ctx, func() error {
		command := wire.Command("CREATE", encoded)
		if len(uses) == 0 || !s.Capabilities.Has("CREATE-SPECIAL-USE") || s.Must(slices.Concat(command, []byte(" (USE ("+strings.Join(uses, " ")+"))"))) != nil {
			if err := s.Must(command); err != nil && (s.Failure() != nil || s.Validity(name) == 0) {
				return fmt.Errorf("backend %s did not create %q: %w", s.Name, encoded, err)
			}
		}
		if s.View.Viewer().Admin { // Cyrus lets an administrator create a mailbox, but not fill it.
			if _, err := s.Do(wire.Command("SETACL", encoded, s.Login.User, backend.AllRights)); err != nil {
				return err
			}
		}
		if !name.IsRetention() {
			return nil
		}
		// The ACL that it has inherited would expose messages from other mailboxes.
		private := transfer.ACL{}
		if name.Owner() == "" && s.Capabilities.Has("ACL") {
			private[s.Login.User] = backend.AllRights
		}
		complete, err := transfer.WriteACL(s.Conn, encoded, private, s.Owners(name)...)
		if err == nil && !complete {
			err = fmt.Errorf("backend %s did not make %q private", s.Name, encoded)
		}
		return err
	})
}

// changeMailboxes runs a command whose arguments are mailboxes.
func (s *Account) changeMailboxes(ctx context.Context, verb string, names ...namespace.Name) error {
	var arguments []string
	for _, name := range names {
		encoded, err := s.Encode(name)
		if err != nil {
			return err
		}
		arguments = append(arguments, encoded)
		delete(s.indexes, name)
		delete(s.unlocked, name)
	}
	return s.run(ctx, func() error {
		if err := s.Deselect(); err != nil {
			return err
		}
		return s.Must(wire.Command(verb, arguments...))
	})
}

// Rename implements [mailsync.Store].
func (s *Account) Rename(ctx context.Context, from, to namespace.Name) error {
	if err := s.run(ctx, func() error { return s.unlock(from) }); err != nil {
		return err
	}
	return s.changeMailboxes(ctx, "RENAME", from, to)
}

// Delete implements [mailsync.Store].
func (s *Account) Delete(ctx context.Context, name namespace.Name) error {
	return s.changeMailboxes(ctx, "DELETE", name)
}

// runWritable does work with a mailbox selected for writing.
func (s *Account) runWritable(ctx context.Context, mailbox mailsync.Ref, work func() error) error {
	return s.run(ctx, func() error {
		if err := s.ensureOpen(mailbox, true); err != nil {
			return err
		}
		return work()
	})
}

// SetFlags implements [mailsync.Store]. A refusal shows when the caller reads the flags, as does an OK that changed nothing.
func (s *Account) SetFlags(ctx context.Context, mailbox mailsync.Ref, messages mailstate.Index) error {
	byFlags, modSeq, condition := map[string][]uint32{}, int64(0), ""
	for _, m := range messages {
		byFlags[m.Flags], modSeq = append(byFlags[m.Flags], m.UID), max(modSeq, m.ModSeq)
	}
	if modSeq != 0 {
		condition = fmt.Sprintf(" (UNCHANGEDSINCE %d)", modSeq)
	}
	var commands [][]byte
	for _, flags := range slices.Sorted(maps.Keys(byFlags)) {
		for set := range setOf(byFlags[flags]).Batches(uidsPerCommand) {
			commands = append(commands, fmt.Appendf(nil, "UID STORE %s%s FLAGS.SILENT (%s)", set, condition, flags))
		}
	}
	return s.runWritable(ctx, mailbox, func() error {
		_, err := s.DoAll(commands)
		return err
	})
}

// ToggleFlag implements [mailsync.Store].
func (s *Account) ToggleFlag(ctx context.Context, mailbox mailsync.Ref, message mailstate.Message, count int) error {
	signs := "+-"
	if strings.Contains(message.Flags, `\Answered`) {
		signs = "-+"
	}
	var commands [][]byte
	for i := range 2 * count {
		commands = append(commands, fmt.Appendf(nil, `UID STORE %d %cFLAGS.SILENT (\Answered)`, message.UID, signs[i%2]))
	}
	return s.runWritable(ctx, mailbox, func() error {
		_, err := s.DoAll(commands)
		return err
	})
}

// Expunge implements [mailsync.Store].
func (s *Account) Expunge(ctx context.Context, mailbox mailsync.Ref, uids wire.UIDSet) error {
	return s.runWritable(ctx, mailbox, func() error {
		for batch := range uids.Batches(uidsPerCommand) {
			if err := s.Must([]byte("UID EXPUNGE " + batch.String())); err != nil {
				return err
			}
			// Some servers answer OK to what the user has no right to do.
			if left, err := s.Search("UID " + batch.String()); err != nil {
				return err
			} else if len(left) > 0 {
				return newConflict("backend %s has not expunged UID %s", s.Name, left)
			}
		}
		return nil
	})
}

// Copy implements [mailsync.Store].
func (s *Account) Copy(ctx context.Context, mailbox mailsync.Ref, uids wire.UIDSet, to namespace.Name) (map[uint32]uint32, error) {
	encoded, err := s.Encode(to)
	if err != nil {
		return nil, err
	}
	var result transfer.Result
	err = s.runWritable(ctx, mailbox, func() (err error) {
		result, err = transfer.CopyWithin(&transfer.Source{Conn: s.Conn}, uids, encoded)
		return err
	})
	if result.UIDValidity == 0 {
		return nil, err
	}
	return result.CopyOf(), err
}

// CopyFrom is a [mailsync.Transfer] from source to s.
func (s *Account) CopyFrom(ctx context.Context, source *Account, b mailsync.Batch) (receipt mailsync.Receipt, err error) {
	encoded, err := s.Encode(b.Destination.Name)
	if err != nil {
		return receipt, err
	}
	batch := transfer.Batch{Messages: make(map[uint32]transfer.Message, len(b.Messages)), Fill: b.Fill, Filler: mailsync.Filler, Announce: b.Commit}
	for _, m := range b.Messages {
		date := time.Unix(m.Date, 0).In(time.FixedZone("", int(m.Zone)))
		batch.Messages[m.UID] = transfer.Message{UID: m.UID, Flags: strings.Fields(m.Flags), Date: date.Format(dateTime)}
	}
	var result transfer.Result
	err = s.runWritable(ctx, b.Destination, func() error {
		return source.run(ctx, func() (err error) {
			if err = source.ensureOpen(b.Source, false); err == nil {
				result, receipt.Digests, err = batch.Copy(&transfer.Source{Conn: source.Conn}, s.Conn, encoded)
			}
			return err
		})
	})
	if result.UIDValidity == b.Destination.Validity {
		receipt.Copies = result.CopyOf()
	} else if err == nil {
		err = newConflict("backend %s did not confirm the UIDs of the copies", s.Name)
	}
	if s.Failure() == nil && !s.Product().Quirks().ReportsOwnAppends { // RFC 3501 6.3.11 only recommends it.
		err = cmp.Or(err, s.run(ctx, s.Deselect))
	}
	if unreadable, ok := errors.AsType[transfer.UnreadableError](err); ok {
		uid := uint32(unreadable)
		err = &mailsync.MessageError{UID: uid, Err: fmt.Errorf("backend %s cannot read UID %d, and shows a placeholder for it", source.Name, uid)}
	} else if empty, ok := errors.AsType[transfer.EmptyError](err); ok {
		err = &mailsync.MessageError{UID: uint32(empty), Err: fmt.Errorf("cannot copy UID %d to %s: the message is empty", uint32(empty), s.Name)}
	} else if refusal, ok := errors.AsType[transfer.DestinationError](err); ok && product.IsStorageFailure(refusal.Err) {
		err = fmt.Errorf("%w: %w", mailsync.ErrStorage, refusal.Err)
	}
	return receipt, err
}
