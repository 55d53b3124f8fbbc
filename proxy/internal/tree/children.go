package tree

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// applyChildFlags deals with the rows whose children were not listed. It sets
// HasUnlistedChildren where the backend's flag holds, and adds the other names to l.unresolved.
func (l *lister) applyChildFlags(list *backendList, listed listing.Region, rows []listing.Row) {
	isSelection := list.content.Has(listing.SelectedMailboxes)
	if !isSelection && l.Content.Has(listing.SelectedMailboxes) {
		// This backend has listed all its mailboxes, but those of the routes below may not have.
		for _, row := range rows {
			if (row.Subscription || row.SpecialUse() != nil) && len(l.table.Beneath(row.Name)) > 0 {
				childRoot, _ := l.findChildRoot(row.Name)
				l.unresolved[childRoot] = true
			}
		}
	}
	if !isSelection && !slices.ContainsFunc(list.scopes, func(s namespace.Scope) bool { return s.Levels > 0 }) {
		return
	}
	// A name that is only a parent need not match a pattern without a wildcard (RFC 3501 6.3.8).
	missing := map[namespace.Name]bool{}
	for _, scope := range list.scopes {
		if scope.Levels == 1 {
			missing[scope.Root] = true
		}
	}
	for i, row := range rows {
		if !row.Subscription && (isSelection || listed.Contains(row.Name) && !listed.ContainsChildren(row.Name)) {
			delete(missing, row.Name)
			l.applyChildFlag(list, listed, &rows[i])
		}
	}
	for name := range missing {
		if !listed.ContainsChildren(name) {
			l.unresolved[name], l.missing[name] = true, true
		}
	}
}

func (l *lister) applyChildFlag(list *backendList, listed listing.Region, row *listing.Row) {
	isSelection, name := list.content.Has(listing.SelectedMailboxes), row.Name
	childRoot, ok := l.findChildRoot(name)
	if !isSelection && listed.ContainsChildren(childRoot) {
		return
	}
	backendRoot, _ := list.names.View().FindChildRoot(name)
	switch {
	case !ok || backendRoot != childRoot || list.names.HasMounts(l.table, name.Root()):
	case row.Has(`\HasNoChildren`) || row.Has(`\Noinferiors`):
		// Only a selection has not looked at the routes below.
		if !isSelection || !l.hasRoutesBelow(name, childRoot) {
			return
		}
	case row.Has(`\HasChildren`) && !l.mayHaveHiddenChildren(list, *row, childRoot):
		row.HasUnlistedChildren = true
		return
	}
	l.unresolved[childRoot] = true
}

// findChildRoot returns the name whose children the client is shown below name.
// If they are not those of one name, or name's own are shown elsewhere, it returns name and false.
func (l *lister) findChildRoot(name namespace.Name) (namespace.Name, bool) {
	if childRoot, ok := l.account.View().FindChildRoot(name); ok && (name.IsRoot() || childRoot == name) {
		return childRoot, true
	}
	return name, false
}

// mayHaveHiddenChildren reports whether the children of one of list's rows may all be such as the client is not shown.
func (l *lister) mayHaveHiddenChildren(list *backendList, row listing.Row, childRoot namespace.Name) bool {
	switch {
	case l.hasRoutesBelow(row.Name, childRoot): // stale copies
	case childRoot.IsRoot() && list.backend.WasSource: // tombstones
	case !findAddressLevel(row.Name).IsZero(): // aliases
	case !row.Selectable() && !l.isOwn(row.Name): // The row may only say that another user exists.
	default:
		// In a selection, Cyrus counts the children that their owner has not shared.
		return list.content.Has(listing.SelectedMailboxes) && l.account.Env().Classify(row.Name).Owner == access.OtherUser
	}
	return true
}

// hasRoutesBelow reports whether something below childRoot has another route than name.
func (l *lister) hasRoutesBelow(name, childRoot namespace.Name) bool {
	return childRoot != name && l.table.Lookup(childRoot).Root == childRoot || len(l.table.Beneath(childRoot)) > 0
}

// resolveChildren lists what is below the names in l.unresolved, on the backends of asked:
// first one level, and then whole subtrees for what that leaves unresolved.
func (l *lister) resolveChildren(asked []part) error {
	backends := map[*routing.Backend]bool{}
	for _, p := range asked {
		backends[p.candidates[0]] = true
	}
	l.Content, l.GetReturnOptions = listing.Mailboxes, nil
	for _, levels := range []int{2, 0} {
		var parts []part
		for _, name := range l.takeUnresolved() {
			scope := namespace.Scope{Root: name, Levels: levels}
			if l.missing[name] && l.isOwn(name) {
				scope.Levels = 0 // The pattern then also matches an orphan, whose name starts with the old one.
			}
			parts = append(parts, l.divide(scope, everything)...)
		}
		// The gap of a backend that is down has been recorded.
		if err := l.run(slices.DeleteFunc(parts, func(p part) bool {
			return !backends[p.candidates[0]] || !slices.ContainsFunc(p.candidates, func(b *routing.Backend) bool { return !l.down[b] })
		})); err != nil {
			return err
		}
	}
	return nil
}

// takeUnresolved empties l.unresolved, and returns those of its names below which l.Rows shows no mailbox.
func (l *lister) takeUnresolved() []namespace.Name {
	if len(l.unresolved) == 0 {
		return nil
	}
	defer clear(l.unresolved)
	for _, row := range l.Rows {
		if !row.Selectable() && !row.HasUnlistedChildren {
			continue
		}
		for name, ok := row.Name.Parent(); ok; name, ok = name.Parent() {
			if !l.unresolved[name] {
				continue
			}
			if childRoot, _ := l.account.View().FindChildRoot(name); childRoot == name {
				delete(l.unresolved, name)
			}
		}
	}
	return namespace.ParentsFirst(l.unresolved)
}
