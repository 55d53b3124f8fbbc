// Package placement counts the users on each backend, and picks the emptiest.
//
// A user counts where their INBOX is routed. A backend is as full as its users
// divided by its weight.
package placement

import (
	"cmp"
	"context"
	"slices"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// A Load is how many users a backend holds.
type Load struct {
	Backend *routing.Backend
	Users   int
	// Fallback is set if default or a domain leads to the backend.
	Fallback bool
	// Uncounted is why the users of such routes are not among Users, or nil.
	Uncounted error
	// Replica is set if some route has it as a read-only replica, or if it is a standby that has none itself.
	Replica bool
}

// Weight returns the backend's weight, or its default.
func (l *Load) Weight() float64 { return float64(cmp.Or(l.Backend.Weight, 1)) }

// Loads are those of a table's backends, in its order.
type Loads []*Load

// Of returns the load of a backend, or nil.
func (all Loads) Of(name string) *Load {
	if i := slices.IndexFunc(all, func(l *Load) bool { return l.Backend.Name == name }); i >= 0 {
		return all[i]
	}
	return nil
}

// Routed counts the users who have a route of their own.
func Routed(table *routing.Table) (all Loads) {
	of := map[*routing.Backend]*Load{}
	for _, b := range table.Backends() {
		of[b] = &Load{Backend: b}
		all = append(all, of[b])
	}
	for _, pair := range table.Pairs() {
		of[pair.Standby].Replica = pair.Standby.Standby == ""
	}
	for key, route := range table.All() {
		if route.Err != nil {
			continue
		}
		name := key.Name()
		for i, b := range route.Backends {
			of[b].Fallback, of[b].Replica = of[b].Fallback || name.IsZero(), of[b].Replica || i > 0 && !route.Replicated
		}
		if name.Owner() != "" && name.IsRoot() {
			of[route.Candidates(name)[0]].Users++
		}
	}
	return all
}

// Count adds to Routed the users of default and of domains, as each backend's control lists them.
func Count(ctx context.Context, cfg *config.Config, table *routing.Table) Loads {
	all := Routed(table)
	for _, l := range all {
		if !l.Fallback {
			continue
		}
		var users []string
		users, l.Uncounted = Users(ctx, cfg, table, l.Backend)
		for _, user := range users {
			inbox := namespace.Inbox(user)
			if m := table.Lookup(inbox); m.Root.IsZero() && m.Route != nil && m.Route.Err == nil && m.Route.Candidates(inbox)[0] == l.Backend {
				l.Users++
			}
		}
	}
	return all
}

// Users returns the normalised users whom a backend's control lists.
func Users(ctx context.Context, cfg *config.Config, table *routing.Table, b *routing.Backend) ([]string, error) {
	site := master.NewSite(cfg, table.Settings(), b)
	defer site.Close()
	return site.ListUsers(ctx)
}

// Place counts one more user on the backend that is then the emptiest, and returns it.
func (all Loads) Place() *routing.Backend {
	emptiest := slices.MinFunc(all, func(a, b *Load) int {
		return cmp.Compare(float64(a.Users+1)/a.Weight(), float64(b.Users+1)/b.Weight())
	})
	emptiest.Users++
	return emptiest.Backend
}
