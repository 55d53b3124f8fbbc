package tableview

import (
	"fmt"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
)

// GroupRoutePairs returns, by canonical key, the pairs under routes/ that spell it.
func (v *View) GroupRoutePairs() map[routing.Key]api.KVPairs {
	pairs := map[routing.Key]api.KVPairs{}
	for name, value := range v.values {
		if path, ok := strings.CutPrefix(name, RoutesDir); ok {
			if key, err := keypath.Parse(path); err == nil {
				for _, form := range v.Canonical(key).Forms() {
					pairs[form] = append(pairs[form], value.latest)
				}
			}
		}
	}
	return pairs
}

// CheckNotHeld fails while a move holds the mailboxes of key.
func (v *View) CheckNotHeld(key routing.Key) error {
	for _, hold := range v.Cluster.Holds {
		if hold.Primary == "" && v.Canonical(routing.KeyOf(hold.Root)).Name().Contains(v.Canonical(key).Name()) {
			return fmt.Errorf("%s is being moved; try again when that has ended", hold.Root)
		}
	}
	return nil
}

// DescribeRoutes encodes out every route that bears on a subtree.
func (v *View) DescribeRoutes(root namespace.Name) (text string) {
	table := v.BuildTable(nil)
	for _, m := range append(table.Beneath(root), table.Lookup(root)) {
		if m.Route != nil {
			text += fmt.Sprintf("%q %s\n", m.Root, m.Route.Spec)
		}
	}
	return text
}

// CompareRoutes finds the written keys that repeat routes, and the routes that a
// written key contradicts.
func (v *View) CompareRoutes(routes []routing.Entry) (redundant []api.KVTxnOp, overridden []routing.Key) {
	written, equivalentPairs := map[routing.Key]*routing.Spec{}, v.GroupRoutePairs()
	for _, e := range v.Cluster.Routes {
		written[v.Canonical(e.Key)] = e.Spec
	}
	for _, e := range routes {
		switch key := v.Canonical(e.Key); {
		case written[key] == nil:
		case written[key].String() != e.Spec.String():
			overridden = append(overridden, e.Key)
		case len(equivalentPairs[key]) == 1: // Deleting one of several would bring another into force.
			redundant = append(redundant, consulkv.DeleteUnchanged(equivalentPairs[key][0]))
		}
	}
	return redundant, overridden
}

// ListAbsorbableRoutes returns the valid routes of mailboxes that have one key, which a command wrote.
func (v *View) ListAbsorbableRoutes() (routes []routing.Entry) {
	equivalentPairs := v.GroupRoutePairs()
	for _, e := range v.Cluster.Routes {
		if pairs := equivalentPairs[v.Canonical(e.Key)]; len(pairs) == 1 && generation.IsStamped(pairs[0]) && e.Spec.Err == nil && !e.Key.Name().IsZero() {
			routes = append(routes, e)
		}
	}
	return routes
}

// IsImporting reports whether an import held its lock when v was read.
func (v *View) IsImporting() bool { return v.importLock != nil }
