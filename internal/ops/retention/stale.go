package retention

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A staleCopy is what a move has left on its source.
type staleCopy struct {
	record *moved.Move
	mailstore.Usage
}

// selectExpiredCopies returns the stale copies that a covers, and that are at least retention old.
func selectExpiredCopies(a *audit.Audit, backendName string, retention time.Duration) (copies []staleCopy) {
	for _, record := range slices.Backward(a.Moves) {
		_, isListed := slices.BinarySearch(a.Users, record.Root.Owner())
		if a.Covers(record.Root) && (a.Users == nil || isListed) && (backendName == "" || record.HasLeft(backendName)) &&
			record.Purged.IsZero() && time.Since(record.Switched) >= retention &&
			a.Table.Backend(record.Source) != nil && a.Table.GetCopyRole(record.Root, record.Source) == routing.CopyStale {
			copies = append(copies, staleCopy{record: record})
		}
	}
	return copies
}

// purgeCopies purges copies or, with isDryRun, checks and measures them. It returns the size of each that it has
// purged in whole or in part, and an error for each that it has kept in whole or in part.
func purgeCopies(ctx context.Context, c *console.Console, o PurgeOptions, copies []staleCopy, isDryRun bool) (purged []staleCopy, failures []error) {
	if len(copies) == 0 {
		return nil, nil
	}
	table, err := c.LoadWholeTable(ctx)
	if err != nil {
		return nil, []error{err}
	}
	cluster, guard := imapenv.NewCluster(c.Config, c.Store), newRouteGuard(table)
	defer cluster.Close()
	byTree := map[namespace.Name][]*moved.Move{} // Reservations in one tree exclude each other.
	for _, stale := range copies {
		byTree[stale.record.Root.Root()] = append(byTree[stale.record.Root.Root()], stale.record)
	}
	var (
		group errgroup.Group
		mu    sync.Mutex
	)
	group.SetLimit(o.Parallel)
	for tree, records := range byTree {
		options := move.Options{Config: c.Path, DryRun: isDryRun, AcceptLoss: o.AcceptLoss, Out: c.Out, Log: c.Log}
		if tree.Owner() == "" {
			options.SourceUser, options.DestinationUser = o.SourceUser, o.DestinationUser
		}
		group.Go(func() error {
			for _, record := range records {
				if ctx.Err() != nil {
					break
				}
				usage, err := mailstore.Usage{}, guard.checkUnused(record)
				if err == nil {
					usage, err = cluster.Purge(ctx, record, options)
				}
				mu.Lock()
				if usage.Mailboxes > 0 || usage.Messages > 0 {
					purged = append(purged, staleCopy{record, usage})
				}
				if err != nil {
					failures = append(failures, fmt.Errorf("the stale copy of %s on %s is kept: %w", record.Root, record.Source, err))
				}
				mu.Unlock()
			}
			return nil
		})
	}
	_ = group.Wait() // Every error is in failures.
	slices.SortStableFunc(purged, func(a, b staleCopy) int {
		return strings.Compare(a.record.Root.Root().Key(), b.record.Root.Root().Key())
	})
	return purged, failures
}

// A routeGuard has the checks that need the routes of other trees, which [move.Cluster.Purge] does not load.
type routeGuard struct {
	table   *routing.Table
	storage audit.Storage
	mounts  map[routing.Key]*routing.Route
}

func newRouteGuard(table *routing.Table) routeGuard {
	guard := routeGuard{table, audit.StorageOf(table), map[routing.Key]*routing.Route{}}
	for key, route := range table.All() {
		if route.Spec.Mount != "" {
			guard.mounts[key] = route
		}
	}
	return guard
}

// checkUnused fails if some route says that the source shares the live storage, or may mount a part of the copy.
func (g routeGuard) checkUnused(record *moved.Move) error {
	if g.storage.Leads(g.table.Lookup(record.Root).Route, record.Source) {
		return fmt.Errorf("%s serves the same storage as the live copy", record.Source)
	}
	// A mount is in the backend's own syntax, so any that contains the owner or the top-level shared name counts.
	word, _ := namespace.SplitUser(record.Root.Owner())
	if levels := record.Root.Below(record.Root.Root()); word == "" && len(levels) > 0 {
		word = levels[0]
	}
	for key, route := range g.mounts {
		isOnSource := slices.ContainsFunc(route.Spec.Names(), func(name string) bool { return record.HasLeft(name) || g.storage.Same(name, record.Source) })
		isOwnRoute := record.Root.Owner() != "" && key.Name().Root() == record.Root.Root()
		if isOnSource && !isOwnRoute && strings.Contains(strings.ToLower(strings.ReplaceAll(route.Spec.Mount, "^", ".")), strings.ToLower(word)) {
			return fmt.Errorf("the route %s mounts %q there", key, route.Spec.Mount)
		}
	}
	return nil
}
