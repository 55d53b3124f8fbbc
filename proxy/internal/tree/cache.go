package tree

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// putCache keeps a backend's rows for a time when that backend is down.
func (l *lister) putCache(list *backendList, listed listing.Region, rows []listing.Row) {
	if l.BackendRemote {
		rows = slices.DeleteFunc(slices.Clone(rows), isRemote) // LIST reads the same cache.
	}
	cache, key := l.getCache(list.backend)
	if full := cache.Put(key, listed, rows, list.content, l.account.Limits().ListCache); full {
		l.account.Hit("list_cache")
	}
}

// listFromCache stands in for parts whose backends are all down. They are gaps
// all the same, since mailboxes may have been made there in the meantime.
func (l *lister) listFromCache(parts []part) {
	scopes := map[*routing.Backend][]namespace.Scope{}
	for _, p := range parts {
		from := p.candidates
		at := slices.IndexFunc(from, func(b *routing.Backend) bool {
			cache, key := l.getCache(b)
			return cache.Knows(key, p.scope, l.Content)
		})
		if at >= 0 {
			from = from[at : at+1]
		}
		if !l.account.Mailboxes.IsLockedOut(p.scope.Root, p.candidates) {
			l.recordGap(p.scope)
			l.Incomplete = l.Incomplete || at < 0 && l.mayHoldMailboxes(p)
		}
		for _, b := range from {
			scopes[b] = append(scopes[b], p.scope.Subtree())
		}
	}
	for b, asked := range scopes {
		cache, key := l.getCache(b)
		rows := cache.Get(key, listing.NewRegion(asked, l.account.View().Viewer()), l.Content)
		l.add(slices.DeleteFunc(rows, func(row listing.Row) bool {
			route := l.table.Lookup(row.Name).Route
			return route == nil || !access.RoutesTo(route, b.Name)
		}), true)
	}
}

// getCache returns the cache of LIST rows, and the key of the user's rows on b.
func (l *lister) getCache(b *routing.Backend) (*listing.Cache, listing.CacheKey) {
	return l.account.Env().Cluster.Listings(), listing.CacheKey{User: l.account.User().Name(), Backend: b.Name}
}

// mayHoldMailboxes reports whether a route, a recorded share or the user's own login leads to a part.
// The health of any other backend must not fail a listing.
func (l *lister) mayHoldMailboxes(p part) bool {
	env := l.account.Env()
	return p.match.Route != nil || env.User.IsAdmin() || p.candidates[0].Name == env.Home ||
		env.Cluster.Shares().HasRecord(env.User.Login(), env.View().Viewer().User, p.candidates[0].Name)
}
