package listing

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Region is the union of some scopes of one user's. Asking what it contains
// costs the depth of the name, however many roots its scopes have.
type Region struct {
	scopes map[namespace.Name][]namespace.Scope // by their roots
	viewer namespace.Viewer
}

// NewRegion returns the union of scopes.
func NewRegion(scopes []namespace.Scope, viewer namespace.Viewer) Region {
	r := Region{make(map[namespace.Name][]namespace.Scope, len(scopes)), viewer}
	for _, scope := range scopes {
		r.add(scope)
	}
	return r
}

func (r Region) add(scope namespace.Scope) {
	if !slices.Contains(r.scopes[scope.Root], scope) {
		r.scopes[scope.Root] = append(r.scopes[scope.Root], scope)
	}
}

// listScopes returns the scopes of which r is the union.
func (r Region) listScopes() (all []namespace.Scope) {
	all = make([]namespace.Scope, 0, len(r.scopes))
	for _, scopes := range r.scopes {
		all = append(all, scopes...)
	}
	return all
}

// Contains reports whether a mailbox lies in the region.
func (r Region) Contains(n namespace.Name) bool {
	return r.Covers(namespace.Scope{Root: n, Alone: true})
}

// ContainsChildren reports whether every child of n lies in the region.
func (r Region) ContainsChildren(n namespace.Name) bool {
	return r.Covers(namespace.Scope{Root: n, Levels: 2, OmitsRoot: true})
}

// Covers reports whether all of a scope lies in one of the region's.
func (r Region) Covers(scope namespace.Scope) bool {
	if owner := scope.Root.Owner(); r.scopes[namespace.Name{}] != nil {
		_, domain := namespace.SplitUser(r.viewer.User)
		if scope.Root.IsZero() || r.viewer.Admin && domain == "" || owner != "" && (owner != r.viewer.User || r.viewer.Admin) {
			return true
		}
	}
	for n, ok := scope.Root, !scope.Root.IsZero(); ok; n, ok = n.Parent() {
		for _, outer := range r.scopes[n] {
			if coversScope(outer, scope) {
				return true
			}
		}
	}
	return false
}

// coversScope reports whether all of inner lies in outer, whose Root contains inner's.
func coversScope(outer, inner namespace.Scope) bool {
	path, isBelow := strings.CutPrefix(inner.Root.Key()[len(outer.Root.Key()):], namespace.Separator)
	if !isBelow {
		path = inner.Prefix
	}
	if inner.Alone {
		inner.Levels = 1
	}
	switch {
	case outer.Alone:
		return inner.Alone && !isBelow
	case outer.OmitsRoot && !isBelow && !inner.OmitsRoot, !strings.HasPrefix(path, outer.Prefix):
		return false
	case !strings.Contains(path[len(outer.Prefix):], outer.Infix) && !strings.Contains(inner.Infix, outer.Infix):
		return false
	}
	return outer.Levels == 0 || inner.Levels > 0 && inner.Root.CountLevelsBelow(outer.Root)+inner.Levels <= outer.Levels
}
