package mailstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// ReadFeatures implements [mailsync.Store].
func (s *Account) ReadFeatures(ctx context.Context) mailsync.Features {
	c, err := s.Site.Control(ctx)
	_, isDoveadm := c.(*control.Doveadm)
	return mailsync.Features{Control: err == nil, SetsValidity: err == nil && isDoveadm}
}

// RestartsUIDs implements [mailsync.Store].
func (s *Account) RestartsUIDs(ctx context.Context, name namespace.Name) bool {
	c, err := s.Site.Control(ctx)
	return err == nil && !c.MayKeepNextUID(ctx, s.describe(name))
}

func (s *Account) describe(name namespace.Name) control.Mailbox {
	text, _ := s.View.Text(s.Stored(name))
	return control.Mailbox{User: s.Login.User, Name: text, Selection: s.selection.Selection}
}

// administer changes mailboxes through the backend's control entry. change gets them in the order of refs.
func (s *Account) administer(ctx context.Context, refs []mailsync.Ref, change func(control.Control, []control.Mailbox) error) error {
	c, err := s.Site.Control(ctx)
	if err != nil {
		return err
	}
	return s.run(ctx, func() error {
		mailboxes := make([]control.Mailbox, len(refs))
		for i, ref := range refs {
			s.selection = selection{} // The control interface needs the current next UID.
			if err := s.ensureOpen(ref, false); err != nil {
				return err
			}
			mailboxes[i] = s.describe(ref.Name)
		}
		if err := s.Deselect(); err != nil {
			return err
		}
		for i, ref := range refs {
			if mailboxes[i].ID == "" {
				encoded, _ := s.Encode(ref.Name) // It has just been selected.
				if mailboxes[i].ID, err = s.GetMailboxIdentity(encoded); err != nil {
					return err
				}
			}
		}
		if err := change(c, mailboxes); err != nil {
			return fmt.Errorf("cannot set its UIDs through the control entry of %s: %w", s.Name, err)
		}
		return nil
	})
}

// Reset implements [mailsync.Store].
func (s *Account) Reset(ctx context.Context, resets map[mailsync.Ref]mailsync.Reset) (reportsSkips bool, err error) {
	for mailbox, r := range resets {
		if r.ProbeSkips && s.reportsSkips == nil {
			if reportsSkips, err = s.probeSkips(ctx, mailbox.Name, r); err != nil {
				return false, err
			}
			s.reportsSkips = &reportsSkips
		}
	}
	return s.reportsSkips != nil && *s.reportsSkips, s.reset(ctx, resets)
}

// probeSkips reports whether a QRESYNC client learns of the UIDs that Raise skips after r. On
// Dovecot that depends on the storage format, so it tries it in a scratch mailbox in the tree of name.
func (s *Account) probeSkips(ctx context.Context, name namespace.Name, r mailsync.Reset) (reported bool, err error) {
	if !s.Capabilities.Has("QRESYNC") || s.Product() == product.Cyrus {
		return true, nil // No client can ask, or Raise records each UID.
	}
	err = s.NewProber().WithScratch(ctx, name, func(scratch namespace.Name) error {
		status, err := s.ReadStatus(ctx, scratch)
		if err == nil {
			err = s.reset(ctx, map[mailsync.Ref]mailsync.Reset{{Name: scratch, Validity: status.Validity}: r})
		}
		ref := mailsync.Ref{Name: scratch, Validity: r.Validity}
		if err == nil {
			err = s.Raise(ctx, ref, mailsync.Raise{Next: 2})
		}
		if err != nil {
			return err
		}
		return s.run(ctx, func() (err error) { reported, err = s.reportsVanished(ref, r.SourceModSeq); return err })
	})
	if errors.Is(err, ErrNoScratch) {
		return false, nil
	}
	return reported, err
}

func (s *Account) reset(ctx context.Context, resets map[mailsync.Ref]mailsync.Reset) error {
	refs := slices.Collect(maps.Keys(resets))
	names := make([]namespace.Name, len(refs))
	for i, ref := range refs {
		names[i] = ref.Name
		delete(s.indexes, ref.Name)
	}
	return s.administer(ctx, refs, func(c control.Control, mailboxes []control.Mailbox) error {
		statuses, err := s.ReadStatuses(ctx, names)
		if err != nil {
			return err
		}
		changes := make([]control.Reset, len(refs))
		for i, m := range mailboxes {
			if now := statuses[names[i]]; now.Messages > 0 || now.Next != m.UIDNext {
				return newConflict("mail has arrived meanwhile")
			}
			r := resets[refs[i]]
			changes[i] = control.Reset{Mailbox: m, Validity: r.Validity, ModSeq: r.ModSeq, SkipsUIDs: r.ProbeSkips}
		}
		return s.afterNewValidity(ctx, c.Reset(ctx, changes))
	})
}

// afterNewValidity replaces a session that would go on using a mailbox's old index. err is the result of the change.
func (s *Account) afterNewValidity(ctx context.Context, err error) error {
	if !s.Product().Quirks().CachesClosedMailboxes {
		return err
	} else if s.stale = true; err != nil { // A part of it may have been applied.
		return err
	}
	return s.reconnect(ctx)
}

// reportsVanished reports whether a QRESYNC client that last saw a mod-sequence would learn that UID 1 is expunged (RFC 7162 3.2.6).
func (s *Account) reportsVanished(mailbox mailsync.Ref, since int64) (reported bool, err error) {
	if err := s.Must([]byte("ENABLE QRESYNC")); err != nil {
		return false, err
	}
	if err := s.ensureOpen(mailbox, false); err != nil {
		return false, err
	}
	err = s.Must(fmt.Appendf(nil, "UID FETCH 1 (UID) (CHANGEDSINCE %d VANISHED)", since), backend.Claim{Word: "VANISHED", Read: func(*wire.Parser) error {
		reported = true
		return nil
	}})
	return reported, err
}

// Raise implements [mailsync.Store].
func (s *Account) Raise(ctx context.Context, mailbox mailsync.Ref, r mailsync.Raise) error {
	return s.administer(ctx, []mailsync.Ref{mailbox}, func(c control.Control, m []control.Mailbox) error { return c.Raise(ctx, m[0], r.Next, r.ModSeq) })
}

// SetValidity implements [mailsync.Store].
func (s *Account) SetValidity(ctx context.Context, mailbox mailsync.Ref, validity uint32) error {
	return s.administer(ctx, []mailsync.Ref{mailbox}, func(c control.Control, m []control.Mailbox) error {
		doveadm, ok := c.(*control.Doveadm)
		if !ok {
			return errors.ErrUnsupported
		}
		return s.afterNewValidity(ctx, doveadm.SetValidity(ctx, m[0], validity))
	})
}

// Advance implements [mailsync.Store].
func (s *Account) Advance(ctx context.Context, targets map[mailsync.Ref]mailstate.Status) error {
	c, err := s.Site.Control(ctx)
	if err != nil || len(targets) == 0 {
		return err
	}
	return s.run(ctx, func() error {
		var changes []control.Advance
		renews := false
		for ref, target := range targets {
			if s.selection = (selection{}); s.Product() == product.Cyrus { // Its control interface needs the mailbox's ID.
				if err := s.ensureOpen(ref, false); err != nil {
					return err
				}
			}
			change := control.Advance{Mailbox: s.describe(ref.Name), Next: target.Next}
			if target.Validity != ref.Validity {
				change.Validity, renews = target.Validity, true
			}
			changes = append(changes, change)
		}
		s.selection = selection{}
		if err := s.Unselect(); err != nil {
			return err
		}
		if err := c.Advance(ctx, changes); err != nil || !renews {
			return err
		}
		return s.afterNewValidity(ctx, nil)
	})
}
