package access

import (
	"slices"

	"github.com/imapproxy/imapproxy/routing"
)

// RoutesTo reports whether a backend is one of a route's.
func RoutesTo(route *routing.Route, backendName string) bool {
	return slices.ContainsFunc(route.Backends, func(b *routing.Backend) bool { return b.Name == backendName })
}

// IsWritable reports whether backendName, one of route's backends, accepts writes.
func IsWritable(route *routing.Route, backendName string) bool {
	return route.Replicated || route.Backends[0].Name == backendName
}

// SameTarget reports whether two matches have the same backends and mount.
func SameTarget(a, b routing.Match) bool {
	if a.Route == nil || b.Route == nil {
		return a.Route == b.Route
	}
	return a.Route.Mount == b.Route.Mount && slices.EqualFunc(a.Route.Backends, b.Route.Backends, func(x, y *routing.Backend) bool { return x.Name == y.Name })
}
