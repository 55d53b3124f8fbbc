package mailstore

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Owners returns the identifiers of a mailbox's owner, and of the user for whom the move acts.
func (s *Account) Owners(name namespace.Name) []string {
	return []string{s.Login.User, s.View.Viewer().User, name.Owner()}
}

// OwnRights returns the owner's rights to a mailbox, less p, which IMAP does not use.
func (s *Account) OwnRights(name namespace.Name) (string, error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return "", err
	}
	rights, err := s.Rights(encoded)
	return strings.ReplaceAll(rights, "p", ""), err
}

// SetOwnRights changes the owner's rights, as far as the server allows.
func (s *Account) SetOwnRights(name namespace.Name, rights string) error {
	encoded, err := s.Encode(name)
	// Cyrus refuses to take from an owner the rights that it would grant anyway.
	for _, implied := range []string{"p", "pa", "plkxa"} {
		var status wire.Status
		if err == nil {
			status, err = s.Do(wire.Command("SETACL", encoded, s.Login.User, s.StandardRights(rights+implied)))
		}
		if status.OK() {
			break
		}
	}
	return err
}

// FullRights is what [Account.OwnRights] returns if the owner is not restricted.
var FullRights = strings.ReplaceAll(backend.AllRights, "p", "")

// unlock gives the owner every right to a mailbox, before the first write to it.
func (s *Account) unlock(name namespace.Name) (err error) {
	if _, done := s.unlocked[name]; done || s.isFork {
		return nil
	}
	before := FullRights
	if s.IsOwnerOf(name) {
		before, err = s.OwnRights(name)
	}
	if err == nil && before != FullRights {
		s.selection = selection{} // A server evaluates rights when a mailbox is selected.
		if err = s.Unselect(); err == nil {
			err = s.SetOwnRights(name, FullRights)
		}
	}
	if err != nil {
		return err
	}
	if s.unlocked == nil {
		s.unlocked = map[namespace.Name]string{}
	}
	s.unlocked[name] = before
	return nil
}

// TakeUnlocked returns the owner's earlier rights to each mailbox that has been written to, and starts anew.
func (s *Account) TakeUnlocked() map[namespace.Name]string {
	defer func() { s.unlocked = nil }()
	return s.unlocked
}
