package capacity

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/migrate"
	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
)

// Rebalance prints the moves that balance the named backends, or all, and makes them as one migration from each source.
func Rebalance(ctx context.Context, c *console.Console, names []string, options migrate.Options) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	table, err := c.LoadWholeTable(ctx)
	if err != nil {
		return err
	}
	loads, err := selectBackends(ctx, c, table, names)
	if err != nil {
		return err
	}
	usages := measureBackends(ctx, c.Config, table, loads)
	var nodes []*node
	for i, u := range usages {
		b := loads[i].Backend
		if u.err != nil {
			return fmt.Errorf("measure backend %s: %w", b.Name, u.err)
		}
		n := &node{name: b.Name, weight: loads[i].Weight(), bytes: u.activeBytes}
		for user, bytes := range u.byUser { // A subtree that is routed apart from its INBOX stays where it was put.
			if route := table.Lookup(namespace.Inbox(user)).Route; bytes > 0 && route != nil && slices.Equal(route.Spec.Names(), []string{b.Name}) {
				n.users = append(n.users, userSize{user, bytes})
			}
		}
		nodes = append(nodes, n)
	}
	moves := planMoves(nodes)
	if err := printPlan(c, nodes, usages, moves); err != nil || len(moves) == 0 {
		return err
	} else if options.Move.DryRun {
		c.Say("Would move %s. Nothing was changed.", console.FormatCount(len(moves), "user"))
		return nil
	}
	var failures []error
	for _, n := range nodes {
		options.From, options.Destinations = n.name, map[string]string{}
		for _, m := range moves {
			if m.from == n.name {
				options.Destinations[m.user] = m.to
			}
		}
		if options.To = slices.Compact(slices.Sorted(maps.Values(options.Destinations))); len(options.To) > 0 && ctx.Err() == nil {
			failures = append(failures, migrate.Run(ctx, &options))
		}
	}
	c.Say("The stale copies use their space until imapproxy purge deletes them.")
	return errors.Join(append(failures, context.Cause(ctx))...)
}

// selectBackends returns the named backends or, without names, all that can take users.
func selectBackends(ctx context.Context, c *console.Console, table *routing.Table, names []string) (placement.Loads, error) {
	for _, name := range names {
		if b := table.Backend(name); b == nil || b.Address == "" {
			return nil, fmt.Errorf("there is no backend %q with an address", name)
		} else if b.Drain {
			return nil, fmt.Errorf("%s is draining; undrain it, or leave it out", name)
		}
	}
	migrations, err := progress.All(ctx, c.Store.KV())
	if err != nil {
		return nil, err
	}
	loads := slices.DeleteFunc(placement.Routed(table), func(l *placement.Load) bool {
		if len(names) > 0 {
			return !slices.Contains(names, l.Backend.Name)
		}
		return l.Backend.Address == "" || l.Backend.Drain || l.Replica || progress.IsEmptying(migrations, l.Backend.Name)
	})
	if len(loads) < 2 {
		return nil, errors.New("rebalance needs two backends that are not draining, a replica or being emptied")
	}
	storage := audit.StorageOf(table)
	for i, l := range loads {
		for _, other := range loads[:i] {
			if storage.Same(l.Backend.Name, other.Backend.Name) {
				return nil, fmt.Errorf("%s and %s serve the same storage; name the backends to balance, without them", other.Backend.Name, l.Backend.Name)
			}
		}
	}
	return loads, nil
}

func printPlan(c *console.Console, nodes []*node, before []usage, moves []plannedMove) error {
	w := c.NewColumns()
	fmt.Fprintln(w, "BACKEND\tWEIGHT\tBEFORE\tAFTER")
	for i, n := range nodes {
		fmt.Fprintf(w, "%s\t%.0f\t%s\t%s\n", n.name, n.weight, console.FormatBytes(before[i].activeBytes), console.FormatBytes(n.bytes))
	}
	if len(moves) == 0 {
		fmt.Fprintln(w, "No move is needed.")
		return w.Flush()
	}
	fmt.Fprintln(w, "\nUSER\tFROM\tTO\tSIZE")
	for _, m := range moves {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", m.user, m.from, m.to, console.FormatBytes(m.bytes))
	}
	return w.Flush()
}
