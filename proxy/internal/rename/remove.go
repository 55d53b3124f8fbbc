package rename

import (
	"errors"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// removeOld is the second phase of a step. It moves the subscription and the
// mail that has arrived meanwhile, and deletes the old mailbox.
func (r *Renamer) removeOld(s *step) error {
	if err := r.openStep(s); err != nil {
		return err
	}
	if err := s.moveSubscription(); err != nil || !s.exists {
		return err
	}
	err := r.emptyOld(s)
	if err == nil && !s.from.Name.IsRoot() {
		err = r.deleteOld(s)
	}
	if err != nil {
		return err
	}
	s.stage = removed
	// The user's own rights become what they were, now that the work is done.
	rights, err := r.account.Mailboxes.WriteACL(&s.to, s.acl)
	if err == nil && (s.lossy || !rights) {
		r.reporter.Notify(wire.Status{Kind: "NO", Text: "Not all access rights and annotations could be carried over to " + s.to.ClientName})
	}
	return err
}

// emptyOld expunges the originals. First it gives their copies the flags that
// other sessions have changed since they were copied.
func (r *Renamer) emptyOld(s *step) error {
	for round := 1; ; round++ {
		var changed transfer.Flags
		err := r.withSource(s.from.Connection, s.from.BackendName, false, func(source *transfer.Source, selection backend.Selection) (err error) {
			if selection.UIDValidity != s.validity {
				return transfer.ErrGone // It is another mailbox now.
			}
			if changed, err = s.changedFlags(source); err != nil || len(changed) > 0 && round < maxRounds {
				return err
			}
			// New mail belongs in an INBOX, which stays.
			if err := source.Remove(s.copied.Sources); err != nil || s.from.Name.IsRoot() {
				return err
			}
			return r.moveMessages(source, &s.to)
		})
		if err == nil && len(changed) > 0 {
			err = r.withSource(s.to.Connection, s.to.BackendName, false, func(copies *transfer.Source, _ backend.Selection) error {
				stored, err := transfer.StoreFlags(copies.Conn, changed)
				if err == nil && !stored {
					err = wire.No("CANNOT", "The destination does not keep the flags of some messages")
				}
				return err
			})
		}
		if err != nil || len(changed) == 0 || round == maxRounds {
			return err
		}
	}
}

// changedFlags returns the flags that copies must be given, by their UIDs.
func (s *step) changedFlags(source *transfer.Source) (transfer.Flags, error) {
	if s.copied.UIDValidity == 0 {
		return nil, nil //nolint:nilnil // There are no copies, or none that can be told apart.
	}
	now, err := transfer.ReadFlags(source.Conn)
	changed, copyOf := transfer.Flags{}, s.copied.CopyOf()
	for uid, flags := range now {
		if copyOf[uid] != 0 && flags != s.flags[uid] {
			changed[copyOf[uid]] = flags
		}
	}
	s.flags = now
	return changed, err
}

func (s *step) moveSubscription() error {
	if !s.subscribed {
		return nil
	}
	status, err := s.to.Connection.Do(wire.Command("SUBSCRIBE", s.to.BackendName))
	if err == nil && status.OK() {
		_, err = s.from.Connection.Do(wire.Command("UNSUBSCRIBE", s.from.BackendName))
	}
	return err
}

// moveMessages moves the messages that a mailbox holds now.
func (r *Renamer) moveMessages(source *transfer.Source, to *locator.Mailbox) error {
	if err := source.Must([]byte("NOOP")); err != nil {
		return err
	}
	uids, err := source.Search("ALL")
	if err != nil || len(uids) == 0 {
		return err
	}
	result, copyErr := r.account.Mailboxes.Copy(transfer.CopyExactly, source, uids.Sorted(), to)
	return errors.Join(source.Remove(result.Sources), copyErr)
}

// maxRounds bounds the rounds of moving what has arrived meanwhile.
const maxRounds = 10

// deleteOld deletes the old mailbox, which has been emptied.
func (r *Renamer) deleteOld(s *step) error {
	if selected := r.account.Selected(); selected.Connection != nil && selected.Name == s.from.Name {
		r.account.Unselect() // A server may end a connection whose mailbox is deleted (RFC 2180 3.3).
		r.reporter.Notify(account.StatusClosed)
	}
	stored, err := r.stored(&s.from)
	if err != nil {
		return err
	}
	if s.specialUse != nil && stored.connection.Product().Quirks().SpecialUseLocks {
		if _, err := stored.connection.Do(append(wire.Command("SETMETADATA", s.from.BackendName), " (/private/specialuse NIL)"...)); err != nil {
			return err
		}
	}
	mailLeft := false
	err = stored.delete(func(source *transfer.Source) error {
		for range maxRounds {
			err := requireEmpty(source)
			if mailLeft = err != nil; !errors.Is(err, errNotEmpty) {
				return err
			}
			if err := r.moveMessages(source, &s.to); err != nil {
				return err
			}
		}
		return errNotEmpty
	})
	if _, refused := cluster.AsRefusal(err); !refused || mailLeft {
		return err
	}
	r.reporter.Notify(wire.Status{Kind: "NO", Text: "The mail has moved, but " + s.from.ClientName + " itself could not be deleted"})
	return nil
}
