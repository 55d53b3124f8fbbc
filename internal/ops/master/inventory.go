package master

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// FindUnlisted returns the mailboxes below top that store mail by the server's own inventory, but
// are not in listed, a listing of top by session. Without a control entry it finds none.
func (s *Site) FindUnlisted(ctx context.Context, session *Session, top namespace.Name, listed MailListing) ([]namespace.Name, error) {
	unlisted, err := s.compareInventory(ctx, session, top, listed)
	if err != nil || unlisted == nil {
		return nil, err
	}
	return s.compareInventory(ctx, session, top, listed) // The first inventory may have been read ahead, before a deletion.
}

func (s *Site) compareInventory(ctx context.Context, session *Session, top namespace.Name, listed MailListing) (unlisted []namespace.Name, err error) {
	c, err := s.Control(ctx)
	if owner := top.Owner(); errors.Is(err, control.ErrNone) || owner != "" && owner != session.View.Viewer().User {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	stored, err := c.ListStored(ctx, session.User, session.View, top.Root())
	if err != nil {
		return nil, fmt.Errorf("list the mailboxes of %s through the control entry of %s: %w", session.User, s.Backend.Name, err)
	}
	isListed, unmatched := map[namespace.Name]bool{}, map[namespace.Name]bool{}
	for _, row := range listed.Rows {
		if !row.Subscription && row.Selectable() {
			isListed[row.Name] = true
			if top.Contains(row.Name) && strings.ContainsAny(row.Name.Key()[len(top.Root().Key()):], `./\`) {
				unmatched[row.Name] = true
			}
		}
	}
	var refused []namespace.Name
	for _, name := range stored {
		if delete(unmatched, name); isListed[name] || !top.Contains(name) || backend.IsTombstone(name) || IsLazyExpunge(name) || IsBelowAny(listed.Virtual, name) {
			continue
		}
		encodedName, _ := session.View.Encode(name) // The server refuses the empty name too.
		switch status, err := session.Status(encodedName, "MESSAGES"); {
		case session.Failure() != nil:
			return nil, err
		case err != nil:
			refused = append(refused, name)
		case status["MESSAGES"] > 0:
			unlisted = append(unlisted, name)
		}
	}
	// A plugin such as listescape stores a listed name under another, which no command accepts.
	if len(refused) > len(unmatched) {
		unlisted = append(unlisted, refused...)
	}
	slices.SortFunc(unlisted, func(a, b namespace.Name) int { return cmp.Compare(a.Key(), b.Key()) })
	return unlisted, nil
}

// IsLazyExpunge reports whether name has the conventional name of the mailbox in which Dovecot's lazy_expunge keeps expunged messages.
func IsLazyExpunge(name namespace.Name) bool {
	levels := name.Below(name.Root())
	return len(levels) > 0 && strings.EqualFold(strings.Trim(levels[0], ".#_-"), "EXPUNGED")
}

// CheckControl fails if doveadm's API belongs to another server than session, which is a user's.
func (s *Site) CheckControl(ctx context.Context, session *Session) error {
	c, _ := s.Control(ctx) // Its users report a failure.
	doveadm, ok := c.(*control.Doveadm)
	if !ok {
		return nil
	}
	return doveadm.CheckServer(ctx, session.Conn, session.User)
}
