package retention

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/routing"
)

// restoredMailbox is where undeleted messages go.
const restoredMailbox = "Restored"

// UndeleteOptions are the flags of undelete.
type UndeleteOptions struct {
	Since  string
	DryRun bool
}

// An undeletion is the work for one user.
type undeletion struct {
	*console.Console
	UndeleteOptions
	table *routing.Table
	inbox namespace.Name
	since time.Time
	// known has the digests of the messages that the user has, among those with a size in checkedSizes.
	known        map[transfer.Digest]bool
	checkedSizes map[string]bool
}

// Undelete copies a user's soft-deleted messages into the mailbox Restored, except those that the user still has.
func Undelete(ctx context.Context, c *console.Console, name string, o UndeleteOptions) error {
	key, err := console.ParseUser(name)
	if err != nil {
		return err
	}
	a, err := c.PlanAudit(ctx, console.Selection{Name: key.String(), Parallel: 1})
	if err != nil {
		return err
	}
	u := &undeletion{Console: c, UndeleteOptions: o, table: a.Table, inbox: a.Table.Canonical(key.Name()), known: map[transfer.Digest]bool{}, checkedSizes: map[string]bool{}}
	if u.since, err = parseSince(o.Since, a.Table.Settings().Retention()); err != nil {
		return err
	}
	if c.Store != nil && !o.DryRun {
		reservation, err := c.Store.Reserve(ctx, u.inbox)
		if err != nil {
			return err
		}
		defer reservation.Release(ctx)
		if u.table, err = c.LoadWholeTable(ctx, key); err != nil { // A move may have ended meanwhile.
			return err
		}
	}
	u.syncStandbys(ctx)
	found, searched := a.FindRetained(ctx)
	failures, total := listFailures(c, searched), 0
	for _, r := range found {
		if r.IsShared || r.Messages == 0 || r.Day.Add(24*time.Hour).Before(u.since) {
			continue
		}
		count, err := u.restore(ctx, r)
		if total += count; err != nil {
			failures = append(failures, fmt.Errorf("restore from %s on %s: %w", r.Mailbox, r.Backend.Name, err))
		}
	}
	switch target := u.inbox.Child(restoredMailbox); {
	case total == 0:
		c.Say("No message of %s has been soft-deleted since %s, other than those that are still there.", u.inbox, u.since.UTC().Format(time.RFC3339))
	case o.DryRun:
		c.Say("Would restore %s to %s. Nothing was changed.", console.FormatCount(total, "message"), target)
	default:
		u.syncStandbys(ctx)
		c.Say("Restored %s to %s.", console.FormatCount(total, "message"), target)
	}
	return errors.Join(append(failures, context.Cause(ctx))...)
}

// parseSince reads a duration before now, a local date, or a time as in RFC 3339.
func parseSince(text string, retention time.Duration) (time.Time, error) {
	if text == "" {
		return time.Now().Add(-retention), nil
	} else if age, err := routing.ParseDuration(text); err == nil {
		return time.Now().Add(-age), nil
	}
	for _, layout := range []string{time.DateOnly, time.RFC3339} {
		if since, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return since, nil
		}
	}
	return time.Time{}, fmt.Errorf("--since: %q is not a duration such as 2h, a date such as 2027-01-31, or a time as in RFC 3339", text)
}

// syncStandbys makes the standbys take in the latest expunges, or the restored messages.
func (u *undeletion) syncStandbys(ctx context.Context) {
	for _, pair := range u.table.ListPairsIn(u.inbox) {
		if u.Store == nil || pair.GetRole(u.inbox) != routing.RolePrimary {
			continue
		}
		service := imapenv.NewReplicator(u.Config, u.Store, nil)
		if _, err := service.SyncStandby(ctx, pair, u.inbox, ""); err != nil {
			u.Warn("the standby %s is not up to date: %v", pair.Standby.Name, err)
		}
		service.Close()
	}
}

// withAccount lends work the user's session on b.
func (u *undeletion) withAccount(ctx context.Context, b *routing.Backend, work func(*mailstore.Account) error) (err error) {
	account := &mailstore.Account{Site: master.NewSite(u.Config, u.table.Settings(), b), Mounts: map[namespace.Name]namespace.Name{}}
	defer account.Site.Close()
	defer account.Disconnect()
	if account.Login, err = account.Site.Login(account.Site.LoginName(u.inbox.Owner())); err != nil {
		return err
	} else if err := account.EnsureConnected(ctx); err != nil {
		return err
	}
	return account.Within(ctx, func() error { return work(account) })
}

// restore returns the number of messages that it has copied from one retention mailbox.
func (u *undeletion) restore(ctx context.Context, r audit.Retained) (count int, err error) {
	err = u.withAccount(ctx, r.Backend, func(source *mailstore.Account) error {
		if _, err := source.Select(r.Mailbox, true); err != nil {
			return err
		}
		missing, err := u.selectMissing(ctx, source)
		if err != nil || len(missing) == 0 {
			return err
		}
		messages, err := (&transfer.Source{Conn: source.Conn}).Describe(missing)
		if err != nil || u.DryRun {
			count = len(messages)
			return err
		}
		for uid, m := range messages {
			m.Flags = slices.DeleteFunc(m.Flags, func(flag string) bool { return strings.EqualFold(flag, `\Deleted`) })
			messages[uid] = m
		}
		count, err = u.appendRestored(ctx, source, messages)
		return err
	})
	return count, err
}

// selectMissing returns the messages of the selected mailbox that were soft-deleted in time, and that the user lacks.
func (u *undeletion) selectMissing(ctx context.Context, source *mailstore.Account) (missing wire.UIDSet, err error) {
	items, newSizes := "RFC822.SIZE", map[string]bool{}
	if source.Capabilities.Has("SAVEDATE") { // Otherwise only the day is known.
		items += " SAVEDATE"
	}
	var recent wire.UIDSet
	if err := transfer.FetchItems(source.Conn, "1:*", items, func(uid uint32, values map[string][]byte) error {
		if saved, err := time.Parse(`"_2-Jan-2006 15:04:05 -0700"`, string(values["SAVEDATE"])); err != nil || !saved.Before(u.since.Truncate(time.Second)) {
			recent.Add(uid)
			if size := string(values["RFC822.SIZE"]); !u.checkedSizes[size] {
				u.checkedSizes[size], newSizes[size] = true, true
			}
		}
		return nil
	}); err != nil {
		return nil, err
	}
	if err := u.readLiveDigests(ctx, newSizes); err != nil {
		maps.DeleteFunc(u.checkedSizes, func(size string, _ bool) bool { return newSizes[size] })
		return nil, err
	}
	digests, err := transfer.Digests(source.Conn, recent.Sorted())
	for _, uid := range slices.Sorted(maps.Keys(digests)) {
		if !u.known[digests[uid]] {
			u.known[digests[uid]] = true
			missing.Add(uid)
		}
	}
	return missing, err
}

// readLiveDigests adds to known the user's messages that have one of sizes. A MOVE looks like an expunge to a standby.
func (u *undeletion) readLiveDigests(ctx context.Context, sizes map[string]bool) error {
	isRead := map[*routing.Backend]bool{}
	for _, m := range append(u.table.Beneath(u.inbox), u.table.Lookup(u.inbox)) {
		if len(sizes) == 0 || m.Route == nil || m.Route.Err != nil {
			continue
		}
		b := m.Route.Candidates(u.inbox)[0]
		if isRead[b] || b.Address == "" {
			continue
		}
		isRead[b] = true
		if err := u.withAccount(ctx, b, func(account *mailstore.Account) error {
			listed, err := account.ListMail([]namespace.Scope{{Root: u.inbox}}, false)
			for _, row := range listed.Rows {
				if err == nil && row.Selectable() && u.table.GetCopyRole(row.Name, b.Name) == routing.CopyActive {
					err = u.readMailboxDigests(account, row.Name, sizes)
				}
			}
			return err
		}); err != nil {
			return fmt.Errorf("read the mail on %s: %w", b.Name, err)
		}
	}
	return nil
}

func (u *undeletion) readMailboxDigests(account *mailstore.Account, name namespace.Name, sizes map[string]bool) error {
	encoded, _ := account.View.Encode(name) // It has just been listed.
	if _, err := account.Select(encoded, true); err != nil {
		return account.Failure() // At worst, a message is restored that the user cannot read there.
	}
	var uids wire.UIDSet
	if err := transfer.FetchItems(account.Conn, "1:*", "RFC822.SIZE", func(uid uint32, values map[string][]byte) error {
		if sizes[string(values["RFC822.SIZE"])] {
			uids.Add(uid)
		}
		return nil
	}); err != nil {
		return err
	}
	digests, err := transfer.Digests(account.Conn, uids.Sorted())
	for _, digest := range digests {
		u.known[digest] = true
	}
	return err
}

func (u *undeletion) appendRestored(ctx context.Context, source *mailstore.Account, messages map[uint32]transfer.Message) (count int, err error) {
	name := u.inbox.Child(restoredMailbox)
	match := u.table.Lookup(name)
	if match.Route == nil || match.Route.Err != nil {
		return 0, fmt.Errorf("%s has no usable route", name)
	} else if pair := match.Route.Pair; pair != nil && pair.GetRole(name) != routing.RolePrimary && pair.GetRole(name) != routing.RoleStandby {
		return 0, fmt.Errorf("the failover of %s is unfinished; run it again first", pair.Primary.Name)
	}
	err = u.withAccount(ctx, match.Route.Candidates(name)[0], func(destination *mailstore.Account) error {
		if match.Route.Mount != "" {
			if err := destination.Mount(match.Root, match.Route.Mount); err != nil {
				return err
			}
		}
		if err := destination.Create(ctx, name); err != nil {
			return err
		} else if _, err := destination.SetSubscription(name, true); err != nil {
			return err
		}
		encoded, _ := destination.Encode(name) // Create has encoded it.
		result, _, err := transfer.Batch{Messages: messages, Announce: func([]transfer.Digest) error { return nil }}.Copy(&transfer.Source{Conn: source.Conn}, destination.Conn, encoded)
		count = len(result.CopyOf())
		return err
	})
	return count, err
}
