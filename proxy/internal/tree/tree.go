// Package tree lists a user's mailboxes across backends.
//
// It asks each backend only about the parts of the tree that are routed there,
// and asks them all at once. It keeps a row only if the row's name routes to the
// backend that sent it, so a copy that a move left behind is never shown. A
// part that no backend could show is reported as a gap, never passed over.
//
// It asks for no more than the pattern and the selection options need. A backend's child
// flags stand for the levels that are left out, unless a route or a namespace could falsify them.
//
// A backend that holds none of the user's own mail is asked only if something is
// shared with the user there, or if the pattern names a mailbox on it.
package tree

import (
	"cmp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// Options say what a listing must hold beside the mailboxes that are relayed.
type Options struct {
	// Content is the rows that are needed. It defaults to [listing.Mailboxes].
	Content listing.Content
	// HiddenSubscriptions adds those that a backend leaves out of LSUB, since their mailboxes are gone.
	HiddenSubscriptions bool
	// Remote adds the mailboxes that are only referred to (RFC 2193 section 5).
	Remote bool
	// BackendRemote adds those that a backend itself lists only for RLIST.
	BackendRemote bool
	// GetReturnOptions, if set, gives the return options to send on a connection, for [Listing.Returns].
	// Several goroutines call it.
	GetReturnOptions func(*connpool.Connection) []string
	// IsOrphan, if set, picks out names for [Listing.Orphans]. Several goroutines call it.
	IsOrphan func(namespace.Name) bool
}

// An Orphan is a mailbox as one backend has it, wherever its name is routed.
type Orphan struct {
	Backend *routing.Backend
	Name    namespace.Name
}

// A Listing is what the backends hold of some part of a user's tree.
type Listing struct {
	// Rows are in no order. They may hold more than was asked for.
	Rows []listing.Row
	// OwnGap is set if a part of the user's own tree could not be listed, and
	// OtherGap if any other part could not.
	OwnGap, OtherGap bool
	// Incomplete is set if an OtherGap may hold mailboxes, and no cached listing has filled it.
	Incomplete bool
	Orphans    []Orphan
	// Returns has what each backend has answered to its return options.
	Returns map[*routing.Backend]*listing.Returns
}

// A lister is one listing in the making.
type lister struct {
	Options
	Listing
	account *account.Account
	table   *routing.Table
	down    map[*routing.Backend]bool
	// unresolved has the names whose existence or children the rows may not show.
	unresolved map[namespace.Name]bool
	// missing has those of them that were asked for by name, and had no row.
	missing map[namespace.Name]bool
}

func newLister(a *account.Account, options Options) *lister {
	options.Content = cmp.Or(options.Content, listing.Mailboxes)
	return &lister{
		Options: options, Listing: Listing{Returns: map[*routing.Backend]*listing.Returns{}},
		account: a, table: a.Table(), down: map[*routing.Backend]bool{}, unresolved: map[namespace.Name]bool{}, missing: map[namespace.Name]bool{},
	}
}

// maxNarrowedPatterns is how many patterns of one listing are narrowed, since each then costs a part for every route.
const maxNarrowedPatterns = 4

// List finds the mailboxes that patterns, given as text, may match.
func List(a *account.Account, patterns []string, options Options) (*Listing, error) {
	l := newLister(a, options)
	parts := l.withoutUnshared(l.dividePatterns(patterns, len(patterns) <= maxNarrowedPatterns))
	err := l.run(parts)
	if err == nil {
		err = l.resolveChildren(parts)
	}
	if err == nil {
		l.removeAliases()
	}
	return &l.Listing, err
}

// dividePatterns returns the parts that patterns reach. Unless narrows is set, they are whole subtrees.
func (l *lister) dividePatterns(patterns []string, narrows bool) (parts []part) {
	view := l.account.View()
	// Patterns that overlap would otherwise cost a part each for every route.
	type request struct {
		scope namespace.Scope
		head  string
	}
	divided := map[request]bool{}
	for _, pattern := range patterns {
		head, _ := view.PatternHead(pattern)
		for _, scope := range view.Scopes(pattern) {
			isExact := false
			if narrows {
				scope, isExact = view.Narrow(scope, pattern)
			}
			if divided[request{scope, head}] {
				continue
			}
			divided[request{scope, head}] = true
			some := l.divide(scope, func(root namespace.Name) bool { return view.MayReach(head, root) })
			parts = slices.Grow(parts, len(some))
			for _, p := range some {
				p.isExact = isExact
				if scope.Root.IsZero() {
					p.optional = shares.OtherUsers
				} else if scope.Root.Owner() == "" && (scope.Root.IsRoot() || head == "") {
					p.optional = shares.Shared
				}
				parts = append(parts, p)
			}
		}
	}
	return parts
}

// Subtree returns a mailbox and everything below it, with their subscriptions.
// It is for a command that must not miss a mailbox, so any gap is an error.
func Subtree(a *account.Account, root namespace.Name, isOrphan func(namespace.Name) bool) (*Listing, error) {
	l := newLister(a, Options{Content: listing.Mailboxes | listing.Subscriptions, Remote: true, IsOrphan: isOrphan})
	err := l.run(l.divide(namespace.Scope{Root: root}, everything))
	if err == nil && (l.OwnGap || l.OtherGap) {
		err = cluster.ErrUnavailable
	}
	return &l.Listing, err
}
