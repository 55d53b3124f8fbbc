package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// PlaceUser gives a new user a route to the emptiest of some backends, or of all.
func (c *Cluster) PlaceUser(ctx context.Context, name string, among []string) error {
	key, err := console.ParseUser(name)
	if err := cmp.Or(c.RequireConsul(), err); err != nil {
		return err
	}
	table, err := c.LoadWholeTable(ctx)
	if err != nil {
		return err
	}
	inbox := table.Canonical(key.Name())
	moves, err := moved.In(ctx, c.Store.KV(), inbox)
	if err != nil {
		return err
	}
	storage := audit.StorageOf(table)
	if m := table.Lookup(inbox); m.Route != nil {
		if m.Route.Err != nil {
			return fmt.Errorf("the route %s is unavailable: %w", table.MatchedKey(inbox), m.Route.Err)
		}
		home, settled := m.Route.Candidates(inbox)[0], m.Root == inbox
		if record := findStaleRecord(storage, moves, home); !settled && record != nil && record.Root == inbox {
			if err := c.refuseCopy(ctx, table, home, inbox, record); err != nil {
				return err
			}
		} else if !settled {
			mailboxes, err := c.listMailboxes(ctx, table, home, inbox)
			if err != nil {
				return fmt.Errorf("cannot tell whether %s has mail on %s; if not, use route set: %w", inbox, home.Name, err)
			}
			settled = countMessages(mailboxes) > 0
		}
		if settled {
			c.Say("%s already lives on %s. Nothing was changed.", inbox, home.Name)
			return nil
		}
	}
	loads, err := c.candidates(ctx, table, among)
	if err != nil {
		return err
	}
	b := loads.Place()
	if err := c.refuseCopy(ctx, table, b, inbox, findStaleRecord(storage, moves, b)); err != nil {
		return err
	}
	for _, m := range table.Beneath(inbox) { // A deleted user's routes may remain.
		if m.Route.Err == nil {
			if err := c.refuseCopy(ctx, table, m.Route.Candidates(inbox)[0], m.Root, nil); err != nil {
				return err
			}
		}
	}
	if err := c.Store.SetRoute(ctx, routing.Entry{Key: routing.KeyOf(inbox), Spec: &routing.Spec{Backends: []string{b.Name}}}); err != nil {
		return err
	}
	c.Say("%s now routes to %s.", inbox, b.Name)
	AbsorbExcessRoutes(ctx, c.Store, c.Log)
	return nil
}

// findStaleRecord returns the move that has left a stale copy in a user's tree on b, or nil.
func findStaleRecord(storage audit.Storage, moves []*moved.Move, b *routing.Backend) *moved.Move {
	for _, m := range moves {
		hasLeft := m.HasLeft(b.Name) || storage.Same(m.Source, b.Name)
		if newest := findNewestMove(moves, m.Root); hasLeft && newest != nil && !storage.Same(newest.Destination, b.Name) {
			return m
		}
	}
	return nil
}

// candidates returns the backends that can take a new user.
func (c *Cluster) candidates(ctx context.Context, table *routing.Table, among []string) (placement.Loads, error) {
	for _, name := range among {
		if table.Backend(name) == nil {
			return nil, fmt.Errorf("there is no backend %q", name)
		}
	}
	migrations, err := progress.All(ctx, c.Store.KV())
	if err != nil {
		return nil, err
	}
	loads := slices.DeleteFunc(placement.Count(ctx, c.Config, table), func(l *placement.Load) bool {
		b := l.Backend
		if b.Address == "" || b.Drain || b.Down {
			return true
		} else if len(among) > 0 {
			return !slices.Contains(among, b.Name)
		}
		isEmptying := progress.IsEmptying(migrations, b.Name)
		if isEmptying {
			c.Warn("%s is left out as the source of a migration; imapproxy migrate forget %[1]s ends that", b.Name)
		}
		return l.Replica || isEmptying
	})
	if len(loads) == 0 {
		return nil, errors.New("no backend can take a user: each is draining, down, a replica or being emptied")
	}
	for _, l := range loads {
		if l.Uncounted != nil {
			c.Warn("%s may be fuller than it seems: %v", l.Backend.Name, l.Uncounted)
		}
	}
	return loads, nil
}
