package audit

import (
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// Storage tells which backends serve the same mail. Two do if they have one
// address, or if a route calls them replicated or a pool.
type Storage map[string]string // by backend, the name of one that stands for them all

// StorageOf reads that from some tables.
func StorageOf(tables ...*routing.Table) Storage {
	s, byAddress := Storage{}, map[string]string{}
	for _, table := range tables {
		for _, b := range table.Backends() {
			if first, seen := byAddress[b.Address]; seen && b.Address != "" {
				s.join(first, b.Name)
			}
			byAddress[b.Address] = b.Name
		}
		for _, route := range table.All() {
			if route.Replicated {
				for _, b := range route.Backends {
					s.join(route.Backends[0].Name, b.Name)
				}
			}
		}
	}
	return s
}

func (s Storage) first(name string) string {
	for s[name] != "" {
		name = s[name]
	}
	return name
}

func (s Storage) join(a, b string) {
	if a, b = s.first(a), s.first(b); a != b {
		s[b] = a
	}
}

// Same reports whether two backends serve the same mail.
func (s Storage) Same(a, b string) bool { return s.first(a) == s.first(b) }

// Leads reports whether a route, which may be nil, leads to a backend's mail.
func (s Storage) Leads(route *routing.Route, backend string) bool {
	return route != nil && slices.ContainsFunc(route.Backends, func(b *routing.Backend) bool { return s.Same(b.Name, backend) })
}

// Reaches reports whether a client can reach a mailbox under a table.
func (s Storage) Reaches(table *routing.Table, p *Place) bool {
	// Without a home, the owner cannot log in.
	if home := table.Lookup(p.Name.Root()).Route; p.Misnamed || p.Name.IsOutbox() || p.Name.Owner() != "" && (home == nil || home.Err != nil) {
		return false
	}
	return s.includesCopyOn(p.Route(table), p.backend)
}

// includesCopyOn reports whether a route, which may be nil, leads to b's mail or keeps a second copy on b.
func (s Storage) includesCopyOn(route *routing.Route, b *routing.Backend) bool {
	return s.Leads(route, b.Name) || isSecondCopy(route, b)
}

// isSecondCopy reports whether b is the side of a pair that does not serve a route, which may be nil.
func isSecondCopy(route *routing.Route, b *routing.Backend) bool {
	return route != nil && route.Pair != nil && route.Backends[0].Name != b.Name && (route.Pair.Primary.Name == b.Name || route.Pair.Standby.Name == b.Name)
}

// MoveOf returns the newest move that has taken a mailbox from a backend, or
// nil. copied says that it has copied every message that is there now.
func (s Storage) MoveOf(moves []*moved.Move, backend string, m Mailbox) (move *moved.Move, copied bool) {
	for _, candidate := range moves {
		name := candidate.ShownName(m.Name)
		if !candidate.Covers(name) || !s.Same(candidate.Source, backend) && !candidate.HasLeft(backend) {
			continue
		}
		if candidate.AccountsFor(name, m.UIDValidity, m.UIDNext) {
			return candidate, true
		}
		if move == nil {
			move = candidate
		}
	}
	return move, false
}

// explain says why a mailbox on a backend cannot be reached.
func (s Storage) explain(table *routing.Table, backend string, name namespace.Name, move *moved.Move) string {
	route, home := table.Lookup(name).Route, table.Lookup(name.Root()).Route
	switch {
	case route == nil:
		return "no route matches it"
	case route.Err != nil:
		return fmt.Sprintf("the route %s is unavailable", table.MatchedKey(name))
	case name.Owner() != "" && (home == nil || home.Err != nil):
		return fmt.Sprintf("its owner cannot log in without a working route for %s", name.Root())
	case name.IsOutbox() && move == nil:
		return "a Sieve script has filed it for a mailbox on another backend, and no proxy has relocated it"
	case s.Leads(route, backend):
		return "a mount covers it up, or this server spells its owner's login otherwise than the proxy does"
	case move != nil:
		root := move.Root
		if deeper := table.Lookup(name).Root; root.Contains(deeper) && route.Mount == "" {
			root = deeper
		}
		return fmt.Sprintf("some of it came after the move, or was left out; to sweep, run: imapproxy move %s %s", shell.Quote(root.String()), route.Backends[0].Name)
	}
	return fmt.Sprintf("the route %s leads to %s", table.MatchedKey(name), strings.Join(route.Spec.Names(), ", "))
}
