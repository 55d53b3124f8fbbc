package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// checkFormerOwners refuses a change that leads to the stale copy of a deleted
// user's mail. Whoever has that name next could read it.
func (c *Cluster) checkFormerOwners(ctx context.Context, ch *change) error {
	var tree namespace.Name
	if len(ch.keys) == 1 {
		tree = ch.before.Canonical(ch.keys[0].Name())
	}
	moves, err := moved.In(ctx, c.Store.KV(), tree)
	if err != nil || len(moves) == 0 {
		return err
	}
	movesByTree, changedByTree := map[namespace.Name][]*moved.Move{}, map[namespace.Name][]namespace.Name{}
	for _, m := range moves {
		movesByTree[m.Root.Root()] = append(movesByTree[m.Root.Root()], m)
	}
	for _, key := range ch.keys {
		if name := ch.before.Canonical(key.Name()); !name.IsZero() {
			changedByTree[name.Root()] = append(changedByTree[name.Root()], name)
		}
	}
	storage := audit.StorageOf(ch.before, ch.after)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(audit.DefaultParallel)
	for _, m := range moves {
		for _, name := range append([]namespace.Name{m.Root}, changedByTree[m.Root.Root()]...) {
			if m.Root.Owner() == "" || !m.Covers(name) || ctx.Err() != nil {
				continue
			}
			old := ch.before.Lookup(name)
			exposed := findStaleBackend(storage, m, ch.after.Lookup(name).Route)
			if exposed == nil || findStaleBackend(storage, m, old.Route) != nil {
				continue
			}
			newest := findNewestMove(movesByTree[m.Root.Root()], name)
			if storage.Same(newest.Destination, exposed.Name) {
				continue
			}
			group.Go(func() error {
				isRouted := !old.Root.IsZero() || storage.Leads(old.Route, newest.Destination)
				if isRouted && !c.isMovedMailDeleted(ctx, ch.before, newest) {
					return nil
				}
				return c.refuseCopy(ctx, ch.before, exposed, m.Root, m)
			})
			break
		}
	}
	return group.Wait()
}

// findStaleBackend returns the backend of route, which may be nil, on which m has left a copy, or nil.
func findStaleBackend(storage audit.Storage, m *moved.Move, route *routing.Route) *routing.Backend {
	if route != nil {
		for _, b := range route.Backends {
			if m.HasLeft(b.Name) || storage.Same(b.Name, m.Source) {
				return b
			}
		}
	}
	return nil
}

// findNewestMove returns the first of moves that covers name, or nil.
func findNewestMove(moves []*moved.Move, name namespace.Name) *moved.Move {
	if i := slices.IndexFunc(moves, func(m *moved.Move) bool { return m.Covers(name) }); i >= 0 {
		return moves[i]
	}
	return nil
}

// isMovedMailDeleted reports whether m's destination answers, and has none of the mailboxes that m copied.
func (c *Cluster) isMovedMailDeleted(ctx context.Context, table *routing.Table, m *moved.Move) bool {
	destination := table.Backend(m.Destination)
	if destination == nil {
		return false
	}
	mailboxes, err := c.listMailboxes(ctx, table, destination, m.Root)
	return err == nil && !slices.ContainsFunc(mailboxes, func(mailbox audit.Mailbox) bool {
		record, copied := m.Mailboxes[mailbox.Name.String()]
		return copied && (record.CopyValidity == mailbox.UIDValidity || record.CopyValidity == 0 && mailbox.Messages != 0)
	})
}

// refuseCopy fails if b has messages at or below root. It also fails if b cannot
// be asked and record, which may be nil, is that of a move which left some there.
func (c *Cluster) refuseCopy(ctx context.Context, table *routing.Table, b *routing.Backend, root namespace.Name, record *moved.Move) error {
	subject := fmt.Sprintf("a copy of %s", root)
	if record != nil {
		subject = fmt.Sprintf("a stale copy of %s, left by its move to %s", root, record.Destination)
	}
	mailboxes, err := c.listMailboxes(ctx, table, b, root)
	switch messages := countMessages(mailboxes); {
	case messages > 0:
		return fmt.Errorf("nothing was changed: %s has %s (%s), which a new owner of that name could read; delete that mail on %s first", b.Name, subject, console.FormatCount(messages, "message"), b.Name)
	case err != nil && record != nil:
		return fmt.Errorf("nothing was changed: %s may have %s, which a new owner of that name could read, and cannot be asked: %w", b.Name, subject, err)
	}
	return nil
}

// countMessages counts a mailbox that may not be read as one message.
func countMessages(mailboxes []audit.Mailbox) (total int) {
	for _, m := range mailboxes {
		total += int(max(m.Messages, -m.Messages))
	}
	return total
}

// listMailboxes returns the mailboxes that b has at and below root, which must be in a user's tree.
func (c *Cluster) listMailboxes(ctx context.Context, table *routing.Table, b *routing.Backend, root namespace.Name) ([]audit.Mailbox, error) {
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	site := master.NewSite(c.Config, table.Settings(), b)
	defer site.Close()
	in := &audit.Inspector{Site: site, Settings: table.Settings(), Pick: func(p *audit.Place) bool { return root.Contains(p.Name) }}
	if in.Users(ctx, []string{site.LoginName(root.Owner())}); len(in.Refused) > 0 {
		// That is a user without an account, unless it refuses the master altogether.
		s, err := site.Open(ctx, "")
		if err != nil {
			return nil, fmt.Errorf("it refused the master login for that user; with a control entry it could be asked: %w", err)
		}
		s.Close()
	}
	return in.Picked, cmp.Or(errors.Join(in.Failures...), ctx.Err())
}
