package tree

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// accept keeps the rows that were asked for and whose names route to the backend that sent them.
func (l *lister) accept(list *backendList) {
	scopes := make([]namespace.Scope, 0, len(list.parts))
	for _, p := range list.parts {
		if scopes = append(scopes, p.scope.Subtree()); p.match.Route != nil {
			l.account.Mailboxes.PinReplica(p.match, p.scope.Root, list.backend)
		}
	}
	asked := listing.NewRegion(scopes, l.account.View().Viewer())
	var (
		routes       = routeCursor{table: l.table, innerByRoot: map[namespace.Name][]routing.Match{}}
		someReferred bool
		covered      namespace.Name // the last route's root that was asked for with all below it
	)
	rows := slices.DeleteFunc(list.rows, func(row listing.Row) bool {
		m := routes.lookup(row.Name)
		if m.Route == nil || !access.RoutesTo(m.Route, list.backend.Name) {
			return true
		}
		if root := routes.root; root == covered || asked.Covers(namespace.Scope{Root: root}) {
			covered = root
		} else if !asked.Contains(row.Name) {
			return true
		}
		someReferred = someReferred || m.Route.Mode == routing.ModeRefer
		return !m.Route.Replicated && len(m.Route.Backends) > 1 && !l.prefers(list.backend, m, row.Name)
	})
	listed := asked
	if !slices.Equal(list.scopes, scopes) {
		listed = listing.NewRegion(list.scopes, l.account.View().Viewer())
	}
	l.applyChildFlags(list, listed, rows)
	l.putCache(list, listed, rows)
	if list.returns != nil {
		l.Returns[list.backend] = list.returns
	}
	for _, p := range list.parts {
		if p.optional == 0 && slices.ContainsFunc(rows, func(row listing.Row) bool { return row.Selectable() && p.scope.Root.Contains(row.Name) }) {
			l.account.Mailboxes.RecordReached(list.backend, p.scope.Root)
		}
	}
	for _, name := range list.orphans {
		if orphan := (Orphan{list.backend, name}); !slices.Contains(l.Orphans, orphan) {
			l.Orphans = append(l.Orphans, orphan)
		}
	}
	l.add(rows, someReferred)
}

// prefers reports whether b is the replica whose word counts for a mailbox.
func (l *lister) prefers(b *routing.Backend, m routing.Match, name namespace.Name) bool {
	for _, candidate := range l.account.Mailboxes.Candidates(m, name, access.Read) {
		if !l.down[candidate] && candidate.Address != "" {
			return candidate == b
		}
	}
	return false
}

// add takes in rows, which all have a route, less those of other domains and those that are for RLIST alone.
func (l *lister) add(rows []listing.Row, someReferred bool) {
	subject := l.account.Env().Subject()
	var (
		root       namespace.Name
		isIsolated bool
	)
	rows = slices.DeleteFunc(rows, func(row listing.Row) bool {
		if !root.Contains(row.Name) {
			root, isIsolated = row.Name.Root(), subject.IsIsolatedFrom(row.Name)
		}
		return isIsolated
	})
	if someReferred && !l.Remote {
		rows = slices.DeleteFunc(rows, func(row listing.Row) bool {
			return access.Decide(subject, row.Name, l.table.Lookup(row.Name).Route, access.Read).Referral == access.RequiredReferral
		})
	}
	l.Rows = append(l.Rows, rows...)
}
