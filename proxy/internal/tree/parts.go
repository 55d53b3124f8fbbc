package tree

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// A part is the piece of a scope that lies in one route. Any one of its
// candidates can list it.
type part struct {
	scope      namespace.Scope
	match      routing.Match // zero where the scope spans users
	candidates []*routing.Backend
	// optional is set if the pattern only sweeps over the part, and does not name
	// it. It is the kind of mailbox that the part holds.
	optional shares.Finding
	// isExact is set if the pattern matches about all of scope.
	isExact bool
}

// A Part is a piece of the tree that lies on one backend.
type Part struct {
	Backend *routing.Backend
	part
}

// Divide returns the parts that [List] would ask for, given some patterns and some whole scopes.
func Divide(a *account.Account, patterns []string, scopes []namespace.Scope) (divided []Part) {
	l := newLister(a, Options{})
	parts := l.dividePatterns(patterns, false)
	for _, scope := range scopes {
		parts = append(parts, l.divide(scope, everything)...)
	}
	parts = l.withoutUnshared(parts)
	divided = slices.Grow(divided, len(parts))
	for _, p := range parts {
		divided = append(divided, Part{p.candidates[0], p})
	}
	return divided
}

// ListParts returns the rows in some parts. Any gap is an error.
func ListParts(a *account.Account, divided []Part, subscriptions bool) ([]listing.Row, error) {
	l, parts := newLister(a, Options{Content: listing.WithSubscriptions(subscriptions)}), make([]part, len(divided))
	for i, p := range divided {
		parts[i] = p.part
	}
	err := l.run(parts)
	if err == nil && (l.OwnGap || l.OtherGap) {
		err = cluster.ErrUnavailable
	}
	return l.Rows, err
}

// On returns what the part's scope is on a backend.
func (p part) On(names *backend.Names, table *routing.Table) namespace.Scope {
	if p.match.Route != nil {
		p.scope.Root, _ = names.ToBackend(table, p.match, p.scope.Root)
	}
	return p.scope
}

func everything(namespace.Name) bool { return true }

// divide splits a scope by its routes, leaving out those that are not wanted.
func (l *lister) divide(scope namespace.Scope, includes func(root namespace.Name) bool) (parts []part) {
	if scope.Root.IsZero() {
		for _, b := range l.account.Env().Subject().OtherUsersBackends() {
			parts = append(parts, part{scope: scope, candidates: []*routing.Backend{b}})
		}
		return parts
	}
	parts = l.partOf(scope, l.table.Lookup(scope.Root))
	if !scope.Alone {
		routes := l.table.Beneath(scope.Root)
		parts = slices.Grow(parts, len(routes))
		for _, m := range routes {
			inner := namespace.Scope{Root: m.Root}
			if scope.Levels > 0 {
				// A route below the last level still decides the child flags there.
				inner.Levels = max(scope.Levels-m.Root.CountLevelsBelow(scope.Root), 1)
			}
			if includes(m.Root) {
				parts = append(parts, l.partOf(inner, m)...)
			}
		}
	}
	return parts
}

// partOf returns the part for a scope in one route, unless there is no backend to ask.
func (l *lister) partOf(scope namespace.Scope, m routing.Match) []part {
	switch decision := access.Decide(l.account.Env().Subject(), scope.Root, m.Route, access.Read); {
	case decision.Verdict == access.Hidden:
		return nil
	case decision.Verdict == access.Unavailable:
		l.recordGap(scope)
		l.Incomplete = true
		return nil
	case decision.Referral == access.RequiredReferral && !l.Remote:
		return nil
	}
	candidates := slices.Clone(l.account.Mailboxes.Candidates(m, scope.Root, access.Read))
	if candidates = slices.DeleteFunc(candidates, func(b *routing.Backend) bool { return b.Address == "" }); len(candidates) > 0 {
		return []part{{scope: scope, match: m, candidates: candidates}}
	}
	// A foreign server cannot be asked. The route's root is all that is known of it.
	if l.isOwn(m.Root) || !m.Root.IsZero() && m.Root.Root() == l.account.User().SharedRoot() {
		l.Rows = append(l.Rows, listing.Row{Name: m.Root})
		if l.Content.Has(listing.Subscriptions) {
			l.Rows = append(l.Rows, listing.Row{Name: m.Root, Subscription: true})
		}
	}
	return nil
}

// isOwn reports whether a name is in the user's own tree.
func (l *lister) isOwn(name namespace.Name) bool {
	return !name.IsZero() && l.account.Env().Classify(name).Owner == access.Self
}

func (l *lister) recordGap(scope namespace.Scope) {
	if l.isOwn(scope.Root) {
		l.OwnGap = true
	} else {
		l.OtherGap = true
	}
}
