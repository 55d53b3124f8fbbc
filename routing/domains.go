package routing

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// HoldsUsersOf reports whether backendName is among the [Table.UserBackends] of domain.
func (t *Table) HoldsUsersOf(backendName, domain string) bool {
	return slices.Contains(t.UserBackends(domain), t.Backend(backendName))
}

// ServesOtherDomain reports whether a route leads to backendName from a domain other than
// domain. The route default counts for the empty domain. The first call scans every route.
func (t *Table) ServesOtherDomain(backendName, domain string) bool {
	t.servedOnce.Do(func() {
		t.servedDomains = map[string][]string{}
		for key, route := range t.All() {
			routed, isDomainKey := key.domain()
			if !isDomainKey {
				routed = key.Name().Domain()
			}
			routed = t.canonicalDomain(routed)
			for _, b := range route.listAllBackends() {
				// Of any two domains, one is another than the caller's.
				if known := t.servedDomains[b.Name]; len(known) < 2 && !slices.Contains(known, routed) {
					t.servedDomains[b.Name] = append(known, routed)
				}
			}
		}
	})
	return slices.ContainsFunc(t.servedDomains[backendName], func(served string) bool { return !namespace.IsSameDomain(served, domain) })
}
