package moved

import (
	"context"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A State is what moves have done, or are doing, to one backend's copy of a mailbox.
type State struct {
	// Finished are the moves in the mailbox's tree, newest first.
	Finished []*Move
	// IsRunning is set while a move has reserved the mailbox.
	IsRunning bool
	// HasCheckpoints is set if an unfinished move has copied a part of the tree to the backend.
	HasCheckpoints bool
}

// A StateReader returns the State of the mailbox name on backend.
type StateReader func(ctx context.Context, name namespace.Name, backend string) (State, error)

// IsUnfinished reports whether the backend may hold copies that no record accounts for.
func (s State) IsUnfinished() bool { return s.IsRunning || s.HasCheckpoints }

// FindStaleCopy returns the move that has copied the most of backend's mailbox stored, and the
// lowest UID that it has not seen. It returns nil and 0 if no move has left that mailbox there.
func (s State) FindStaleCopy(backend string, stored namespace.Name, uidValidity uint32) (found *Move, firstLateUID uint32) {
	for _, m := range s.Finished {
		if mailbox := m.Mailboxes[m.ShownName(stored).String()]; m.HasLeft(backend) && mailbox.UIDValidity == uidValidity && mailbox.UIDNext > firstLateUID {
			found, firstLateUID = m, mailbox.UIDNext
		}
	}
	return found, firstLateUID
}

// ShownName returns the name that clients had for the source's mailbox stored.
func (m *Move) ShownName(stored namespace.Name) namespace.Name {
	if m.IsInOtherDomain(stored) {
		stored = stored.InDomain(m.Root.Domain())
	}
	for shownText, storedText := range m.Mounts {
		shown, shownErr := namespace.ParseName(shownText)
		source, sourceErr := namespace.ParseName(storedText)
		if shownErr == nil && sourceErr == nil && source.Contains(stored) {
			return stored.Rebase(source, shown)
		}
	}
	return stored
}
