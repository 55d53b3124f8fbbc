package routing

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Match is a route and the subtree that it covers.
type Match struct {
	// Root is zero for the route of a domain and for default.
	Root namespace.Name
	// Route is nil if nothing matches.
	Route *Route
}

// Lookup returns the route of a mailbox. It does not allocate, unless n is internationalised.
func (t *Table) Lookup(n namespace.Name) (best Match) {
	if n.IsInternationalized() {
		best = t.lookupForms(n)
	} else {
		best = t.lookupSubtree(n)
	}
	if best.Route == nil {
		best.Route = t.wideRoute(n.Domain())
	}
	best.Route = best.Route.selectSide(n)
	return best
}

// lookupForms is lookupSubtree over every form of n. Among routes of equal depth, a
// written one wins over a packed one, and then the earlier form. Root has the form of n.
func (t *Table) lookupForms(n namespace.Name) (best Match) {
	bestIsWritten := false
	for _, form := range n.Forms() {
		m := t.lookupSubtree(form)
		if m.Route == nil {
			continue
		}
		isWritten := t.written.get(m.Root.Key()).spec() >= 0
		if m.Root = m.Root.Rebase(form.Root(), n.Root()); len(m.Root.Key()) > len(best.Root.Key()) || m.Root == best.Root && isWritten && !bestIsWritten {
			best, bestIsWritten = m, isWritten
		}
	}
	return best
}

// lookupSubtree returns the longest route whose key is n or an ancestor, byte for byte.
func (t *Table) lookupSubtree(n namespace.Name) Match {
	key, root := n.Key(), n.Root().Key()
	var best Match
	if length, spec := t.written.match(key, root); spec >= 0 {
		best = Match{namespace.FromKey(key[:length]), t.written.routes[spec]}
	}
	if l := &t.packed[bucketOf(root)]; l.Bucket != nil && best.Root != n {
		if l.broken != nil {
			return Match{n, l.broken}
		}
		if length, spec := l.match(key, root); spec >= 0 && length > len(best.Root.Key()) {
			return Match{namespace.FromKey(key[:length]), l.routes[spec]}
		}
	}
	return best
}

// findRoutedDomain returns the form of domain that has a route, or else domain.
func (t *Table) findRoutedDomain(domain string) string {
	if namespace.IsInternationalized(domain) {
		for _, form := range namespace.DomainForms(domain) {
			if t.domains[form] != nil {
				return form
			}
		}
	}
	return domain
}

// wideRoute returns the route of a domain's mailboxes that have none of their own.
func (t *Table) wideRoute(domain string) *Route {
	if r := t.domains[t.findRoutedDomain(domain)]; r != nil {
		return r
	}
	// The routes of all domains are packed in one bucket.
	return cmp.Or(t.packed[Key{domainPrefix}.Bucket()].broken, t.fallback)
}

// MatchedKey returns the key of the route that Lookup finds for n, if it finds one.
func (t *Table) MatchedKey(n namespace.Name) Key {
	if m := t.Lookup(n); !m.Root.IsZero() {
		return KeyOf(m.Root.LowerRoot())
	}
	if domain := t.findRoutedDomain(n.Domain()); t.domains[domain] != nil {
		return t.domainKey(domain)
	}
	return Key{defaultKey}
}

func (t *Table) domainKey(domain string) Key {
	return Key{domainPrefix + cmp.Or(domain, t.settings.Login.DefaultDomain)}
}

// Beneath returns the routes strictly below n, parents first.
func (t *Table) Beneath(n namespace.Name) []Match {
	var matches []Match
	forms := []namespace.Name{n}
	if n.IsInternationalized() {
		forms = n.Forms()
	}
	for _, l := range []*layer{&t.written, &t.packed[KeyOf(n).Bucket()]} {
		if l.Bucket == nil {
			continue
		}
		for _, form := range forms {
			for r := range l.beneath(form) {
				root := namespace.FromKey(r.key)
				if form != n {
					root = root.Rebase(form, n)
				}
				matches = append(matches, Match{root, l.routes[r.value.spec()].selectSide(root)})
			}
		}
	}
	slices.SortStableFunc(matches, func(a, b Match) int { return cmp.Compare(a.Root.Key(), b.Root.Key()) })
	return slices.CompactFunc(matches, func(a, b Match) bool { return a.Root == b.Root })
}

// LeadsElsewhere reports whether some mailbox of user is not routed to backendName, or is held by a move that may have switched already.
func (t *Table) LeadsElsewhere(user, backendName string) bool {
	inbox := namespace.Inbox(user)
	return t.Held(inbox) || slices.ContainsFunc(append(t.Beneath(inbox), t.Lookup(inbox)), func(m Match) bool {
		return m.Route == nil || !slices.Contains(m.Route.Backends, t.Backend(backendName))
	})
}

// All yields every route in force: default, the domains by name, the written
// routes, then the packed ones. The last two come in no order.
func (t *Table) All() iter.Seq2[Key, *Route] {
	return func(yield func(Key, *Route) bool) {
		if t.fallback != nil && !yield(Key{defaultKey}, t.fallback) {
			return
		}
		for _, domain := range slices.Sorted(maps.Keys(t.domains)) {
			if !yield(t.domainKey(domain), t.domains[domain]) {
				return
			}
		}
		for l := range t.layers {
			for r := range l.all {
				hidden := l != &t.written && t.written.get(r.key).spec() >= 0
				if !hidden && !yield(l.restoreCase(r.key), l.routes[r.value.spec()]) {
					return
				}
			}
		}
	}
}

// Unavailable yields the routes in force that cannot be served. It is cheap
// when there are none.
func (t *Table) Unavailable() iter.Seq2[Key, *Route] {
	bad := func(r *Route) bool { return r != nil && r.Err != nil }
	found := bad(t.fallback) || slices.ContainsFunc(slices.Collect(maps.Values(t.domains)), bad)
	for l := range t.layers {
		found = found || slices.ContainsFunc(l.routes, bad)
	}
	return func(yield func(Key, *Route) bool) {
		if !found {
			return
		}
		for key, r := range t.All() {
			if bad(r) && !yield(key, r) {
				return
			}
		}
	}
}

func (t *Table) layers(yield func(*layer) bool) {
	if !yield(&t.written) {
		return
	}
	for i := range t.packed {
		if l := &t.packed[i]; l.Bucket != nil && !yield(l) {
			return
		}
	}
}

// UserBackends returns, by name, the backends of every route that can hold a
// user's mail in the domain. It may include one whose routes are all overridden.
func (t *Table) UserBackends(domain string) []*Backend {
	backends, _ := t.survey(t.canonicalDomain(domain))
	return backends
}

// KnowsDomain reports whether the operator has named the domain, in the
// settings or in a route. The empty domain is always known.
func (t *Table) KnowsDomain(domain string) bool {
	domain = t.canonicalDomain(domain)
	if domain == "" || t.domains[t.findRoutedDomain(domain)] != nil ||
		slices.ContainsFunc(t.settings.Login.Domains, func(known string) bool { return namespace.IsSameDomain(known, domain) }) {
		return true
	}
	_, routed := t.survey(domain)
	return routed
}

// survey finds a domain's user backends, and whether any subtree in it has a
// route. Only such domains are cached, so clients cannot grow the memo.
func (t *Table) survey(domain string) (backends []*Backend, routed bool) {
	domain = namespace.FoldDomain(domain) // A client can write one domain in many forms.
	if memo, ok := t.userBackends.Load(domain); ok {
		backends, _ = memo.([]*Backend)
		return backends, true
	}
	routes := map[*Route]bool{}
	if r := t.wideRoute(domain); r != nil {
		routes[r] = true
	}
	for _, form := range namespace.DomainForms(domain) {
		for l := range t.layers {
			for r := range l.inDomain(form) {
				routed = true
				if strings.HasPrefix(r.key, userPrefix) {
					routes[l.routes[r.value.spec()]] = true
				}
			}
		}
	}
	for r := range routes {
		backends = append(backends, r.listAllBackends()...)
	}
	slices.SortFunc(backends, func(a, b *Backend) int { return cmp.Compare(a.Name, b.Name) })
	backends = slices.Clip(slices.Compact(backends))
	if routed {
		t.userBackends.Store(strings.Clone(domain), backends)
	}
	return backends, routed
}
