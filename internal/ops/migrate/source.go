package migrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// routesPerAudit bounds the users whom one audit has in memory. More are audited some buckets at a time.
const routesPerAudit = 50_000

// leftBehind is all that still depends on the source.
type leftBehind struct {
	*migration
	// routes are the first of those that name it.
	routes      []dependency
	routeCount  int
	unreachable []audit.Unreachable
	mailboxes   int
	failures    []string
	// everyone is set if all the source's users were looked at.
	everyone bool
	// shared has the shared mailboxes that were found out of reach.
	// Any user may be the one to see them. sawShared is set if somebody could look.
	shared    map[namespace.Name]bool
	sawShared bool
	swept     int
	// sourceOnly has the kinds of data that accepted losses have left there, by subtree.
	sourceOnly map[namespace.Name][]string
	// remaining counts the users and subtrees that the table still puts there.
	remaining int
	// primaries are the backends whose standby it is.
	primaries []string
	// isDomainRouted is set if Domain as a whole is still routed there.
	isDomainRouted bool
}

// A dependency is a route that leads to the source, or to another backend with the same mail.
type dependency struct {
	key     routing.Key
	through string
}

// auditSource looks for mail that no client can reach. It sweeps what has arrived since its user's move.
func (m *migration) auditSource(ctx context.Context) (*leftBehind, error) {
	m.bar.Printf("Auditing %s.", m.From)
	table, err := move.LoadTable(ctx, m.cluster.Store)
	if err == nil && table.Backend(m.From) == nil {
		err = fmt.Errorf("%s is no longer a backend, and was not audited", m.From)
	}
	if err != nil {
		return nil, err
	}
	remaining, err := m.findNames(ctx, table, placement.Routed(table).Of(m.From).Fallback)
	if err != nil {
		return nil, err
	}
	left, storage := &leftBehind{migration: m, remaining: len(remaining), shared: map[namespace.Name]bool{}, sourceOnly: map[namespace.Name][]string{}}, audit.StorageOf(table)
	for key, route := range table.All() {
		names := route.Spec.Names()
		at := slices.Index(names, m.From)
		if at < 0 {
			at = slices.IndexFunc(names, func(name string) bool { return storage.Same(name, m.From) })
		}
		if at < 0 {
			continue
		}
		if left.routeCount++; left.routeCount <= maxListed {
			left.routes = append(left.routes, dependency{key, names[at]})
		}
	}
	if m.Domain != "" && m.users == nil {
		left.isDomainRouted = m.holds(table.Lookup(table.Canonical(namespace.Shared(m.Domain))).Route)
	}
	for _, pair := range table.Pairs() {
		if pair.Standby.Name == m.From {
			left.primaries = append(left.primaries, pair.Primary.Name)
		}
	}
	step := max(routing.Buckets/(1+table.Len()/routesPerAudit), 1)
	for first := 0; first < routing.Buckets; first += step {
		if err := left.auditBuckets(ctx, table, first, min(first+step, routing.Buckets)); err != nil {
			return nil, fmt.Errorf("the audit of %s: %w", m.From, err)
		}
	}
	return left, nil
}

func isShared(name namespace.Name) bool { return name.Owner() == "" }

func (l *leftBehind) auditBuckets(ctx context.Context, table *routing.Table, first, end int) error {
	report, err := l.audit(ctx, table, first, end, func(namespace.Name) bool { return true })
	if err != nil {
		return err
	}
	l.failures, l.everyone = append(l.failures, report.Backends[0].Failures...), report.Backends[0].UsersFrom == audit.FromControl
	l.sawShared = l.sawShared || !report.Backends[0].NoLogin
	swept := l.sweep(ctx, report.Unreachable)
	wasSwept := func(name namespace.Name) bool {
		for ok := true; ok; name, ok = name.Parent() {
			if swept[name] {
				return true
			}
		}
		return false
	}
	found := slices.DeleteFunc(report.Unreachable, func(u audit.Unreachable) bool { return wasSwept(u.Mailbox) })
	if l.swept += len(swept); len(swept) > 0 {
		if report, err = l.audit(ctx, table, first, end, wasSwept); err != nil {
			return err
		}
		found, l.failures = append(found, report.Unreachable...), append(l.failures, report.Backends[0].Failures...)
	}
	found = slices.DeleteFunc(found, func(u audit.Unreachable) (again bool) {
		if isShared(u.Mailbox) {
			again, l.shared[u.Mailbox] = l.shared[u.Mailbox], true
		}
		return again
	})
	l.mailboxes, l.unreachable = l.mailboxes+len(found), append(l.unreachable, found[:min(len(found), maxListed-len(l.unreachable))]...)
	return nil
}

// sweep sweeps after each move that has left some of these mailboxes. It returns the subtrees for which that succeeded.
func (l *leftBehind) sweep(ctx context.Context, found []audit.Unreachable) map[namespace.Name]bool {
	tried, swept := map[namespace.Name]bool{}, map[namespace.Name]bool{}
	for _, u := range found {
		if u.Move == nil || tried[u.Move.Root] {
			continue
		}
		tried[u.Move.Root] = true
		if row, err := l.moveWithRetries(ctx, item{name: u.Move.Root, destination: u.Move.Destination, sweepOnly: true}); err == nil {
			swept[u.Move.Root] = true
		} else {
			l.bar.Printf("could not sweep %s: %s", row.Name, row.Error)
		}
	}
	return swept
}

// audit looks at the mailboxes that isSelected accepts: those of the users in some buckets, and the shared ones.
func (l *leftBehind) audit(ctx context.Context, table *routing.Table, first, end int, isSelected func(namespace.Name) bool) (*audit.Report, error) {
	moves, err := moved.InBuckets(ctx, l.cluster.Store.KV(), first, end)
	if err != nil {
		return nil, err
	}
	if shared := routing.KeyOf(namespace.Shared("")).Bucket(); shared < first || shared >= end { // It has those of every domain.
		more, err := moved.InBuckets(ctx, l.cluster.Store.KV(), shared, shared+1)
		if err != nil {
			return nil, err
		}
		moves = append(moves, slices.DeleteFunc(more, func(m *moved.Move) bool { return !isShared(m.Root) })...)
	}
	load, err := l.worker.ReadLoad(ctx) // Every worker audits.
	if err != nil {
		return nil, err
	}
	// A shared mailbox may be shown to any one user, so all must then log in.
	trees, everyUser := map[namespace.Name]bool{}, slices.ContainsFunc(moves, func(m *moved.Move) bool { return isShared(m.Root) && isSelected(m.Root) })
	for _, m := range moves {
		trees[m.Root.Root()] = trees[m.Root.Root()] || isSelected(m.Root)
		if m.HasLeft(l.From) && len(m.SourceOnly) > 0 {
			l.sourceOnly[m.Root] = m.SourceOnly
		}
	}
	report, err := l.cluster.Audit(ctx, &audit.Audit{
		Table: table, Moves: moves, Users: l.users, Passwords: l.Move.Passwords, Backends: []*routing.Backend{table.Backend(l.From)}, Parallel: load.Divide(l.Parallel),
		Only: func(name namespace.Name) bool {
			if !l.isInDomain(table, name) {
				return false
			} else if isShared(name) {
				return l.users == nil && isSelected(name)
			}
			bucket := routing.KeyOf(name).Bucket()
			return first <= bucket && bucket < end && (isSelected(name) || trees[name] || everyUser)
		},
		Progress: func(done, total int) {
			l.bar.Show(float64(done)/float64(total), fmt.Sprintf("%d of %d accounts audited", done, total))
		},
	})
	if err == nil {
		report.Unreachable = slices.DeleteFunc(report.Unreachable, func(u audit.Unreachable) bool { return !isSelected(u.Mailbox) })
	}
	return report, err
}

// print says whether the source can be switched off. It returns an error if mail there may be out of reach.
func (l *leftBehind) print(out io.Writer) error {
	say := func(format string, args ...any) { fmt.Fprintf(out, format+"\n", args...) }
	if l.swept > 0 {
		say("Mail had arrived on %s for %d users since their move, and was swept. Deliver through the proxy before you switch %[1]s off.", l.From, l.swept)
	}
	if (l.Domain != "" || l.Destinations != nil) && l.mailboxes+len(l.failures) == 0 { // The source is meant to stay in use.
		if l.isDomainRouted && l.remaining == 0 {
			say("New users of %s still go to %s. To change that, run: %s", l.Domain, l.From, shell.Imapproxy(l.Move.Config, "route", "set", "domain/"+l.Domain, l.To[0]))
		}
		return nil
	}
	var reasons []string
	if l.remaining > 0 {
		reasons = append(reasons, fmt.Sprintf("users and subtrees that have not moved: %d", l.remaining))
	}
	for _, primary := range l.primaries {
		reasons = append(reasons, "it is the standby of "+primary)
	}
	for _, route := range l.routes {
		reason := fmt.Sprintf("the route %s leads there", route.key)
		switch {
		case route.through != l.From:
			reason = fmt.Sprintf("the route %s leads to %s, which serves the same mail", route.key, route.through)
		case !route.key.Name().IsZero():
		case l.remaining > 0:
			reason += "; leave it so until all its users have moved"
		default:
			reason += "; once its users have all moved, run: " + shell.Imapproxy(l.Move.Config, "route", "set", route.key.String(), l.To[0])
		}
		reasons = append(reasons, reason)
	}
	if more := l.routeCount - len(l.routes); more > 0 {
		reasons = append(reasons, fmt.Sprintf("so do %d more routes", more))
	}
	for _, u := range l.unreachable {
		reasons = append(reasons, fmt.Sprintf("no client can reach the mail in %s: %s", u.Name, u.Reason))
	}
	if more := l.mailboxes - len(l.unreachable); more > 0 {
		reasons = append(reasons, fmt.Sprintf("nor that in %d more mailboxes, which imapproxy audit lists", more))
	}
	for i, root := range namespace.ParentsFirst(l.sourceOnly) {
		if i == maxListed {
			reasons = append(reasons, fmt.Sprintf("as is data of %d more users and subtrees", len(l.sourceOnly)-i))
			break
		}
		reasons = append(reasons, fmt.Sprintf("data of %s is only there, after an accepted loss: %s", root, strings.Join(l.sourceOnly[root], ",")))
	}
	for _, failure := range slices.Compact(l.failures) {
		reasons = append(reasons, "it could not be audited in full: "+failure)
	}
	if !l.everyone && len(l.failures) == 0 {
		reasons = append(reasons, "it may hold users who were not looked at; a migration without --users, from a backend with control, looks at all")
	}
	if l.everyone && !l.sawShared {
		reasons = append(reasons, "its shared mailboxes were not looked at, since no user could be logged in to see them")
	}
	if reasons == nil {
		say("%s can be switched off: no route leads there, and all its mail has been copied. First run: %s", l.From, shell.Imapproxy(l.Move.Config, "backend", "delete", l.From))
		return nil
	}
	say("%s cannot be switched off yet:\n  %s", l.From, strings.Join(reasons, "\n  "))
	if l.mailboxes+len(l.failures) > 0 {
		return errors.New("mail on " + l.From + " is out of reach, or could not be looked at")
	}
	return nil
}
