package access

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A Reach is the namespaces that a user has beside the personal one. It is a cache key that many users share.
type Reach struct {
	Domain             string
	Shared, OtherUsers bool
	// All is set for an administrator of every domain.
	All bool
}

// Reach returns the subject's Reach.
func (s Subject) Reach() Reach {
	domain, view := s.User.Inbox().Domain(), s.User.View()
	return Reach{Domain: domain, Shared: view.Has(namespace.SharedMail), OtherUsers: view.Has(namespace.OtherUsers), All: s.User.IsAdmin() && domain == ""}
}

// Backends returns the backends of those namespaces, possibly with duplicates. It scans every shared route.
func (r Reach) Backends(table *routing.Table) (backends []*routing.Backend) {
	if r.All {
		return table.Backends()
	}
	if r.Shared {
		backends = ProxiedBackends(table, namespace.Shared(r.Domain))
	}
	if r.OtherUsers {
		backends = append(backends, otherUsersBackends(table, r.Domain)...)
	}
	return backends
}

// ProxiedBackends returns the backends to which commands for a tree are relayed.
func ProxiedBackends(table *routing.Table, root namespace.Name) (backends []*routing.Backend) {
	for _, m := range append(table.Beneath(root), table.Lookup(root)) {
		if m.Route == nil || m.Route.Mode == routing.ModeRefer {
			continue
		}
		for _, b := range m.Route.Backends {
			if !slices.Contains(backends, b) {
				backends = append(backends, b)
			}
		}
	}
	return backends
}

func otherUsersBackends(table *routing.Table, domain string) (backends []*routing.Backend) {
	listed := table.Settings().OtherUsersOn
	if listed == nil {
		return DistinctProxied(table.UserBackends(domain))
	}
	for _, name := range listed {
		backends = append(backends, table.Backend(name))
	}
	return DistinctProxied(backends)
}

// OtherUsersBackends returns the backends on which other users may have shared a mailbox with this one.
func (s Subject) OtherUsersBackends() []*routing.Backend {
	r := s.Reach()
	if r.All {
		return DistinctProxied(s.Table.Backends())
	}
	return DistinctProxied(append(otherUsersBackends(s.Table, r.Domain), s.Table.Backend(s.Home)))
}

// DistinctProxied returns each backend that the proxy may connect to, once.
func DistinctProxied(backends []*routing.Backend) (distinct []*routing.Backend) {
	for _, b := range backends {
		if b != nil && b.Address != "" && !slices.Contains(distinct, b) {
			distinct = append(distinct, b)
		}
	}
	return distinct
}
