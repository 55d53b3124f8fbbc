package mailstore

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/master"
)

// A Scope selects the mailboxes of an account that a move concerns.
type Scope struct {
	Root namespace.Name
	// Covers reports whether a mailbox at or below Root is to be copied.
	Covers func(namespace.Name) bool
	// OtherMounts returns a backend's own names of the subtrees that other routes show elsewhere.
	OtherMounts func(backend string) []string
}

// A Listing is the mailboxes and subscriptions in a scope.
type Listing struct {
	Mailboxes  map[namespace.Name]listing.Row
	Subscribed map[namespace.Name]bool
	// Others are the subtree's mailboxes that are not to be copied, and Virtual the tops of those that hold no mail of their own.
	Others, Virtual []namespace.Name
	// Invalid has the server's names of the mailboxes that would be copied, but have no canonical name.
	Invalid []string
	found   master.MailListing
}

// List implements [mailsync.Store], and sets s.Listing.
func (s *Account) List(ctx context.Context) (map[namespace.Name]bool, error) {
	err := s.run(ctx, func() (err error) {
		if err = s.Deselect(); err == nil {
			s.Listing, err = s.readListing()
			restartReadAhead(s)
		}
		return err
	})
	names := make(map[namespace.Name]bool, len(s.Listing.Mailboxes))
	for name := range s.Listing.Mailboxes {
		names[name] = true
	}
	return names, err
}

func (s *Account) readListing() (Listing, error) {
	root, covers := s.Scope.Root, s.Scope.Covers
	top := s.Stored(root)
	scopes := []namespace.Scope{{Root: top}}
	for _, there := range s.Mounts {
		if !top.Contains(there) {
			scopes = append(scopes, namespace.Scope{Root: there})
		}
	}
	f := Listing{Mailboxes: map[namespace.Name]listing.Row{}, Subscribed: map[namespace.Name]bool{}}
	found, err := s.ListMail(scopes, true)
	if err != nil {
		return f, fmt.Errorf("cannot list %s on %s: %w", root, s.Name, err)
	}
	f.found = found
	f.Virtual = slices.DeleteFunc(slices.Clone(found.Virtual), func(v namespace.Name) bool { return !top.Contains(v) && !v.Contains(top) })
	for _, invalid := range found.Invalid {
		if parent, visible := s.Shown(invalid.Parent); visible && root.Contains(parent) && covers(parent) {
			f.Invalid = append(f.Invalid, invalid.Text)
		}
	}
	var elsewhere []namespace.Name
	for _, mount := range s.Scope.OtherMounts(s.Name) {
		if name, err := s.View.ParseTree(mount); err == nil && !name.Contains(top) && !slices.Contains(slices.Collect(maps.Values(s.Mounts)), name) {
			elsewhere = append(elsewhere, name)
		}
	}
	for _, row := range found.Rows {
		switch name, visible := s.Shown(row.Name); {
		case !visible || !root.Contains(name) || master.IsBelowAny(elsewhere, row.Name):
		case row.Subscription:
			if covers(name) {
				f.Subscribed[name] = true
			}
		case !row.Selectable():
		case !covers(name):
			f.Others = append(f.Others, name)
		// Dovecot goes on listing a deleted parent as if it could be selected.
		case !row.Has(`\HasChildren`) || !s.Lacks(name):
			f.Mailboxes[name] = row
		}
	}
	return f, s.Failure()
}

// FindUnlisted is [master.Site.FindUnlisted] for the scope, after List.
func (s *Account) FindUnlisted(ctx context.Context) (names []namespace.Name, err error) {
	unlisted, err := s.Site.FindUnlisted(ctx, s.Session, s.Stored(s.Scope.Root), s.Listing.found)
	for _, stored := range unlisted {
		if name, visible := s.Shown(stored); visible && s.Scope.Covers(name) {
			names = append(names, name)
		}
	}
	return names, err
}

// Lacks reports whether the server says that a mailbox does not exist. Any other
// refusal may hide mail, and must stop the move.
func (s *Account) Lacks(name namespace.Name) bool {
	encoded, err := s.Encode(name)
	if err == nil {
		_, err = s.Status(encoded, "UIDVALIDITY")
	}
	return product.IsNonexistent(err)
}

// SetSubscription reports whether the server has agreed.
func (s *Account) SetSubscription(name namespace.Name, subscribed bool) (bool, error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return false, nil //nolint:nilerr // A name that it cannot encode is one that it does not take.
	}
	status, err := s.Do(wire.Command(map[bool]string{true: "SUBSCRIBE", false: "UNSUBSCRIBE"}[subscribed], encoded))
	return status.OK(), err
}
