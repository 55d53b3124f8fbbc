package locator

import (
	"cmp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// Candidates returns the backends to try for a mailbox, in order. A session
// stays with the replica that it first chose, for as long as that is up.
func (l *Locator) Candidates(m routing.Match, name namespace.Name, intent access.Intent) []*routing.Backend {
	if len(m.Route.Backends) <= 1 {
		return m.Route.Backends
	}
	if eligible := access.Decide(l.env.Subject(), name, m.Route, intent).Backends; len(eligible) == 1 {
		return eligible
	}
	ranked := l.env.Cluster.RankBackends(m.Route, name)
	kept := l.replicas[cmp.Or(m.Root, name.Root())]
	if at := slices.IndexFunc(ranked, func(b *routing.Backend) bool { return b.Name == kept }); at > 0 && l.env.Cluster.Registry().Up(ranked[at]) && !ranked[at].HasHandedOver(name) {
		return slices.Concat(ranked[at:at+1], ranked[:at], ranked[at+1:])
	}
	return ranked
}

// PinReplica records which of a route's replicas the client has been shown.
func (l *Locator) PinReplica(m routing.Match, name namespace.Name, b *routing.Backend) {
	if len(m.Route.Backends) > 1 && !m.Route.Pool {
		putBounded(&l.replicas, cmp.Or(m.Root, name.Root()), b.Name)
	}
}
