package move

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// ErrLongHold is the cause of the error for a move that has kept clients waiting for too long.
var ErrLongHold = errors.New("the hold took longer than --max-hold")

// switchOver holds the subtree, makes the final pass and switches the route.
func (m *mover) switchOver(ctx context.Context, job *Job, accounts Accounts, unfinished *journal.Move) error {
	// A proxy that has confirmed the hold then looks for the tombstone, even before it learns of the switch.
	for _, source := range job.Origin.Backends {
		if err := m.store.MarkSource(ctx, m.scope.Table.Backend(source)); err != nil {
			return explainUnswitched(err)
		}
	}
	m.report.printf("Holding %s on every proxy.", m.scope.Root)
	began := time.Now()
	hold, err := m.store.Hold(ctx, m.scope.Root, job.OtherDomains...)
	if err != nil {
		return explainUnswitched(err)
	}
	defer hold.Release(ctx)
	held, cancel := context.WithTimeoutCause(ctx, m.MaxHold, fmt.Errorf("%w %s", ErrLongHold, m.MaxHold))
	defer cancel()
	if err := runUntil(held, hold.Expired(), consul.ErrHoldExpired, func(ctx context.Context) error { return m.finish(ctx, job, accounts, hold) }); err != nil {
		return explainUnswitched(err)
	}
	description, results := accounts.Describe(), job.Syncer.Results()
	if err := m.store.AddShares(held, m.Backend, description.Grantees...); err != nil {
		return explainUnswitched(err)
	}
	if err := m.store.AddShares(held, shares.OutboxRecord, description.OutboxUsers...); err != nil {
		return explainUnswitched(err)
	}
	// With the record in the same transaction, any host can sweep after a crash.
	record := newRecord(job, description, job.Syncer.Switch())
	write, err := record.Op()
	if err != nil {
		return explainUnswitched(err)
	}
	hold.WriteWithSwitch(write, unfinished.DeleteOp())
	// Once begun, the switch is completed, so that its outcome is known.
	if err := m.switchRoute(context.WithoutCancel(ctx), hold, m.buildRoutes(description.Mounts, job.OtherDomains), record); err != nil {
		return err
	}
	job.Record, job.Syncer.Journal = record, (&journal.Sweep{KV: m.store.KV(), Record: record, Destination: m.Backend}).Save
	m.report.printf("Switched the route, after a hold of %s.", time.Since(began).Round(time.Millisecond))
	m.report.summarize(job, results)
	return nil
}

func explainUnswitched(err error) error {
	return fmt.Errorf("%w\nThe route is unchanged. Run the same command again to resume", err)
}

// finish waits until no proxy writes to the source, and then makes the copy exact.
func (m *mover) finish(ctx context.Context, job *Job, accounts Accounts, hold *consul.Hold) error {
	proxies, err := m.awaitProxies(ctx, hold)
	if err != nil {
		return err
	}
	m.report.printf("Proxies that have confirmed: %d. Copying what has changed, and verifying.", len(proxies))
	now, err := m.loadScope(ctx)
	if err != nil {
		return err
	}
	origin, err := now.findOrigin()
	if err != nil || !origin.Equal(job.Origin) || !now.hasSameServer(m.scope, job.Syncer.Source.Backend()) || !now.hasSameServer(m.scope, m.Backend) {
		return fmt.Errorf("the route of %s, or one of the two backends, was changed during the move", now.Root)
	}
	m.scope, job.Scope = now, now
	if err = m.checkPairs(); err == nil && now.isToStandby() {
		err = m.loadStandbyCopy(ctx, job, hold.ID())
	}
	if err == nil {
		err = runPass(ctx, accounts, mailsync.Final)
	}
	if err = cmp.Or(err, job.CheckLosses()); err != nil {
		return err
	}
	return m.protectDestination(ctx, hold.ID())
}

// awaitProxies starts the timeout anew after an election in Consul, during which no proxy can confirm.
func (m *mover) awaitProxies(ctx context.Context, hold *consul.Hold) ([]consul.Proxy, error) {
	for {
		retries := m.store.KV().ElectionRetries()
		waiting, cancel := context.WithTimeout(ctx, m.ConfirmTimeout)
		proxies, err := hold.Await(waiting)
		cancel()
		if err == nil || ctx.Err() != nil || m.store.KV().ElectionRetries() == retries {
			return proxies, err
		}
	}
}

// newRecord describes a finished move.
func newRecord(job *Job, d Description, checkpoints mailsync.Checkpoints) *moved.Move {
	record := &moved.Move{
		Root: job.Scope.Root, Source: job.Syncer.Source.Backend(), Destination: job.Backend, Switched: time.Now().UTC(),
		OtherDomains: job.OtherDomains, Mounts: d.SourceMounts, Mailboxes: map[string]moved.Mailbox{}, SourceOnly: job.listSourceOnlyData(),
	}
	record.Replicas = slices.DeleteFunc(slices.Clone(job.Origin.Backends), func(name string) bool { return name == record.Source })
	if pair := job.Scope.Match.Route.Pair; pair != nil && pair.Primary.Name == record.Source && !job.Scope.isToStandby() {
		record.Replicas = append(record.Replicas, pair.Standby.Name)
	}
	names := slices.Collect(maps.Keys(checkpoints))
	for _, deeper := range job.Scope.Table.Beneath(record.Root) {
		if !slices.ContainsFunc(names, deeper.Root.Contains) {
			record.Except = append(record.Except, deeper.Root.String())
		}
	}
	journal.UpdateRecord(record, checkpoints, true)
	return record
}

// buildRoutes returns what the switch writes: the mounts, the deepest first, and last the subtree's own route.
// The same routes in each of otherDomains precede them.
func (m *mover) buildRoutes(mounts map[namespace.Name]string, otherDomains []string) (entries []routing.Entry) {
	m.reportMounts(mounts)
	root := *m.scope.spec
	root.Mount = mounts[m.scope.Root]
	for _, domain := range append(slices.Clone(otherDomains), m.scope.Root.Domain()) {
		for _, at := range slices.Backward(namespace.ParentsFirst(mounts)) {
			if at != m.scope.Root {
				entries = append(entries, routing.Entry{Key: routing.KeyOf(at.InDomain(domain)), Spec: &routing.Spec{Backends: root.Backends, Mode: root.Mode, Mount: mounts[at]}})
			}
		}
		entries = append(entries, routing.Entry{Key: routing.KeyOf(m.scope.Root.InDomain(domain)), Spec: &root})
	}
	return entries
}

func (m *mover) reportMounts(mounts map[namespace.Name]string) {
	for _, at := range slices.Backward(namespace.ParentsFirst(mounts)) {
		m.report.Warnf("%s is stored on %s as %q, since that server takes no dot or control character in a name; a route of its own keeps its name for clients", at, m.Backend, mounts[at])
	}
}

func (m *mover) switchRoute(ctx context.Context, hold *consul.Hold, routes []routing.Entry, record *moved.Move) error {
	err := hold.Switch(ctx, routes...)
	if err == nil {
		return nil
	}
	// Consul may have committed it and failed to answer. Without the hold it no longer can.
	revokeErr := m.cluster.Store.Revoke(ctx, hold.ID())
	records, readErr := moved.In(ctx, m.cluster.Store.KV(), record.Root)
	switch {
	case slices.ContainsFunc(records, func(r *moved.Move) bool { return r.Root == record.Root && r.Switched.Equal(record.Switched) }):
		return nil
	case readErr == nil && revokeErr == nil:
		return explainUnswitched(err)
	}
	return fmt.Errorf("%w\nThe route may or may not be switched. Run the same command again, which is right either way", err)
}

// forgetStaleCopies takes the subtree out of the records of moves away from the backend that now serves it.
func (m *mover) forgetStaleCopies(ctx context.Context) error {
	for _, earlier := range m.records {
		var err error
		switch {
		case earlier.Source != m.Backend || !earlier.Covers(m.scope.Root):
		case earlier.Root == m.scope.Root:
			err = m.forgetRecord(ctx, earlier)
		default:
			earlier.Except = append(earlier.Except, m.scope.Root.String())
			err = moved.Record(ctx, m.store.KV(), earlier)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// forgetRecord deletes the record of a move, except for the subtrees that have not come back.
func (m *mover) forgetRecord(ctx context.Context, earlier *moved.Move) error {
	for _, deeper := range m.scope.Table.Beneath(m.scope.Root) {
		if earlier.Covers(deeper.Root) && !m.scope.LeadsToDestination(deeper.Root) && len(earlier.Mounts) == 0 {
			part := *earlier
			part.Root = deeper.Root
			if err := moved.Record(ctx, m.store.KV(), &part); err != nil {
				return err
			}
		}
	}
	return moved.Forget(ctx, m.store.KV(), earlier)
}
