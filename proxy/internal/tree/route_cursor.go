package tree

import (
	"cmp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// maxInnerRoutes is how many routes below another cost less to compare with a name than a lookup does.
const maxInnerRoutes = 8

// A routeCursor looks up the names of a listing, in which neighbours mostly have the same route.
type routeCursor struct {
	table *routing.Table
	// match is the last result, and root the top of what it routes in the last name's tree.
	match routing.Match
	root  namespace.Name
	// inner has the routes below root, and innerByRoot those below each root so far.
	inner       []routing.Match
	innerByRoot map[namespace.Name][]routing.Match
}

// lookup is [routing.Table.Lookup].
func (c *routeCursor) lookup(name namespace.Name) routing.Match {
	if c.root.Contains(name) && len(c.inner) <= maxInnerRoutes && !slices.ContainsFunc(c.inner, func(m routing.Match) bool { return m.Root.Contains(name) }) {
		return c.match
	}
	c.match = c.table.Lookup(name)
	c.root = cmp.Or(c.match.Root, name.Root())
	inner, isKnown := c.innerByRoot[c.root]
	if !isKnown {
		inner = c.table.Beneath(c.root)
		c.innerByRoot[c.root] = inner
	}
	c.inner = inner
	return c.match
}
