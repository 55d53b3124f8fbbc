package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A stale copy that has the live copy's UIDVALIDITY would continue from its own next UID. It would
// so assign UIDs that clients know as other messages. It needs another UIDVALIDITY before it serves again.

// A staleMailbox is a mailbox that a change of the table makes live again.
type staleMailbox struct {
	account *mailstore.Account
	record  *moved.Move
	mailsync.Ref
}

// renewStaleCopies gives a new UIDVALIDITY to each mailbox that would reuse UIDs after a change.
// If it cannot do so for all of them, it changes none and fails.
func (c *Cluster) renewStaleCopies(ctx context.Context, ch *change) error {
	if c.Store == nil || len(ch.keys) == 0 {
		return nil
	}
	var tree namespace.Name
	if len(ch.keys) == 1 {
		tree = ch.after.Canonical(ch.keys[0].Name())
	}
	records, err := moved.In(ctx, c.Store.KV(), tree)
	if err != nil {
		return err
	}
	var stale []staleMailbox
	for _, record := range records {
		revived := ch.findRevived(record)
		if len(revived) == 0 {
			continue
		}
		account := &mailstore.Account{Site: master.NewSite(c.Config, ch.after.Settings(), ch.after.Backend(record.Source))}
		defer account.Site.Close()
		defer account.Disconnect()
		found, err := findUnrenewed(ctx, account, record, revived)
		if err != nil {
			return fmt.Errorf("%s has a stale copy of %s, which would assign UIDs that clients know as other messages; nothing was changed: %w\n"+
				"Run imapproxy move instead, or route it to an empty account on another backend. Or give each of its mailboxes there a new UIDVALIDITY, "+
				"as doveadm mailbox update --uid-validity does, and run this command again", record.Source, record.Root, err)
		}
		stale = append(stale, found...)
	}
	for _, m := range stale {
		validity := max(m.Validity+1, uint32(time.Now().Unix())) //nolint:gosec // It has 32 bits until 2106.
		if err := m.account.SetValidity(ctx, m.Ref, validity); err != nil {
			return fmt.Errorf("set the UIDVALIDITY of %s on %s; the table is unchanged: %w", m.Name, m.account.Backend(), err)
		}
		// With the new value on record, a later sweep still knows which messages have been copied.
		entry := m.record.Mailboxes[m.Name.String()]
		entry.UIDValidity = validity
		m.record.Mailboxes[m.Name.String()] = entry
		if err := moved.Record(ctx, c.Store.KV(), m.record); err != nil {
			return err
		}
		c.Warn("%s on %s is a stale copy; it has been given a new UIDVALIDITY, so that no UID is reused, and clients will fetch it again", m.Name, m.account.Backend())
	}
	return nil
}

// findRevived returns the UIDVALIDITY of each mailbox whose UIDs a move has kept, and that the change routes back to the move's source.
func (ch *change) findRevived(record *moved.Move) map[namespace.Name]uint32 {
	revived := map[namespace.Name]uint32{}
	for text, m := range record.Mailboxes {
		name, err := namespace.ParseName(text)
		leadsToSource := func(table *routing.Table) bool {
			route := table.Lookup(name).Route
			return route != nil && slices.ContainsFunc(route.Spec.Names(), record.HasLeft)
		}
		if err == nil && m.CopyValidity == m.UIDValidity && record.Covers(name) && ch.after.Backend(record.Source) != nil && leadsToSource(ch.after) && !leadsToSource(ch.before) {
			revived[name] = m.UIDValidity
		}
	}
	return revived
}

// findUnrenewed returns the mailboxes that still have their old UIDVALIDITY. It fails if it could not change that.
func findUnrenewed(ctx context.Context, account *mailstore.Account, record *moved.Move, validities map[namespace.Name]uint32) (found []staleMailbox, err error) {
	account.Mounts = map[namespace.Name]namespace.Name{}
	for shown, stored := range record.Mounts {
		at, err := namespace.ParseName(shown)
		if err == nil {
			account.Mounts[at], err = namespace.ParseName(stored)
		}
		if err != nil {
			return nil, err
		}
	}
	user := record.Root.Owner()
	if user != "" {
		user = account.Site.LoginName(user)
		if holds, err := account.Site.MayHoldMail(ctx, user); err != nil || holds == master.No {
			return nil, err
		}
	}
	if account.Login, err = account.Site.Login(user); err == nil {
		err = account.EnsureConnected(ctx)
	}
	if err != nil {
		return nil, err
	}
	for _, name := range namespace.ParentsFirst(validities) {
		switch status, err := account.ReadStatus(ctx, name); {
		case err != nil && !errors.Is(err, mailsync.ErrNotFound):
			return nil, err
		case status.Validity == validities[name]:
			found = append(found, staleMailbox{account, record, mailsync.Ref{Name: name, Validity: status.Validity}})
		}
	}
	if len(found) > 0 && !account.ReadFeatures(ctx).SetsValidity {
		return nil, errors.New("only a Dovecot with a control entry can be given a new UIDVALIDITY from here")
	}
	return found, nil
}
