package move

import (
	"context"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// A Scope is a move as one table sees it.
type Scope struct {
	Table       *routing.Table
	Root        namespace.Name
	Match       routing.Match
	Destination *routing.Backend
	// Primary, if set, makes the scope all that routes put in that backend's pair. Arriving adds a subtree that a move is about to route there.
	Primary  string
	Arriving namespace.Name
	// spec is the route that the move writes.
	spec *routing.Spec
}

// NewScope returns the scope of a move of root to destination.
func NewScope(table *routing.Table, root namespace.Name, destination string) (*Scope, error) {
	s := &Scope{Table: table, Root: root, Match: table.Lookup(root), Destination: table.Backend(destination)}
	route := s.Match.Route
	switch {
	case route == nil:
		return nil, fmt.Errorf("no route matches %s, so there is nothing to move", root)
	case route.Err != nil:
		return nil, fmt.Errorf("the route of %s is unavailable: %w", root, route.Err)
	}
	s.spec = &routing.Spec{Backends: []string{destination}, Mode: route.Spec.Mode, LoginReferral: route.LoginReferral}
	if err := table.Resolve(routing.KeyOf(root), s.spec).Err; err != nil {
		return nil, fmt.Errorf("%s cannot go to %s: %w", root, destination, err)
	}
	return s, nil
}

// HasArrived reports whether the subtree is routed to the destination alone.
func (s *Scope) HasArrived() bool { return s.LeadsToDestination(s.Root) }

// LeadsToDestination reports whether the route of a mailbox does.
func (s *Scope) LeadsToDestination(name namespace.Name) bool {
	return slices.Equal(s.Table.Lookup(name).Route.Backends, []*routing.Backend{s.Destination})
}

func (s *Scope) findOrigin() (*journal.Origin, error) {
	route := s.Match.Route
	writable := route.Candidates(s.Root)
	if !route.Replicated {
		writable = writable[:1]
	}
	o := &journal.Origin{Mount: route.Mount}
	if o.Mount != "" {
		o.MountedAt = s.Match.Root.String()
	}
	for _, b := range writable {
		if b.Address == s.Destination.Address {
			return nil, fmt.Errorf("%s already serves the mail of %s, so there is nothing to copy; use imapproxy route set", s.Destination.Name, s.Root)
		}
		o.Backends = append(o.Backends, b.Name)
	}
	return o, nil
}

// Covers reports whether a mailbox moves. One with a deeper route stays where that leads.
func (s *Scope) Covers(name namespace.Name) bool {
	match := s.Table.Lookup(name)
	if !s.Root.Contains(name) || s.Primary == "" {
		return s.Root.Contains(name) && match.Root == s.Match.Root
	}
	return s.IsInPair(match.Route) || s.Arriving.Contains(name) && match.Root == s.Table.Lookup(s.Arriving).Root
}

// IsInPair reports whether a route, which may be nil, belongs to the pair of s.Primary.
func (s *Scope) IsInPair(route *routing.Route) bool {
	return route != nil && route.Pair != nil && route.Pair.Primary.Name == s.Primary
}

// HasHome reports whether the scope has a user's INBOX, with what POP3 and ManageSieve reach.
func (s *Scope) HasHome() bool {
	return s.Root.IsRoot() && s.Root.Owner() != "" && s.Covers(s.Root)
}

// ListMountsOn returns a backend's own names of the subtrees that other routes of
// this tree show somewhere else.
func (s *Scope) ListMountsOn(backend string) (mounts []string) {
	for _, m := range s.Table.Beneath(s.Root.Root()) {
		if m.Root != s.Match.Root && m.Route.Mount != "" && slices.Contains(m.Route.Spec.Names(), backend) {
			mounts = append(mounts, m.Route.Mount)
		}
	}
	return mounts
}

// hasSameServer reports whether a backend is the server that it was in an earlier scope.
func (s *Scope) hasSameServer(earlier *Scope, backend string) bool {
	before, now := earlier.Table.Backend(backend), s.Table.Backend(backend)
	return now != nil && (now.Address == before.Address || now.Service != "" && now.Service == before.Service)
}

func (m *mover) loadScope(ctx context.Context) (*Scope, error) { return m.findScope(ctx, nil) }

// findScope returns the move's scope in table or, if that is nil, in the current one.
func (m *mover) findScope(ctx context.Context, table *routing.Table) (*Scope, error) {
	key, err := routing.ParseKey(m.Name)
	if err != nil {
		return nil, err
	}
	if key.Name().IsZero() {
		return nil, fmt.Errorf("%s is not a user or a subtree; move its users one by one", key)
	}
	if err := routecheck.Key(key); err != nil {
		return nil, fmt.Errorf("a route for %s %w", key, err)
	}
	if table == nil {
		if table, err = LoadTable(ctx, m.store, key); err != nil {
			return nil, err
		}
	}
	return NewScope(table, table.Canonical(key.Name()), m.Backend)
}
