package rename

import (
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
)

// copyMailbox is the first phase of a step. It creates the new mailbox, and copies the old one into it.
func (r *Renamer) copyMailbox(s *step) error {
	if !s.exists {
		return nil
	}
	if err := r.openStep(s); err != nil {
		return err
	}
	if err := s.create(); err != nil {
		return err
	}
	if err := r.copyRightsAndMetadata(s); err != nil {
		return err
	}
	return r.withSource(s.from.Connection, s.from.BackendName, true, func(source *transfer.Source, selection backend.Selection) error {
		uids, err := source.Search("ALL")
		if s.validity = selection.UIDValidity; err == nil && len(uids) > 0 {
			if s.flags, err = transfer.ReadFlags(source.Conn); err == nil {
				s.copied, err = r.account.Mailboxes.Copy(transfer.CopyExactly, source, uids.Sorted(), &s.to)
			}
		}
		return err
	})
}

func (s *step) create() (err error) {
	c, create := s.to.Connection, wire.Command("CREATE", s.to.BackendName)
	// If the use is taken, the mailbox goes without.
	if s.specialUse == nil || !c.Capabilities.Has("CREATE-SPECIAL-USE") ||
		c.Must(append(slices.Clip(create), " (USE ("+strings.Join(s.specialUse, " ")+"))"...)) != nil {
		err = c.Must(create)
	}
	if _, refused := cluster.AsRefusal(err); !refused {
		s.stage = created // A backend that fails now may have made it.
	}
	return err
}

// copyRightsAndMetadata comes before any mail is copied, which the readers of
// the new mailbox's parent might otherwise see. The user has every right until
// the work is done.
func (r *Renamer) copyRightsAndMetadata(s *step) error {
	old, next := s.from.Connection.Conn, s.to.Connection.Conn
	sourceACL, exact, err := r.loadACL(s)
	if err != nil {
		return err
	}
	working := maps.Clone(s.acl)
	// Courier's entry for the owner has no name. One with the name would stay beside it for good.
	if _, unnamed := working[product.Owner]; working != nil && next.Capabilities.Has("ACL") && (!unnamed || s.to.Name.Root() != r.account.User().Inbox()) {
		working[r.account.User().Name()] = backend.AllRights
	}
	rights, err := r.account.Mailboxes.WriteACL(&s.to, working)
	if err == nil {
		err = r.account.Mailboxes.CheckNoGain(sourceACL, &s.from, &s.to)
	}
	if err != nil {
		return err
	}
	metadata, err := transfer.CopyMetadata(old, s.from.BackendName, next, s.to.BackendName, transfer.AllEntries)
	s.lossy = !rights || !exact || !metadata
	return err
}

// loadACL returns the old mailbox's ACL, and sets s.acl to its translation for the new one.
func (r *Renamer) loadACL(s *step) (source transfer.ACL, exact bool, err error) {
	old := s.from.Connection
	source, err = transfer.ReadACL(old.Conn, s.from.BackendName)
	switch {
	case err != nil:
		return nil, false, err
	case source == nil && old.Capabilities.Has("ACL"):
		return nil, false, wire.No("NOPERM", "Renaming "+s.from.ClientName+" to another server needs the right a, to keep its access rights")
	case source == nil && s.from.Name.Owner() != "": // It was private, and must not inherit the new parent's grants.
		source = transfer.ACL{}
	}
	s.acl, exact, err = r.account.Mailboxes.TranslateACL(source, &s.from, &s.to)
	return source, exact, err
}
