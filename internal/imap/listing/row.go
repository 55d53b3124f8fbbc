package listing

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Row is what one backend said of one mailbox.
type Row struct {
	Name       namespace.Name
	Attributes []string
	// Subscription marks a row from LSUB, which says nothing of existence.
	Subscription bool
	// HasUnlistedChildren is set if the name has children for which the listing has no rows.
	HasUnlistedChildren bool
}

// A Content is a set of the kinds of row that a listing holds.
type Content uint8

// The kinds of row. The last two are subsets of Mailboxes, with child flags.
const (
	Mailboxes Content = 1 << iota
	Subscriptions
	SubscribedMailboxes
	SpecialUseMailboxes

	SelectedMailboxes = SubscribedMailboxes | SpecialUseMailboxes
)

// Has reports whether c has any of kinds.
func (c Content) Has(kinds Content) bool { return c&kinds != 0 }

// WithSubscriptions returns Mailboxes, and Subscriptions too if subscriptions is set.
func WithSubscriptions(subscriptions bool) Content {
	if subscriptions {
		return Mailboxes | Subscriptions
	}
	return Mailboxes
}

// AdjustScope returns the scope in which a listing of scope has the rows of kind c.
// Only Mailboxes is bounded in depth: LSUB with % would show parents as subscribed.
func (c Content) AdjustScope(scope namespace.Scope) namespace.Scope {
	if !c.Has(Mailboxes) {
		scope.Levels = 0
	}
	return scope
}

// AdjustScopes is AdjustScope for each of scopes. It does not modify scopes, but may return it.
func (c Content) AdjustScopes(scopes []namespace.Scope) []namespace.Scope {
	if !slices.ContainsFunc(scopes, func(s namespace.Scope) bool { return c.AdjustScope(s) != s }) {
		return scopes
	}
	adjusted := make([]namespace.Scope, len(scopes))
	for i, scope := range scopes {
		adjusted[i] = c.AdjustScope(scope)
	}
	return adjusted
}

// Has reports whether the row has an attribute.
func (r Row) Has(attribute string) bool { return has(r.Attributes, attribute) }

// Selectable reports whether the row stands for a mailbox, not just for a level.
func (r Row) Selectable() bool {
	return !r.Subscription && !r.Has(`\Noselect`) && !r.Has(`\NonExistent`)
}

// SpecialUse returns the row's special-use attributes.
func (r Row) SpecialUse() (attributes []string) {
	for _, attribute := range r.Attributes {
		if isSpecialUse(attribute) {
			attributes = append(attributes, attribute)
		}
	}
	return attributes
}

func has(attributes []string, attribute string) bool {
	return slices.ContainsFunc(attributes, func(a string) bool { return len(a) == len(attribute) && strings.EqualFold(a, attribute) })
}

// isSpecialUse knows the attributes of RFC 6154 and RFC 8457, and the few that Cyrus adds.
func isSpecialUse(attribute string) bool {
	return has([]string{
		`\All`, `\Archive`, `\Drafts`, `\Flagged`, `\Junk`, `\Sent`, `\Trash`, `\Important`, `\Memos`, `\Scheduled`, `\Snoozed`,
	}, attribute)
}

// RemoveDuplicates removes, in place, each row that repeats the name and the kind of an earlier one.
func RemoveDuplicates(rows []Row) []Row {
	type identity struct {
		name                     namespace.Name
		subscription, selectable bool
	}
	seen := make(map[identity]bool, len(rows))
	return slices.DeleteFunc(rows, func(row Row) bool {
		id := identity{row.Name, row.Subscription, row.Selectable()}
		isDuplicate := seen[id]
		seen[id] = true
		return isDuplicate
	})
}
