package master

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A MailListing separates what a server lists into mail, and what is not.
type MailListing struct {
	// Rows are the mailboxes that store mail, their parents and the subscriptions.
	Rows []listing.Row
	// Virtual are the roots of the subtrees that only show the messages of other mailboxes.
	Virtual []namespace.Name
	// Invalid has the mailboxes that have no canonical name.
	Invalid []InvalidName
}

// An InvalidName is a mailbox that no client of the proxy can name.
type InvalidName struct {
	Text string
	// Parent is the nearest valid name above it.
	Parent namespace.Name
}

// ListMail is [backend.Conn.List] without deleted, virtual and phantom mailboxes. No mailbox may be selected.
func (s *Session) ListMail(scopes []namespace.Scope, subscriptions bool) (found MailListing, err error) {
	s.OnInvalidName = func(encodedName string) {
		text, _ := s.View.DecodeText(encodedName) // A backend's view accepts any encoding.
		if parent, ok := s.View.FindValidParent(text); ok && !s.isDeleted(parent) {
			found.Invalid = append(found.Invalid, InvalidName{text, parent})
		}
	}
	defer func() { s.OnInvalidName = nil }()
	if found.Rows, err = s.List(s.View, scopes, subscriptions, backend.MaxMailboxes); err != nil {
		return found, err
	}
	found.Rows = slices.DeleteFunc(found.Rows, func(row listing.Row) bool { return s.isDeleted(row.Name) || s.isPhantom(row) })
	if found.Virtual, err = s.findVirtualRoots(found.Rows); err == nil {
		found.Rows = slices.DeleteFunc(found.Rows, func(row listing.Row) bool { return IsBelowAny(found.Virtual, row.Name) })
	}
	return found, cmp.Or(err, s.Failure())
}

// deletionTime matches the level that Cyrus appends to the name of a deleted mailbox.
var deletionTime = regexp.MustCompile(`^[0-9A-F]{8}$`)

// isDeleted reports whether name is under Cyrus's deletedprefix, where an administrator
// sees deleted mailboxes until they expire. A prefix other than the default is recognised for users' mailboxes.
func (s *Session) isDeleted(name namespace.Name) bool {
	levels := name.Below(name.Root())
	return s.Product() == product.Cyrus && name.Owner() == "" && len(levels) > 0 &&
		(levels[0] == "DELETED" || len(levels) > 3 && levels[1] == "user" && deletionTime.MatchString(levels[len(levels)-1]))
}

// isPhantom reports whether a row is one of Dovecot's own files, which it lists if the home directory is a Maildir.
func (s *Session) isPhantom(row listing.Row) bool {
	path := strings.Join(row.Name.Below(row.Name.Root()), ".")
	if !slices.Contains(s.Product().Quirks().HomeFiles, path) {
		return false
	}
	encodedName, _ := s.View.Encode(row.Name) // It has just been listed.
	_, err := s.Status(encodedName, "UIDVALIDITY")
	return err != nil
}

// findVirtualRoots probes one mailbox below each name that may be the prefix of a namespace, announced or hidden.
func (s *Session) findVirtualRoots(rows []listing.Row) (roots []namespace.Name, err error) {
	if s.Product().Quirks().RealMailboxItem == "" {
		return nil, nil
	}
	isMailbox := map[namespace.Name]bool{}
	for _, row := range rows {
		if row.Selectable() && !row.Subscription {
			isMailbox[row.Name] = true
		}
	}
	if s.isVirtual == nil {
		s.isVirtual = map[namespace.Name]bool{}
	}
	for _, name := range namespace.ParentsFirst(isMailbox) {
		parent, ok := name.Parent()
		if !ok || parent.IsRoot() || isMailbox[parent] || IsBelowAny(roots, name) {
			continue
		}
		if _, probed := s.isVirtual[parent]; !probed {
			if s.isVirtual[parent], err = s.probeVirtual(name); err != nil {
				delete(s.isVirtual, parent)
				return nil, err
			}
		}
		if s.isVirtual[parent] {
			roots = append(roots, parent)
		}
	}
	return roots, nil
}

// probeVirtual reports whether a mailbox that exists is virtual.
func (s *Session) probeVirtual(name namespace.Name) (bool, error) {
	stored, err := s.readRealMailbox(name, s.Product().Quirks().RealMailboxItem)
	if err != nil || !stored.IsZero() {
		return err == nil && stored != name, err
	}
	// An empty one differs only in the text with which CREATE is refused. STATUS shows that there is nothing to create.
	encodedName, _ := s.View.Encode(name)
	if _, err := s.Status(encodedName, "UIDVALIDITY"); err != nil {
		return false, s.Failure()
	}
	status, err := s.Do(wire.Command("CREATE", encodedName))
	return status.Code == "CANNOT" && strings.Contains(status.Text, "virtual mailboxes"), err
}

// readRealMailbox returns where the first message of a mailbox is stored, or the zero name if it has none.
func (s *Session) readRealMailbox(name namespace.Name, item string) (stored namespace.Name, err error) {
	encodedName, _ := s.View.Encode(name)
	if _, err := s.Select(encodedName, true); err != nil {
		if errors.As(err, new(wire.Status)) {
			err = s.Failure()
		}
		return stored, err
	}
	_, err = s.Do([]byte("FETCH 1 ("+item+")"), backend.Claim{Word: "FETCH", Read: func(p *wire.Parser) error {
		p.List(func() {
			if p.Keyword() == item {
				stored, _ = s.View.Parse(p.Space().AString())
			} else {
				p.Space().Value()
			}
		})
		return nil
	}})
	return stored, cmp.Or(err, s.Unselect())
}
